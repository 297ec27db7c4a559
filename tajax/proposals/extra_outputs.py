"""What a fit computes beside θ: further functionals of the same F, and predictions."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from tajax.augmentation.model import Model
from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.functionals.derived import labelled, with_further
from tajax.functionals.interface import Functional
from tajax.recipes.estimator import Estimator
from tajax.recipes.sample import Sample
from tajax.results.predictive import MOST_CURVES
from tajax.stages.predictive import ABSENT, POINTS, Predictive, predictive

_DATA_QUANTILES = 2000
_MOST_OBSERVED = 100_000


@dataclasses.dataclass(frozen=True)
class ExtraOutputs:
    also: Mapping[str, Functional] = dataclasses.field(default_factory=dict)
    estimators: tuple[Estimator, ...] = ()  # of those, each by itself
    predictive: Predictive | None = None

    @classmethod
    def of(cls, also: Mapping[str, Functional], predict: object, model: Model, main: Estimator) -> "ExtraOutputs":
        if not isinstance(predict, bool | np.bool_):
            raise TajaxError(f"predict must be True or False, not {predict!r:.60}.")
        estimators, taken = [], dict(main.parameters)
        for label, functional in also.items():
            alone = functional.bind(main.table)
            other = Estimator(alone.draft, labelled(label, alone.parameters))
            estimators.append(other)
            taken = with_further(taken, label, alone.parameters)
            model.check_atoms(other)
        if predict and not model.draws_rows:
            raise TajaxError(
                "This log_q was made for a base of pseudo-values, which has no rows to predict. Leave it out."
            )
        stage = predictive(Sample.of(main.table, main.table), main.draft.observed_by)[0] if predict else None
        return cls(also, tuple(estimators), stage)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for estimator in self.estimators for name in estimator.names)

    def joined_to(self, main: Estimator) -> Estimator:
        """One recipe for θ and all the rest, in that order."""
        if not self.also and self.predictive is None:
            return main
        sample = Sample.continuing(main.draft)
        parameters = dict(main.parameters)
        for label, functional in self.also.items():
            parameters = with_further(parameters, label, functional.recipe(sample))
        if self.predictive is not None:
            parameters |= {str(value): value for value in predictive(sample, main.draft.observed_by)[1]}
        return Estimator(sample.draft, parameters)

    def predictions(self, values: np.ndarray, sources: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays of a result's predictive, from the last rows of the joint recipe's draws at `sources`."""
        if self.predictive is None:
            return {}
        count = len(self.predictive.points)
        values = values[-count * (1 + POINTS) :]
        rows = values[:count, sources]
        curves = values[count:, sources[:: -(-len(sources) // MOST_CURVES)]]
        return {
            "predictive_rows": np.where(rows == ABSENT, np.nan, rows),
            "predictive_cdf": curves.reshape(count, POINTS, -1).astype(np.float32),
        }

    def context(self, table: Table) -> dict[str, np.ndarray]:
        """The grid of the bands, the data's own quantiles to draw beside them, and the data if they are not many."""
        if self.predictive is None:
            return {}
        count = min(table.observations, _DATA_QUANTILES)
        levels = (np.arange(count) + 0.5) / count
        present = [~np.isnan(values) for values in table.columns.values()]
        data = [
            np.quantile(values[rows], levels, weights=table.shares[rows], method="inverted_cdf")
            for values, rows in zip(table.columns.values(), present, strict=True)
        ]
        arrays = {"predictive_points": np.asarray(self.predictive.points), "predictive_data": np.array(data)}
        if table.observations <= _MOST_OBSERVED and not (table.layout and table.layout.is_survey):
            repeats = 1 if table.counts is None else table.counts.astype(int)
            arrays["predictive_observed"] = np.repeat(list(table.columns.values()), repeats, axis=1)
        return arrays
