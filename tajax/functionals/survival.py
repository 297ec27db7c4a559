"""Functionals of right-censored times."""

import dataclasses
import numbers
from collections.abc import Hashable, Sequence
from typing import ClassVar

import numpy as np

from tajax.data.labels import level_labels, number_label
from tajax.data.table import Needs
from tajax.errors import AbsentValue, TajaxError, absent, number_between, quoted, warn
from tajax.formula.formula import Formula, other_columns, parse_formula
from tajax.functionals.interface import RIDGE, Functional, column_name
from tajax.functionals.regression import FormulaFunctional
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue, apply
from tajax.stages.cox import cox
from tajax.stages.kaplan_meier import Curve, incidence, kaplan_meier


def _check_arguments(time: str, event: str, horizon: float) -> None:
    number_between("horizon", horizon, 0, np.inf)
    if column_name(time, "time") == column_name(event, "event"):
        raise TajaxError("time and event must be different columns.")


@dataclasses.dataclass(frozen=True)
class _Survival(Functional):
    time: str
    event: str
    horizon: float

    def __post_init__(self) -> None:
        _check_arguments(self.time, self.event, self.horizon)

    def needs(self, available: Sequence[str]) -> Needs:
        time = (column_name(self.time),)
        return Needs(numbers=time, tied=time, binary=(column_name(self.event),))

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
class CumulativeIncidence(Functional):
    """`incidence`, the Aalen-Johansen probability that the first event comes by the horizon and is of one cause.

    Args:
        time: The time of the event, or of censoring.
        event: The cause of the first event, as a number or a label, and 0 for a censored time.
        cause: The value of event whose incidence is wanted. The others compete with it.
        horizon: The time up to which events count.
        censored: The value of event that marks a censored time, if it is not 0. None if no time is censored.

    >>> import tajax
    >>> tajax.plug_in({"t": [1, 2, 3, 4], "d": [2, 0, 1, 0]}, CumulativeIncidence("t", "d", cause=1, horizon=3))
    {'incidence': 0.375}
    """

    kind: ClassVar[str] = "cumulative_incidence"
    time: str
    event: str
    cause: Hashable = 1
    _: dataclasses.KW_ONLY
    horizon: float
    censored: Hashable = 0

    def __post_init__(self) -> None:
        _check_arguments(self.time, self.event, self.horizon)
        if self._labels[0] == self._labels[1]:
            raise TajaxError(f"An event of {self.censored!r} marks a censored time, so it is no cause. Name another.")

    @property
    def _labels(self) -> tuple[str, str | None]:
        return _as_label(self.cause, "cause"), None if self.censored is None else _as_label(self.censored, "censored")

    def needs(self, available: Sequence[str]) -> Needs:
        time, event = (column_name(self.time),), column_name(self.event)
        named = tuple((event, label) for label in self._labels if label is not None)
        return Needs(numbers=time, tied=time, factors=(event,), named=named)

    def _codes(self, sample: Sample) -> tuple[float, float]:
        """Those of the cause and of censoring. The whole data decide, as one group may lack either."""
        name, whole = column_name(self.event), sample.draft.table
        cause, censored = self._labels
        if levels := whole.levels.get(name):
            codes = {label: float(code) for code, label in enumerate(levels)}
        else:
            values = np.union1d(whole.columns[name], [x for x in whole.known.get(name, ()) if isinstance(x, float)])
            codes = dict(zip(level_labels(f"The event {name!r}", values), values, strict=True))
        if cause not in codes:
            raise absent(f"cause in {name!r}:", cause, [label for label in codes if label != censored])
        if censored is not None and censored not in codes:
            found = f"The event {name!r} has the values {quoted(codes)}, and no {censored!r}"
            mend = "Say which marks a censored time, with censored=. If none does, pass censored=None."
            # Numbers with no 0 may just be uncensored. Among labels, a censoring must never pass for a cause.
            if censored != "0" or not all(map(str.isdecimal, codes)):
                raise AbsentValue(f"{found}. {mend}")
            if len(codes) > 1:
                warn(f"{found}, so no row is censored and every other value counts as a competing cause. {mend}")
        # A misspelt label competes too, so the result says which do.
        sample.record(lambda: {"competing_causes": [label for label in codes if label not in (cause, censored)]})
        return float(codes[cause]), float(codes[censored] if censored in codes else min(*codes.values(), 0) - 1)

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        cause, censored = self._codes(sample)
        event = sample.column(column_name(self.event))
        is_event, is_of_the_cause = apply("not_equal", event, censored), apply("equal", event, cause)
        if not sample.values(is_of_the_cause).any() and not sample.draft.may_be_separated:  # the default makes them up
            warn(
                f"No event is of the cause {self.cause!r}{sample.words}, so its incidence there is 0 in every draw, "
                "and a comparison with it is too certain. Use fit with its default proposal, which allows for it."
            )
        return {"incidence": incidence(sample, column_name(self.time), is_event, is_of_the_cause, self.horizon)}


def _as_label(value: object, argument: str) -> str:
    if not isinstance(value, str | numbers.Real):
        raise TajaxError(f"{argument} must be one value of the event, such as 1 or 'relapse', not {value!r:.60}.")
    return column_name(value) if isinstance(value, str) else number_label(float(value))


@dataclasses.dataclass(frozen=True)
class CoxRegression(FormulaFunctional):
    """The log hazard ratios that maximise Cox's partial likelihood, with Breslow's ties.

    Args:
        formula: The terms alone, such as "~ x + z". With "+ strata(site)", each site has its own baseline hazard.
        time: The time of the event, or of censoring.
        event: 1 for an event, and 0 for a censored time.
        ridge: As in `LinearRegression`.

    >>> import tajax
    >>> data = {"t": [1, 2, 3, 4], "d": [1, 1, 1, 0], "x": [1, 0, 1, 0]}
    >>> round(tajax.plug_in(data, CoxRegression("~ x", time="t", event="d"))["x"], 4)
    0.9406
    """

    kind: ClassVar[str] = "cox"
    time: str
    event: str
    ridge: float = RIDGE

    def __post_init__(self) -> None:
        number_between("ridge", self.ridge, 0, np.inf)
        terms = self.model.terms
        if self.model.response or terms[0] or not any(term and term[0].has_coefficients for term in terms):
            raise TajaxError('Write the formula like "~ x + z", with some term, and with no response and no 0.')
        if len({*self._outcome} - {*self.model.covariates}) < 2:
            raise TajaxError("time and event must be different columns, and neither can be a term.")

    @property
    def model(self) -> Formula:
        return parse_formula(self.formula, needs_response=False, takes_strata=True)

    @property
    def _outcome(self) -> tuple[str, str]:
        return column_name(self.time, "time"), column_name(self.event, "event")

    def needs(self, available: Sequence[str]) -> Needs:
        return self.model.needs | Needs(numbers=self._outcome[:1], tied=self._outcome[:1], binary=self._outcome[1:])

    def with_columns(self, available: Sequence[str]) -> Functional:
        return super().with_columns(other_columns(available, self._outcome))

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        return cox(sample, *self._outcome, sample.terms(self.model), self.ridge, self.model.strata)
