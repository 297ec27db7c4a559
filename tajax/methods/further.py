"""What a fit computes beside θ: further functionals of the same F, and predictions."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.functionals.interface import Estimator, Functional
from tajax.functionals.joint import JointEstimator, further_estimators
from tajax.functionals.predictive import ABSENT, POINTS, PredictiveEstimator, grid_points
from tajax.results.predictive import MOST_CURVES

_DATA_QUANTILES = 2000
_MOST_OBSERVED = 100_000


@dataclasses.dataclass(frozen=True)
class Further:
    functionals: list[tuple[Estimator, np.ndarray, tuple[str, ...]]] = dataclasses.field(default_factory=list)
    predictive: PredictiveEstimator | None = None

    @classmethod
    def of(
        cls, also: Mapping[str, Functional], predict: Any, functional: Functional, estimator: Estimator, table: Table
    ) -> "Further":
        if not isinstance(predict, bool | np.bool_):
            raise TajaxError(f"predict must be True or False, not {predict!r:.60}.")
        predictive = (
            PredictiveEstimator(grid_points(table), tuple(table.columns), functional.indicators) if predict else None
        )
        return cls(further_estimators(also, table, estimator.names), predictive)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for _, _, names in self.functionals for name in names)

    def with_main(self, estimator: Estimator, table: Table) -> JointEstimator | None:
        """One estimator for θ and all the rest, in that order; None if there is nothing further."""
        if not self.functionals and self.predictive is None:
            return None
        as_they_are = np.arange(len(table))
        members = [(estimator, as_they_are, estimator.names), *self.functionals]
        if self.predictive is not None:
            members.append((self.predictive, as_they_are, self.predictive.names))
        estimators, orders, names = zip(*members, strict=True)
        return JointEstimator(estimators, orders, sum(names, ()))

    def predictions(self, values: np.ndarray, sources: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays of a `Predictive`, from the last rows of the joint estimator's draws at `sources`."""
        if self.predictive is None:
            return {}
        count, values = len(self.predictive.columns), values[-len(self.predictive.names) :]
        rows, curves = values[:count, sources], values[count:, sources[:: -(-len(sources) // MOST_CURVES)]]
        return {
            "predictive_rows": np.where(rows == ABSENT, np.nan, rows),
            "predictive_cdf": curves.reshape(count, POINTS, -1).astype(np.float32),
        }

    def context(self, table: Table) -> dict[str, np.ndarray]:
        """The grid of the bands, the data's own quantiles to draw beside them, and the data if they are not many."""
        if self.predictive is None:
            return {}
        levels = (np.arange(count := min(table.observations, _DATA_QUANTILES)) + 0.5) / count
        present = [~np.isnan(values) for values in table.columns.values()]
        data = [
            np.quantile(values[rows], levels, weights=table.shares[rows], method="inverted_cdf")
            for values, rows in zip(table.columns.values(), present, strict=True)
        ]
        arrays = {"predictive_points": self.predictive.points, "predictive_data": np.array(data)}
        if table.observations <= _MOST_OBSERVED:
            repeats = 1 if table.counts is None else table.counts.astype(int)
            arrays["predictive_observed"] = np.repeat(list(table.columns.values()), repeats, axis=1)
        return arrays
