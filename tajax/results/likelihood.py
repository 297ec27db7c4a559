"""The effective likelihood q(θ | data) / q(θ) of one parameter. Every question about it is put to the same curve.

Weighted by 1/q, the proposal's draws have it as their density. The fit's own draws give the `near` curve. Tilted
draws, which are made only when something needs them, give the `far` one.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from tajax.density.curve import Axis, Curve, fit_curve
from tajax.density.quadrature import LinePrior
from tajax.engine.arrays import UNBOUNDED, Bounds
from tajax.engine.point_masses import point_masses
from tajax.errors import TajaxError
from tajax.results.along_curve import AlongCurve, Product
from tajax.results.hidden_mass import hides_mass
from tajax.results.weighted_draws import Tails, WeightedDraws, merged

_WIDE_KERNEL = 0.8  # in sds
_MOST_OF_THE_DRAWS, _MOST_OF_THE_KERNEL = 0.3, 0.45  # that one point mass may hold
_FEWEST_TO_CARRY = 200


def require_a_density(names: Sequence[str], draws: np.ndarray, purpose: str, at: np.ndarray | None = None) -> None:
    """Refuse point masses so heavy that a smooth curve, anywhere or `at` a point, would show only its own stiffness."""
    for index, (name, row) in enumerate(zip(names, draws, strict=True)):
        if not (masses := point_masses(row)).are_coarse:
            continue
        heaviest = np.argmax(masses.shares)
        value, share = masses.values[heaviest], masses.shares[heaviest]
        dominates = share > _MOST_OF_THE_DRAWS
        if not dominates and at is not None:
            logs = -(((row - at[index]) / (_WIDE_KERNEL * row.std())) ** 2) / 2
            dominates = np.average(row == value, weights=np.exp(logs - logs.max())) > _MOST_OF_THE_KERNEL
        if dominates:
            raise TajaxError(
                f"{purpose} needs a density, as the prior is continuous, but {name!r} has point masses: {share:.0%} of "
                f"the proposal's draws are exactly {value:.12g}. Fit again with a discrete prior, such as "
                '"DiscreteUniform(-2, 2)", in units that make its values whole numbers. Or ask for a probability.'
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """Of one continuous parameter. Any others keep their prior, and are averaged out."""

    index: int
    sets: tuple[WeightedDraws, ...]  # the proposal's plain draws, and any that the fit tilted towards its prior
    bounds: Bounds = UNBOUNDED
    independent: float = 1.0  # the share of the draws that count as such
    binomial: np.ndarray | None = None  # the arguments of an exact curve
    tails: Tails = dataclasses.field(default_factory=Tails)
    log_rest: Callable[[np.ndarray], np.ndarray] | None = None  # the other parameters' prior, at draws

    @functools.cached_property
    def is_lumpy(self) -> bool:
        """Whether the draws pile up on some values, as a quantile's do on the data."""
        plain = self.sets[0]
        return self.binomial is None and point_masses(plain.theta[self.index, plain.log_q < np.inf]).exist

    @functools.cached_property
    def axis(self) -> Axis:
        return Axis.of(self.sets[0].theta[self.index], UNBOUNDED if self.is_lumpy else self.bounds)

    @functools.cached_property
    def draws(self) -> WeightedDraws:
        return merged(self.sets, self.index, self.axis)

    @functools.cached_property
    def curve(self) -> Curve | None:
        """None if there are too few draws."""
        if self.binomial is not None:
            return Curve.binomial(*self.binomial)
        draws = self.draws
        with np.errstate(invalid="ignore"):
            logs = draws.log_weights - draws.log_q + (self.log_rest(draws.theta) if self.log_rest else 0)
        return fit_curve(draws.theta[self.index], logs, self.axis, self.independent, self.is_lumpy)

    def with_draws(self, more: WeightedDraws) -> "Likelihood":
        return dataclasses.replace(self, sets=(*self.sets, more), tails=Tails())

    def reach(self) -> WeightedDraws | None:
        """Draws far into both tails, if they are of use and can be had."""
        is_complete = self.binomial is not None and len(self.sets[0].theta) == 1
        return None if self.is_lumpy or is_complete else self.tails.along(self.index)

    @functools.cached_property
    def far(self) -> "Likelihood":
        more = self.reach()
        return self if more is None else self.with_draws(more)

    def outwards(self) -> Iterator[tuple["Likelihood", Curve]]:
        """This one and then the far one, for a caller that stops as soon as it has what it needs."""
        if self.curve is not None:
            yield self, self.curve
        if self.far is not self and self.far.curve is not None:
            yield self.far, self.far.curve

    def is_in_the_tail_of_q(self, values: np.ndarray) -> np.ndarray:
        """Beyond the draws at which q is known, and towards some at which it is not."""
        own, in_tail = self.draws.theta[self.index], self.draws.in_tail
        if not in_tail.any() or in_tail.all():
            return np.full(np.shape(values), bool(in_tail.any()))
        (low, high), (first, last) = ((each.min(), each.max()) for each in (own[~in_tail], own[in_tail]))
        return ((values < low) & (first < low)) | ((values > high) & (last > high))

    def is_needed_for(self, prior: LinePrior, weights: np.ndarray) -> bool:
        """Whether these weights on the plain draws would miss a part of the posterior."""
        return hides_mass(prior, self.sets[0].theta[self.index], self.bounds, weights)

    def times(self, prior: LinePrior) -> Product | None:
        return None if self.curve is None else Product.of(prior, self.curve)

    def under(self, prior: LinePrior, total: int) -> AlongCurve | None:
        """The posterior under this prior. None if it has no mass, or if the draws have no smooth curve."""
        if self.is_lumpy or self.log_rest is not None or len(self.sets[0].log_q) < _FEWEST_TO_CARRY:
            return None
        if (product := self.times(prior)) is None:
            return None
        found = None
        if product.may_serve(total) or self.far is self:
            found = AlongCurve.of(product, prior, self.draws, self.index, total, self.independent)
        return found if (found and found.serves) or self.far is self else self.far.under(prior, total) or found
