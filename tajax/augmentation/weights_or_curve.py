"""The choice that `fit` and `reweight` share: weights on the plain draws, or the likelihood's curve."""

import dataclasses
import functools

from tajax.augmentation.priors import Prior
from tajax.results.along_curve import AlongCurve
from tajax.results.hidden_mass import hides_mass
from tajax.samplers.pareto import looks_unbounded
from tajax.samplers.pool import Pool

LEAST_PLAIN_SHARE = 1 / 6  # of the draws must be effective for "auto" to stay with plain ones


@dataclasses.dataclass(frozen=True)
class PlainWeights:
    """What a prior does to the proposal's plain draws."""

    prior: Prior | None
    pool: Pool | None  # None if the prior has no mass at any draw

    @functools.cached_property
    def hide_mass(self) -> bool:
        """Whether a part of the posterior lies where no weight shows it."""
        prior, pool = self.prior, self.pool
        if prior is None or prior.discrete:
            return False
        if pool is None:
            return any(marks.atoms or marks.peaks for _, marks in prior.landmarks)
        if len(prior.indices) > 1:
            return prior.has_a_spike(pool.theta)
        (index,) = prior.indices
        low, high = pool.bounds[index].tolist()
        return hides_mass(prior.on_a_line, pool.theta[index], (low, high), pool.weights)

    @property
    def suffice(self) -> bool:
        """Whether a few times as many plain draws will do."""
        if (pool := self.pool) is None or pool.effective < LEAST_PLAIN_SHARE * len(pool.weights):
            return False
        return not self.hide_mass and not looks_unbounded(pool.weights, pool.pareto_k)

    def yield_to(self, found: AlongCurve) -> bool:
        """Whether this posterior along the curve is the answer."""
        return self.hide_mass or not (self.suffice or found.is_poor)
