"""Treatment effects beside the doubly robust average one."""

import dataclasses
from typing import Any, ClassVar

from tajax.data.formula import Formula, parse_formula
from tajax.data.table import Table
from tajax.errors import number_between
from tajax.functionals.causal import CLIP, TwoArms
from tajax.functionals.interface import column_name
from tajax.functionals.propensity_weighting import MatchedEstimator, TreatedEstimator, WeightedEstimator
from tajax.functionals.regression import RIDGE


@dataclasses.dataclass(frozen=True)
class EffectOnTheTreated(TwoArms):
    """`att`, the doubly robust effect among the treated. The arguments are those of `AverageTreatmentEffect`.

    It is E[a·r − (1 − a)·r·π(x)/(1 − π(x))] / E[a], where r is y less its regression among the untreated.

    >>> import tajax
    >>> data = {"a": [0, 0, 1, 1], "y": [1, 3, 6, 8]}
    >>> round(tajax.plug_in(data, EffectOnTheTreated(outcome="y ~ 1", treatment="a ~ 1"))["att"], 6)
    5.0
    """

    kind: ClassVar[str] = "att"
    parameter: ClassVar[str] = "att"
    estimator: ClassVar[Any] = TreatedEstimator
    weighted_arms: ClassVar[tuple[int, ...]] = (0,)
    outcome: str
    treatment: str
    ridge: float = RIDGE
    clip: float = CLIP


class _WithoutOutcomeModel(TwoArms):
    @property
    def _outcome(self) -> Formula:
        return parse_formula(f"`{column_name(self.outcome, 'outcome')}` ~ 1", "outcome")

    @property
    def explaining(self) -> Formula:
        return self._propensity


@dataclasses.dataclass(frozen=True)
class WeightedEffect(_WithoutOutcomeModel):
    """`ate` by inverse probability weighting, with each arm's weights scaled to add up to 1.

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
    estimator: ClassVar[Any] = WeightedEstimator
    outcome: str
    treatment: str
    ridge: float = RIDGE
    clip: float = CLIP


@dataclasses.dataclass(frozen=True)
class MatchedEffect(_WithoutOutcomeModel):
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
    clip: ClassVar[float] = CLIP  # type: ignore[misc]  # nothing is clipped; it is the limit of good overlap
    weighted_arms: ClassVar[tuple[int, ...]] = ()
    estimator: ClassVar[Any] = MatchedEstimator
    outcome: str
    treatment: str
    bandwidth: float | None = None
    ridge: float = RIDGE

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            number_between("bandwidth", self.bandwidth, 0.002, 1)
        super().__post_init__()

    def bind(self, table: Table, reference: Table) -> Any:
        bandwidth = self.bandwidth or max(round(0.16 * reference.observations ** (-1 / 3), 3), 0.005)
        estimator: Any = super().bind(table, reference)
        return dataclasses.replace(estimator, bandwidth=float(bandwidth))

    def facts(self, table: Table, estimator: Any) -> dict[str, Any]:
        return super().facts(table, estimator) | {"bandwidth": estimator.bandwidth}
