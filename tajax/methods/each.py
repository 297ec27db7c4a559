"""One analysis for each group of the data."""

import dataclasses
from collections.abc import Iterator, Mapping

import pandas as pd

from tajax.augmentation.induced import InducedDensity
from tajax.augmentation.model import Proposal
from tajax.augmentation.priors import LogFunction
from tajax.data.design import Design
from tajax.distributions import models
from tajax.engine import random
from tajax.errors import TajaxError, collecting_warnings, quoted, warn
from tajax.functionals.interface import Functional
from tajax.io.files import Data
from tajax.io.groups import Label, split
from tajax.io.loading import open_source
from tajax.methods.fit import fit
from tajax.results.posterior import Posterior


class Posteriors(Mapping[Label, Posterior]):
    """The `Posterior` of each group, by its label.

    Attributes:
        by: The column of the labels.
        failures: Why each group that has no posterior has none.
    """

    def __init__(self, by: str, posteriors: dict[Label, Posterior], failures: dict[Label, str]) -> None:
        self.by, self._posteriors, self.failures = by, posteriors, failures

    def __getitem__(self, label: Label) -> Posterior:
        return self._posteriors[label]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._posteriors)

    def __len__(self) -> int:
        return len(self._posteriors)

    def summary(self, level: float = 0.95, kind: str = "equal-tailed") -> pd.DataFrame:
        """A row for each group and parameter, with the columns of `Posterior.summary`, `rows` and `warning`."""
        tables = {
            label: each.summary(level, kind).assign(rows=each.settings["rows"], warning=" ".join(each.warnings))
            for label, each in self.items()
        }
        return pd.concat(tables, names=[self.by])


def fit_each(
    data: Data,
    functional: Functional,
    prior: models.Distributions | None = None,
    *,
    by: str,
    proposal: Proposal | None = None,
    sampler: str = "auto",
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
    design: Design | None = None,
    where: str | None = None,
    also: Mapping[str, Functional] | None = None,
    predict: bool = False,
    log_q: InducedDensity | LogFunction | None = None,
    log_m: LogFunction | None = None,
    prior_draws: int | None = None,
) -> Posteriors:
    """`fit` for each group of rows that share a label in the column `by`."""
    posteriors, failures = {}, {}
    for group in split(data, open_source(data, [by]), by, missing, design):
        try:
            with collecting_warnings(quiet=True):
                found = fit(
                    group.source,
                    functional,
                    prior,
                    proposal=proposal,
                    sampler=sampler,
                    draws=draws,
                    chains=chains,
                    seed=int(random.stream(seed, "group", group.text)),
                    missing=missing,
                    counts=counts,
                    design=design,
                    where=where,
                    also=also,
                    predict=predict,
                    log_q=log_q,
                    log_m=log_m,
                    prior_draws=prior_draws,
                )
        except TajaxError as error:
            failures[group.label] = str(error)
            continue
        about = {"by": by, "label": group.text, "shares_clusters": group.shares_clusters}
        posteriors[group.label] = dataclasses.replace(found, settings=found.settings | {"group": about})
    if not posteriors:
        raise TajaxError(f"No group of {by!r} could be fitted. The first: {next(iter(failures.values()))}")
    if failures:
        warn(
            f"{len(failures):,} group(s) failed, and are left out: {quoted(failures)}. "
            f"The first: {next(iter(failures.values()))}"
        )
    return Posteriors(by, posteriors, failures)
