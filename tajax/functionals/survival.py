"""Functionals of right-censored times."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.table import Needs
from tajax.errors import TajaxError, number_between
from tajax.formula.formula import other_columns
from tajax.functionals.interface import RIDGE, Functional, column_name
from tajax.functionals.regression import FormulaFunctional
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue
from tajax.stages.cox import cox
from tajax.stages.kaplan_meier import Curve, kaplan_meier


@dataclasses.dataclass(frozen=True)
class _Survival(Functional):
    time: str
    event: str
    horizon: float

    def __post_init__(self) -> None:
        number_between("horizon", self.horizon, 0, np.inf)
        if column_name(self.time, "time") == column_name(self.event, "event"):
            raise TajaxError("time and event must be different columns.")

    def needs(self, available: Sequence[str]) -> Needs:
        return Needs(numbers=(column_name(self.time),), binary=(column_name(self.event),))

    def _curve(self, sample: Sample) -> Curve:
        return kaplan_meier(sample, column_name(self.time), column_name(self.event), self.horizon)


@dataclasses.dataclass(frozen=True)
class SurvivalProbability(_Survival):
    """`survival`, the Kaplan-Meier probability of no event up to and including the horizon.

    Args:
        time: The time of the event, or of censoring. Among equal times, events come first.
        event: 1 for an event, and 0 for a censored time.
        horizon: The time up to which survival counts.

    >>> import tajax
    >>> tajax.plug_in({"t": [1, 2, 3, 4], "d": [1, 0, 1, 0]}, SurvivalProbability("t", "d", horizon=3))
    {'survival': 0.375}
    """

    kind: ClassVar[str] = "survival"

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        return {"survival": self._curve(sample).survival}


@dataclasses.dataclass(frozen=True)
class RestrictedMeanSurvival(_Survival):
    """`rmst`, the area under the Kaplan-Meier curve up to the horizon. See `SurvivalProbability`.

    >>> import tajax
    >>> tajax.plug_in({"t": [1, 2, 3, 4], "d": [1, 0, 1, 0]}, RestrictedMeanSurvival("t", "d", horizon=4))
    {'rmst': 2.875}
    """

    kind: ClassVar[str] = "rmst"

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        return {"rmst": self._curve(sample).restricted_mean}


@dataclasses.dataclass(frozen=True)
class CoxRegression(FormulaFunctional):
    """The log hazard ratios that maximise Cox's partial likelihood, with Breslow's ties.

    Args:
        formula: The terms alone, such as "~ x + z".
        time: The time of the event, or of censoring.
        event: 1 for an event, and 0 for a censored time.
        ridge: As in `LinearRegression`.

    >>> import tajax
    >>> data = {"t": [1, 2, 3, 4], "d": [1, 1, 1, 0], "x": [1, 0, 1, 0]}
    >>> round(tajax.plug_in(data, CoxRegression("~ x", time="t", event="d"))["x"], 4)
    0.9406
    """

    kind: ClassVar[str] = "cox"
    needs_response: ClassVar[bool] = False
    time: str
    event: str
    ridge: float = RIDGE

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            self.model.response
            or self.model.terms[0]
            or all(not term or term[0].is_offset for term in self.model.terms)
        ):
            raise TajaxError('Write the formula like "~ x + z", with some term, and with no response and no 0.')
        if len({*self._outcome} - {*self.model.covariates}) < 2:
            raise TajaxError("time and event must be different columns, and neither can be a term.")

    @property
    def _outcome(self) -> tuple[str, str]:
        return column_name(self.time, "time"), column_name(self.event, "event")

    def needs(self, available: Sequence[str]) -> Needs:
        return self.model.needs | Needs(numbers=self._outcome[:1], binary=self._outcome[1:])

    def with_columns(self, available: Sequence[str]) -> Functional:
        return super().with_columns(other_columns(available, self._outcome))

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        return cox(sample, *self._outcome, sample.terms(self.model), self.ridge)
