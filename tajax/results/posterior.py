"""The result of every method."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tajax.errors import TajaxError, number_between, quoted, unknown, warn, whole_number
from tajax.results import diagnostics, export, regions, storage
from tajax.results.decisions.as_prior import as_prior
from tajax.results.decisions.bayes_factor import bayes_factor
from tajax.results.decisions.borrowing import Tipping, prior_worth
from tajax.results.decisions.conditions import Condition, Rule
from tajax.results.decisions.effective_likelihood import (
    LogLikelihood,
    effective_likelihood,
    log_likelihood,
    sole_likelihood,
)
from tajax.results.decisions.questions import about_the_prior
from tajax.results.decisions.ranking import ranking
from tajax.results.display.html_table import summary_html
from tajax.results.display.text import as_text
from tajax.results.predictive import Predictive
from tajax.results.record import Record
from tajax.results.reweighting_cache import ReweightingCache
from tajax.results.weighted_draws import Tails

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILE_NAME = "posterior.npz"
_FORMAT, _VERSION = "tajax posterior", 3
SUMMARY_COLUMNS = ["mean", "sd", "lower", "upper", "ess", "r_hat", "mcse"]
_INTERVALS = {"equal-tailed": regions.equal_tailed, "hdi": regions.shortest}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of θ, with what is needed to judge and to repeat them.

    Attributes:
        draws: An array (chains, draws) for each parameter. The draws are equally weighted.
        settings: The method, functional, prior, proposal, sampler and seed, as plain data.
        diagnostics: Failed solves, clipped propensities, the error of q and so on, as plain data.
        warnings: The text of every `TajaxWarning` that the fit raised.
        proposal: The proposal with its defaults filled in. It is not saved; `settings` describes it.
        log_q: The density q, to call or to pass to another `fit`. It is not saved.
    """

    draws: dict[str, np.ndarray]
    settings: Record
    diagnostics: Record
    warnings: tuple[str, ...] = ()
    proposal: Any = None  # this and q have types that results may not import
    log_q: Any = None
    _arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    _tails: Tails = dataclasses.field(default_factory=Tails)
    _likelihoods: dict[str, object] = dataclasses.field(default_factory=dict, init=False)

    @property
    def acceptance_rate(self) -> float | None:
        """The share of moves accepted; None for a sampler that makes none."""
        return self.diagnostics.get("acceptance_rate")

    @property
    def failed_solves(self) -> int:
        """How many posterior draws had no value and were replaced by new ones."""
        return sum(self.diagnostics.get("failed_solves", {}).values())

    def mean(self) -> dict[str, float]:
        """The posterior mean of each parameter."""
        return {name: diagnostics.mean_and_sd(values)[0] for name, values in self.draws.items()}

    def sd(self) -> dict[str, float]:
        """The posterior standard deviation of each parameter."""
        return {name: diagnostics.mean_and_sd(values)[1] for name, values in self.draws.items()}

    def interval(self, level: float = 0.95, kind: str = "equal-tailed") -> dict[str, tuple[float, float]]:
        """Credible intervals, "equal-tailed" or "hdi" (the shortest)."""
        if kind not in _INTERVALS:
            raise unknown("kind of interval", kind, _INTERVALS)
        level = number_between("level", level, 0, 1)
        return {name: _INTERVALS[kind](values, level) for name, values in self.draws.items()}

    def ess(self) -> dict[str, float]:
        """Effective sample sizes for the means. Repeats of one proposal never count as independent."""
        return dict(self.diagnostics["ess"])

    def r_hat(self) -> dict[str, float]:
        """Split R-hat, which is near 1 if the chains agree."""
        return {name: diagnostics.r_hat(values) for name, values in self.draws.items()}

    def mcse(self) -> dict[str, float]:
        """The Monte Carlo standard errors of the means, from the draws and from the estimate of q together."""
        return {name: self._mcse(name, sd) for name, sd in self.sd().items()}

    def _mcse(self, name: str, sd: float) -> float:
        from_q = self.diagnostics.get("q_error", {}).get(name, 0)
        return sd * math.sqrt(1 / self.diagnostics["ess"][name] + from_q**2)

    def _summary_rows(self, level: float, kind: str) -> dict[str, tuple[float, ...]]:
        """The `SUMMARY_COLUMNS` of each parameter."""
        rows = dict[str, tuple[float, ...]]()
        ess = self.ess()
        r_hat = self.r_hat()
        for name, (lower, upper) in self.interval(level, kind).items():
            mean, sd = diagnostics.mean_and_sd(self.draws[name])
            rows[name] = mean, sd, lower, upper, ess[name], r_hat[name], self._mcse(name, sd)
        return rows

    def summary(self, level: float = 0.95, kind: str = "equal-tailed") -> pd.DataFrame:
        """A row for each parameter, with `mean`, `sd`, `lower`, `upper`, `ess`, `r_hat` and `mcse`."""
        rows = self._summary_rows(level, kind)
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), SUMMARY_COLUMNS)

    def probability(self, condition: str) -> float:
        """The posterior probability of a comparison of the parameters.

        Args:
            condition: Such as "ate > 0", "0.8 < ratio < 1.25" or "mean[b] > mean[a] & mean[b] > 1".
        """
        return float(Condition.of(condition).holds(self.draws).mean())

    def ranking(self, parameters: str | Sequence[str], lowest: bool = False) -> pd.DataFrame:
        """A row for each arm or model, with `best`, `expected_loss` and `rank`.

        `best` is the probability that it is the highest; a tie is shared. `expected_loss` is how far it falls short
        of the highest, on average. `rank` orders by that loss, from 1.

        Args:
            parameters: A vector, such as "mean" for `mean[a]`, `mean[b]`, …; or a list of names.
            lowest: Whether the lowest is the best, as for an error rate.
        """
        return ranking(self.draws, parameters, lowest)

    def bayes_factor(self, values: Mapping[str, float]) -> float:
        """How many times better a point value predicts the data than the prior does.

        It is the effective likelihood at that value, over its average under the prior. Above 1 it favours the value.
        Any other parameters keep their prior. It warns where the draws cannot tell. A parameter with heavy point
        masses, such as a median of counts, needs a discrete prior.

        Args:
            values: A number for each of some parameters that have a prior, such as {"ate": 0}.
        """
        return math.exp(bayes_factor(self, values).log)

    def prior_worth(self) -> dict[str, float]:
        """For each parameter with a prior: how many further rows would narrow its posterior as much as the prior does.

        That is n (V₀/V − 1), for n rows, the posterior variance V, and the variance V₀ under a flat prior. It is
        negative if the prior widens the posterior, as a mixture in conflict with the data can. A parameter that is only
        known to be positive is taken by its logarithm.
        """
        found = prior_worth(self)
        if unknowns := [name for name, worth in found.items() if not worth.is_known]:
            warn(
                f"The draws cannot tell what the prior on {quoted(unknowns)} is worth: too few of them are effective "
                "under this prior or under a flat one. Raise draws."
            )
        return {name: worth.rows for name, worth in found.items()}

    def tipping_point(self, condition: str, threshold: float = 0.975, parameter: str | None = None) -> float | None:
        """The weight on a mixture prior's informative part at which the conclusion changes; None if it never does.

        The component whose tails reach furthest counts as vague, and the rest, in proportion, as informative.

        Args:
            condition: As for `probability`.
            threshold: The probability above which the condition counts as shown.
            parameter: Whose mixture to vary, if the prior has several.
        """
        return Tipping.of(self, Rule.of((condition, threshold)), parameter).point()

    @property
    def predictive(self) -> Predictive:
        """New rows and bands for F, from a fit with `predict=True`."""
        if not (columns := self.settings.get("predict")):
            raise TajaxError("This result has no predictions. Get them from tajax.fit with predict=True.")
        return Predictive(tuple(columns), {name: labels for name, labels in columns.items() if labels}, self._arrays)

    @property
    def _cache(self) -> ReweightingCache | None:
        return ReweightingCache.within(self._arrays)

    def effective_likelihood(self, theta: Mapping[str, ArrayLike]) -> np.ndarray | np.float64:
        """q(θ | data) / q(θ), at a value or an array for each parameter of the prior.

        The posterior is the prior times this. It is NaN where it is not known: for one continuous parameter, beyond
        the range of `log_likelihood`, and otherwise beyond the proposal's draws.
        """
        return effective_likelihood(self, theta)[()]

    def log_likelihood(self, name: str) -> LogLikelihood:
        """The log effective likelihood of one parameter, as a JAX function to use in `numpyro.factor`.

        The parameter must have had a prior, which is divided out. Any others keep theirs. The function also has the
        `range` in which it is known, its `error` at any value, and a `check` of a sampler's draws.
        """
        return log_likelihood(self, name)

    def as_prior(self, parameter: str = "new", components: int = 3) -> str:
        """A parameter's draws as a mixture in text, to be another fit's prior.

        For `new` of a pooled result, that is the meta-analytic predictive prior. The components are normal; log-normal
        on the log scale or for a positive parameter; and beta on the logit scale or for a share.

        Args:
            parameter: Its name.
            components: The most to use. It takes fewer where more would hardly fit better.
        """
        return as_prior(self, parameter, components)

    def plot_forest(self, level: float = 0.95) -> "Figure":
        """For a pooled result: each group's interval by itself and after pooling, the overall one and a new group's."""
        from tajax.results.display.forest_plot import forest_figure

        return forest_figure(self, self._arrays, number_between("level", level, 0, 1))

    def plot(self, parameters: str | Sequence[str] | None = None, level: float = 0.95) -> "Figure":
        """The prior, the proposal's posterior, the effective likelihood and the result, as a Matplotlib figure."""
        return _plots().update_figure(self, parameters, level)

    def plot_joint(self, parameters: Sequence[str] | None = None) -> "Figure":
        """Contours for each pair of parameters."""
        return _plots().joint_figure(self, parameters)

    def plot_trace(self, parameters: str | Sequence[str] | None = None) -> "Figure":
        """Each chain's draws, in order."""
        return _plots().trace_figure(self, parameters)

    def plot_sensitivity(self, parameters: str | Sequence[str] | None = None, level: float = 0.95) -> "Figure":
        """The mean and the interval as the prior is made narrower and wider."""
        return _plots().sensitivity_figure(self, parameters, number_between("level", level, 0, 1))

    def plot_tipping_point(
        self, condition: str, threshold: float = 0.975, parameter: str | None = None, level: float = 0.95
    ) -> "Figure":
        """The condition's probability, and the median and interval, against the weight that `tipping_point` varies."""
        from tajax.results.display.tipping_plot import tipping_figure

        tipping = Tipping.of(self, Rule.of((condition, threshold)), parameter)
        return tipping_figure(tipping, number_between("level", level, 0, 1))

    def to_frame(self) -> pd.DataFrame:
        """A row for each draw, with `chain`, `draw` and the parameters."""
        return export.as_frame(self.draws)

    def to_arviz(self, replicates: int | None = None) -> export.Exported:
        """InferenceData for ArviZ 0.x, or a DataTree for 1.x. `mean[a]` and `mean[b]` become the vector `mean`.

        After `predict=True` it has the data, and one new row for each draw. ArviZ's predictive checks compare whole
        data sets, so for those give a number of `replicates`, which take the place of the rows.
        """
        if replicates is None and not self.settings.get("predict"):
            return export.as_arviz(self.draws, {}, {})
        predictive = self.predictive
        shape = next(iter(self.draws.values())).shape
        if replicates is None:
            new = self._arrays["predictive_rows"].reshape(-1, *shape)
        else:
            new = predictive._replicates(whole_number("replicates", replicates, 1), self.settings["seed"])[:, None]
        new_rows, observed = (dict(zip(predictive.columns, rows, strict=True)) for rows in (new, predictive._observed))
        return export.as_arviz(self.draws, new_rows, observed)

    def _repr_html_(self) -> str:
        return summary_html(self.to_dict())

    def __getstate__(self) -> dict[str, object]:
        """Traced functions cannot be pickled, so a copy for another process is like a saved one."""
        return vars(self) | {
            "proposal": None,
            "log_q": None,
            "_tails": Tails(found=self._tails.found),
            "_likelihoods": {},
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"_tails": Tails(), "_likelihoods": {}} | state)  # which an earlier release did not have

    def to_dict(self, level: float = 0.95, kind: str = "equal-tailed") -> Record:
        """The summary and the record of the fit, ready for JSON. Equal runs give equal results."""
        parameters = {
            name: {key: value if math.isfinite(value) else None for key, value in row.items()}
            for name, row in self.summary(level, kind).to_dict("index").items()
        }
        return {
            "parameters": parameters,
            "interval": {"level": level, "kind": kind},
            **about_the_prior(self),
            "warnings": list(self.warnings),
            "diagnostics": self.diagnostics,
            "settings": self.settings,
        }

    def save(self, path: str | os.PathLike[str], tails: bool | None = None) -> None:
        """Write one file, atomically, that `tajax.load` opens in this and every later release.

        Args:
            path: The file, or a folder for `posterior.npz`.
            tails: Whether to draw the likelihood's far tails first, which a loaded result cannot do. By default they
                are drawn for a prior on one parameter, if that costs about as much as the fit did.
        """
        if tails and (cache := self._cache) is not None:
            for index in cache.indices.tolist():
                self._tails.along(index)
        elif tails is None and self._tails.are_cheap and (likelihood := sole_likelihood(self)) is not None:
            likelihood.reach()
        record = {
            "parameters": list(self.draws),
            "settings": self.settings,
            "diagnostics": self.diagnostics,
            "warnings": self.warnings,
        }
        arrays = {"draws": np.stack(list(self.draws.values()))} | self._arrays | self._tails.arrays()
        storage.write_archive(_file_in(path), _FORMAT, _VERSION, record, arrays)

    def __repr__(self) -> str:
        return as_text(self.to_dict())


def _plots() -> ModuleType:
    """Matplotlib is slow to import, and most fits draw nothing."""
    from tajax.results.display import plots

    return plots


def _file_in(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a saved posterior, or the one in a folder that `tajax run` wrote."""
    record, arrays = storage.read_archive(_file_in(path), _FORMAT, _VERSION)
    try:
        draws = dict(zip(record["parameters"], arrays.pop("draws"), strict=True))
        tails, messages = Tails.taken_from(arrays), tuple(record["warnings"])
        return Posterior(draws, record["settings"], record["diagnostics"], messages, _arrays=arrays, _tails=tails)
    except (KeyError, ValueError, TypeError):
        raise TajaxError(f"{str(path)!r} is damaged: part of the posterior is missing.") from None
