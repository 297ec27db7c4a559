"""Treatment effects by weighting or matching on the propensity, with no model of the outcome."""

import dataclasses
from typing import ClassVar

from tajax.errors import number_between
from tajax.functionals.causal import CLIP, Causal
from tajax.functionals.interface import RIDGE
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue, where
from tajax.stages.average import average
from tajax.stages.logistic import propensity
from tajax.stages.matching import matched


@dataclasses.dataclass(frozen=True)
class WeightedEffect(Causal):
    """`ate` by inverse probability weighting, with each arm's weights scaled to add up to 1 (Hájek's estimator).

    Args:
        outcome: The outcome's column.
        treatment: The formula for the propensity, with the 0/1 treatment on its left.
        ridge: The penalty on its whitened coefficients.
        clip: The propensity is kept within [clip, 1 − clip].

    >>> import tajax
    >>> data = {"a": [0, 0, 1, 1], "y": [1, 3, 6, 8]}
    >>> round(tajax.plug_in(data, WeightedEffect(outcome="y", treatment="a ~ 1"))["ate"], 6)
    5.0
    """

    kind: ClassVar[str] = "ipw"
    outcome_is_a_formula: ClassVar[bool] = False
    treatment: str
    ridge: float = RIDGE
    clip: float = CLIP

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        a = sample.indicator(self.arm, "treatment")
        y = sample.column(self.outcome_model.left)
        weight = propensity(sample, a, sample.terms(self.propensity_model), self.ridge, self.clip).inverse
        treated = sample.among(a, "treated")
        untreated = sample.among(~a, "untreated")
        return {"ate": average(treated, y, weight=weight) - average(untreated, y, weight=weight)}


@dataclasses.dataclass(frozen=True)
class MatchedEffect(Causal):
    """`ate` by kernel matching on the propensity (Heckman, Ichimura and Todd, 1998).

    Nearest neighbours would not do: they depend on which atoms there are, and not on their weights, so they are
    no smooth functional of F. The bootstrap fails for them too (Abadie and Imbens, 2008).

    Args:
        outcome: The outcome's column.
        treatment: The formula for the propensity, with the 0/1 treatment on its left.
        bandwidth: The sd of the Gaussian kernel, on the scale of the propensity. By default 0.16/∛n, and at least
            0.005. With a narrower one, few rows are matched as by nearest neighbours, and intervals are too short.
        ridge: The penalty on the propensity's whitened coefficients.

    >>> import tajax
    >>> data = {"a": [0, 0, 1, 1], "y": [1, 3, 6, 8]}
    >>> round(tajax.plug_in(data, MatchedEffect(outcome="y", treatment="a ~ 1"))["ate"], 6)
    5.0
    """

    kind: ClassVar[str] = "matched"
    outcome_is_a_formula: ClassVar[bool] = False
    treatment: str
    bandwidth: float | None = None
    ridge: float = RIDGE

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            number_between("bandwidth", self.bandwidth, 0.002, 1)
        super().__post_init__()

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        a = sample.indicator(self.arm, "treatment")
        y = sample.column(self.outcome_model.left)
        # Nothing is weighted, so the clip is only the limit of good overlap.
        score = propensity(sample, a, sample.terms(self.propensity_model), self.ridge, CLIP, weighted=[]).probability
        bandwidth = float(self.bandwidth or max(round(0.16 * sample.reference.observations ** (-1 / 3), 3), 0.005))
        sample.record(lambda: {"bandwidth": bandwidth})
        gap = y - matched(sample, y, a, score, bandwidth)
        return {"ate": average(sample, where(a, gap, -gap))}
