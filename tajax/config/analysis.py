"""One analysis, as a config describes it."""

import inspect
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import pydantic
import tomli_w

from tajax.config.model import (
    ByGroupSection,
    DerivedSection,
    DesignSection,
    ProposalSection,
    build_functional,
    combined,
)
from tajax.config.reading import Section, read_toml, validated
from tajax.distributions.text import parse_distributions
from tajax.errors import TajaxError, quoted
from tajax.io.cells import MISSING_VALUES
from tajax.io.files import DataFile
from tajax.methods.bootstrap import bayesian_bootstrap
from tajax.methods.empirical_likelihood import empirical_likelihood
from tajax.methods.fit import fit
from tajax.methods.general_bayes import general_bayes
from tajax.results.decisions.conditions import Condition
from tajax.results.decisions.questions import Questions
from tajax.results.posterior import FILE_NAME, Posterior
from tajax.results.report import report_html
from tajax.results.storage import write_text


class FileSection(Section):
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing_values: list[str] = pydantic.Field(default_factory=lambda: list(MISSING_VALUES))


_METHODS: dict[str, Callable[..., Posterior]] = {
    "tab": fit,
    "bb": bayesian_bootstrap,
    "bel": empirical_likelihood,
    "gb": general_bayes,
}
_FOR_THE_SUMMARY = {"data", "method", "credibility", "interval", "file", "functional", "by_group", "derived"}
_QUESTIONS = {"probability", "bayes_factor", "threshold", "ranking", "lowest"}


class Analysis(Section):
    data: str
    method: Literal["tab", "bb", "bel", "gb"] = "tab"
    missing: str = "error"
    counts: str | None = None
    where: str | None = None
    sampler: str = "auto"
    draws: int = 10_000
    chains: int = 4
    seed: int = 0
    prior_draws: int | None = None
    learning_rate: float | list[list[float]] | None = None
    predict: bool = False
    credibility: float = pydantic.Field(0.95, gt=0, lt=1)
    interval: Literal["equal-tailed", "hdi"] = "equal-tailed"
    probability: str | list[str] | None = None
    threshold: float = pydantic.Field(Questions.threshold, gt=0, lt=1)
    bayes_factor: dict[str, float] | None = None
    ranking: str | list[str] | None = None
    lowest: bool = False
    file: FileSection = FileSection()
    design: DesignSection = DesignSection()
    functional: dict[str, object]
    by_group: ByGroupSection | None = None
    derived: DerivedSection | None = None
    prior: dict[str, str] | None = None
    proposal: ProposalSection = ProposalSection()
    also: dict[str, dict[str, object]] | None = None

    @property
    def questions(self) -> Questions:
        texts = [self.probability] if isinstance(self.probability, str) else self.probability or []
        if self.lowest and self.ranking is None:
            raise TajaxError('lowest turns a ranking round. Add one, such as ranking = "mean", or remove lowest.')
        conditions = [Condition.of(text) for text in texts]
        return Questions(conditions, self.bayes_factor, self.threshold, self.ranking, self.lowest)

    def without_questions(self) -> "Analysis":
        return self.model_copy(update={"probability": None, "bayes_factor": None, "ranking": None, "lowest": False})

    def run(self, folder: Path) -> Posterior:
        """Fit, with the data's path taken from `folder`."""
        method = _METHODS[self.method]
        if self.questions.point and (self.method != "tab" or not self.prior):
            raise TajaxError('A Bayes factor needs a prior and the method "tab". Give those, or remove bayes_factor.')
        given = self.model_dump(exclude=_FOR_THE_SUMMARY | _QUESTIONS, exclude_defaults=True)
        if foreign := given.keys() - inspect.signature(method).parameters.keys():
            raise TajaxError(
                f"The method {self.method!r} takes no {quoted(sorted(foreign))}. Remove that, or change the method."
            )
        if "prior" in given:
            given["prior"] = parse_distributions(given["prior"], "prior")
        if "proposal" in given:
            given["proposal"] = self.proposal.build()
        if "design" in given:
            given["design"] = self.design.build()
        if "also" in given:
            given["also"] = {name: build_functional(settings) for name, settings in given["also"].items()}
        file = DataFile(folder / Path(self.data).expanduser(), **self.file.model_dump())
        also = given.pop("also", None) if self.derived else None
        return method(file, combined(build_functional(self.functional), self.by_group, self.derived, also), **given)

    def summarise(self, posterior: Posterior) -> dict[str, object]:
        return self.questions.summary(posterior, self.credibility, self.interval)

    def write(self, posterior: Posterior, summary: dict[str, object], out: Path) -> None:
        posterior.save(out / FILE_NAME)
        write_text(out / "summary.json", as_json(summary) + "\n")
        config = tomli_w.dumps(self.model_dump(exclude_defaults=True) | {"seed": self.seed}, multiline_strings=True)
        title = f"Analysis of {Path(self.data).name}"
        write_text(out / "report.html", report_html(posterior, summary, title, config, self.questions))


def as_json(summary: dict[str, object]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False)


def read_analysis(path: str | os.PathLike[str]) -> Analysis:
    return validated(Analysis, read_toml(path))
