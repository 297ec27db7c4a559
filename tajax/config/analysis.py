"""One analysis, as a config describes it."""

import dataclasses
import inspect
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Literal

import pydantic
import tomli_w

from tajax.config.groups import Groups
from tajax.config.model import (
    ByGroupSection,
    DerivedSection,
    DesignSection,
    PredictionPoweredSection,
    ProposalSection,
    build_functional,
    combined,
)
from tajax.config.out_folder import REPORT_NAME, SUMMARY_NAME, new_analysis
from tajax.config.reading import Section, read_toml, validated
from tajax.data.labels import Label
from tajax.distributions.text import parse_distributions
from tajax.errors import TajaxError, quoted
from tajax.io.cells import MISSING_VALUES
from tajax.io.files import DataFile
from tajax.methods.bootstrap import bayesian_bootstrap
from tajax.methods.each import Posteriors, fit_each
from tajax.methods.empirical_likelihood import empirical_likelihood
from tajax.methods.fit import fit
from tajax.methods.general_bayes import general_bayes
from tajax.methods.pooling.pool import pool
from tajax.results.decisions.conditions import Condition
from tajax.results.decisions.questions import Questions
from tajax.results.posterior import FILE_NAME, Posterior
from tajax.results.report import page_html, report_body
from tajax.results.storage import write_text


class FileSection(Section):
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing_values: list[str] = pydantic.Field(default_factory=lambda: list(MISSING_VALUES))


class PoolSection(Section):
    parameter: str
    overall: str | None = None
    spread: str | None = None
    scale: Literal["identity", "log", "logit"] = "identity"
    draws: int = 2500

    def run(self, posteriors: Mapping[Label, Posterior], chains: int, seed: int) -> Posterior:
        return pool(posteriors, **self.model_dump(), chains=chains, seed=seed)


_METHODS: dict[str, Callable[..., Posterior]] = {
    "tab": fit,
    "bb": bayesian_bootstrap,
    "bel": empirical_likelihood,
    "gb": general_bayes,
}
_FOR_THE_SUMMARY = {"data", "method", "credibility", "interval", "file", "functional", "by_group", "derived"}
_FOR_OTHER_STEPS = {"prediction_powered", "pool"}
_QUESTIONS = {"probability", "bayes_factor", "threshold", "ranking", "lowest"}


class Analysis(Section):
    data: str
    method: Literal["tab", "bb", "bel", "gb"] = "tab"
    missing: str = "error"
    counts: str | None = None
    where: str | None = None
    by: str | None = None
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
    prediction_powered: PredictionPoweredSection | None = None
    by_group: ByGroupSection | None = None
    derived: DerivedSection | None = None
    prior: dict[str, str] | None = None
    proposal: ProposalSection = ProposalSection()
    also: dict[str, dict[str, object]] | None = None
    pool: PoolSection | None = None

    @property
    def questions(self) -> Questions:
        texts = [self.probability] if isinstance(self.probability, str) else self.probability or []
        if self.lowest and self.ranking is None:
            raise TajaxError('lowest turns a ranking round. Add one, such as ranking = "mean", or remove lowest.')
        conditions = [Condition.of(text) for text in texts]
        return Questions(conditions, self.bayes_factor, self.threshold, self.ranking, self.lowest)

    def run(self, folder: Path) -> Posterior | Posteriors:
        """Fit, with the data's path taken from `folder`. With `by`, fit each group."""
        method = fit_each if self.by is not None and self.method == "tab" else _METHODS[self.method]
        if self.pool is not None and (self.by is None or not self.prior):
            raise TajaxError(
                "[pool] needs the groups' column as by, and a prior on its parameter, however wide. Give both. To pool "
                "saved posteriors, use the command tajax pool."
            )
        if self.pool is not None and self.questions.point:
            raise TajaxError("A pooled result has no Bayes factor. Ask for a probability, or remove [pool].")
        if self.questions.point and (self.method != "tab" or not self.prior):
            raise TajaxError('A Bayes factor needs a prior and the method "tab". Give those, or remove bayes_factor.')
        given = self.model_dump(exclude=_FOR_THE_SUMMARY | _FOR_OTHER_STEPS | _QUESTIONS, exclude_defaults=True)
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
        functional = build_functional(self.functional)
        return method(file, combined(functional, self.by_group, self.derived, also, self.prediction_powered), **given)

    @property
    def output(self) -> "Output":
        config = tomli_w.dumps(self.model_dump(exclude_defaults=True) | {"seed": self.seed}, multiline_strings=True)
        return Output(self.questions, self.credibility, self.interval, f"Analysis of {Path(self.data).name}", config)


@dataclasses.dataclass(frozen=True)
class Output:
    """What to ask of a result, and how to write it down."""

    questions: Questions
    level: float
    kind: str
    title: str
    config: str  # which repeats the run
    is_a_command: bool = False
    pooled_groups: Groups | None = None  # whose table goes beside the pooled posterior

    def without_questions(self) -> "Output":
        return dataclasses.replace(self, questions=Questions())

    def summarise(self, posterior: Posterior) -> dict[str, object]:
        return self.questions.summary(posterior, self.level, self.kind)

    def write(self, posterior: Posterior, summary: dict[str, object], out: Path) -> None:
        page = None
        try:
            page = page_html(
                self.title, report_body(posterior, summary, self.questions), self.config, self.is_a_command
            )
        finally:  # a picture that fails must not cost the fit
            with new_analysis(out) as folder:
                posterior.save(folder / FILE_NAME)
                _write_texts(folder, summary, page, self.pooled_groups)

    def beside(self, each: Posteriors) -> "Output":
        return dataclasses.replace(self, pooled_groups=self.without_questions().groups(each))

    def groups(self, each: Posteriors) -> Groups:
        return Groups.of(each.by, each, each.failures, self.questions, self.level, self.kind)

    def write_groups(self, groups: Groups, out: Path) -> None:
        page = None
        try:
            page = groups.as_html(self.title, self.config, self.level)
        finally:
            with new_analysis(out) as folder:
                _write_texts(folder, groups.to_dict(), page, groups)


def _write_texts(folder: Path, summary: dict[str, object], page: str | None, groups: Groups | None) -> None:
    write_text(folder / SUMMARY_NAME, as_json(summary) + "\n")
    if page is not None:
        write_text(folder / REPORT_NAME, page)
    if groups is not None:
        groups.write_table(folder)


def as_json(summary: dict[str, object]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False)


def read_analysis(path: str | os.PathLike[str]) -> Analysis:
    return validated(Analysis, read_toml(path))
