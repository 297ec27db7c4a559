"""One analysis, as a config describes it."""

import json
import os
from pathlib import Path
from typing import Any, Literal

import pydantic

from tajax.config.distributions import parse_distributions
from tajax.config.model import ProposalSection, build_functional
from tajax.config.reading import Section, read_toml, validated
from tajax.data.cells import MISSING_VALUES
from tajax.data.files import DataFile
from tajax.methods.fit import fit
from tajax.results.posterior import FILE_NAME, Posterior
from tajax.results.storage import write_text


class FileSection(Section):
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing_values: list[str] = pydantic.Field(default_factory=lambda: list(MISSING_VALUES))


class Analysis(Section):
    data: str
    missing: str = "error"
    counts: str | None = None
    sampler: str = "auto"
    draws: int = 10_000
    chains: int = 4
    seed: int = 0
    prior_draws: int | None = None
    credibility: float = pydantic.Field(0.95, gt=0, lt=1)
    interval: Literal["equal-tailed", "hdi"] = "equal-tailed"
    file: FileSection = FileSection()
    functional: dict[str, Any]
    prior: dict[str, str] | None = None
    proposal: ProposalSection = ProposalSection()

    def run(self, folder: Path) -> Posterior:
        """Fit, with the data's path taken from `folder`."""
        return fit(
            DataFile(folder / Path(self.data).expanduser(), **self.file.model_dump()),
            build_functional(self.functional),
            parse_distributions(self.prior, "prior") if self.prior else None,
            proposal=self.proposal.build(),
            **self.model_dump(include={"missing", "counts", "sampler", "draws", "chains", "seed", "prior_draws"}),
        )

    def summarise(self, posterior: Posterior) -> dict[str, Any]:
        return posterior.to_dict(self.credibility, self.interval)

    def write(self, posterior: Posterior, out: Path) -> None:
        posterior.save(out / FILE_NAME)
        write_text(out / "summary.json", as_json(self.summarise(posterior)) + "\n")


def as_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False)


def read_analysis(path: str | os.PathLike[str]) -> Analysis:
    return validated(Analysis, read_toml(path))
