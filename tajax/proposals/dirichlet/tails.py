"""Tilt draws towards what needs them: a prior that the plain draws cannot serve, or a question about the tails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tajax.augmentation.weighting import Weighting
from tajax.draws.request import Request
from tajax.engine.random import host_generator
from tajax.errors import warn
from tajax.proposals.dirichlet.ladder import Ladder, Rungs
from tajax.proposals.dirichlet.tempering import warn_of_disagreement
from tajax.results.along_curve import AlongCurve, Product
from tajax.results.likelihood import Likelihood
from tajax.results.weighted_draws import WeightedDraws, cells_of
from tajax.samplers.pool import Chains, Pool, effective_draws, systematic_counts

_DEEPEST = -55.0  # the log probability of a cell that is worth more draws: about 10 sds out
_MOST_FAR_DRAWS = 2**15
_GROWTH = 1, 3, 8  # the first is enough as a rule, but a base's coins and picked rows cannot be tilted


def _pilot_size(request: Request) -> int:
    return int(np.clip(request.total // 128, 64, 384))


def _spread(theta: np.ndarray) -> float:
    return float(np.ptp(np.quantile(theta[: 2**12], [0.16, 0.84])) / 2)


def far_draws(ladder: Ladder, likelihood: Likelihood, request: Request) -> tuple[np.ndarray, np.ndarray] | None:
    """θ and its log weights, spread evenly over both tails."""
    if not ladder.find_influences(_spread(likelihood.sets[0].theta[ladder.index])):
        return None
    rungs = ladder.pilot((-1, 1), _pilot_size(request))
    places = likelihood.axis(rungs.theta[ladder.index])
    weights = np.exp(np.maximum(ladder.log_weights(rungs), -600))
    cells = cells_of(places, 0.25)
    totals = np.bincount(cells, weights)[cells]
    target = np.where((totals > np.exp(_DEEPEST)) & np.isfinite(places), weights / totals, 0)
    # Where the tails are heavy there are many cells, and the nearer ones matter more.
    target /= 1 + (np.nan_to_num(places, posinf=0, neginf=0) / 6) ** 2
    rungs = ladder.towards(rungs, target, min(request.total * 3 // 4, _MOST_FAR_DRAWS))
    return rungs.theta, ladder.log_weights(rungs)


class Followed(NamedTuple):
    found: AlongCurve
    weighting: Weighting
    values: np.ndarray  # all draws, plain and tilted, to which the sources of `found` point
    tilted: WeightedDraws | None
    failed_share: float = 0.0  # of the tilted draws


def follow_the_prior(
    values: np.ndarray,
    named: int,
    weighting: Weighting,
    binomial: np.ndarray | None,
    ladder: Callable[[int], Ladder],
    request: Request,
) -> Followed | None:
    """The posterior along the curve, under a prior on one parameter. None if that has no smooth curve.

    `values` are plain draws, of which the first `named` rows are parameters.
    """
    assert weighting.prior is not None
    (index,) = weighting.indices
    prior = weighting.prior.on_a_line
    size = len(weighting.model.estimator.names)
    plain = weighting.likelihood(index, values[:named], binomial)

    def with_rungs(rungs: Rungs) -> Likelihood:
        return plain.with_draws(weighting.weighted(rungs.theta[:named], tilts.log_weights(rungs)))

    def followed(rungs: Rungs | None) -> Followed | None:
        """With a q that is good enough where the posterior lies."""
        nonlocal weighting, plain
        while found := (likelihood := plain if rungs is None else with_rungs(rungs)).under(prior, request.total):
            picked = np.searchsorted(np.cumsum(found.weights), (np.arange(2**12) + 0.5) / 2**12)
            earlier = weighting
            weighting = weighting.refined(found.theta[:size, picked])
            if weighting.q is not earlier.q:
                plain = weighting.likelihood(index, values[:named], binomial)
            elif rungs is None:
                return Followed(found, weighting, values, None)
            else:
                failed = float(1 - len(rungs.leans) / rungs.counts.sum())
                return Followed(found, weighting, np.hstack([values, rungs.theta]), likelihood.sets[-1], failed)
        return None

    if plain.is_lumpy or (product := plain.times(prior)) is None:
        return None
    if product.may_serve(request.total) and ((first := followed(None)) is None or first.found.serves):
        return first
    if not (tilts := ladder(index)).find_influences(_spread(values[index])):
        return followed(None)
    places = plain.axis(product.pieces.middles)
    sides = [side for side in (-1, 1) if product.masses[side * places > 2].sum() > 1e-3]
    rungs = tilts.pilot(sides or [1 if product.masses[places > 0].sum() > 0.5 else -1], _pilot_size(request))
    likelihood, last = with_rungs(rungs), None
    for growth in _GROWTH:
        product = likelihood.times(prior) or product
        rungs = tilts.towards(rungs, _as_the_posterior(product, likelihood), growth * request.total)
        last = followed(rungs)
        if last is None or last.found.own_effective < request.total / 200:  # more would not be enough
            break
        if last.found.own_effective > request.total / 8 and last.found.effective > request.total / 20:
            break
        likelihood = with_rungs(rungs)
    return last


def _as_the_posterior(product: Product, likelihood: Likelihood) -> np.ndarray:
    """Weights under which the tilted draws are spread as the posterior is, or as near to it as they reach."""
    tilted = likelihood.sets[-1]
    cells = cells_of(likelihood.axis(tilted.theta[likelihood.index]), 0.25)
    wanted = cells_of(likelihood.axis(product.pieces.middles), 0.25)
    occupied = np.unique(cells)
    nearest = occupied[np.searchsorted((occupied[1:] + occupied[:-1]) / 2, wanted)]
    weights = np.exp(np.maximum(tilted.log_weights, -600))
    return weights / np.bincount(cells, weights)[cells] * np.bincount(nearest, product.masses, cells.max() + 1)[cells]


def warn_of_doubts(found: AlongCurve, plain: Pool, chains: Chains, names: tuple[str, ...], index: int) -> None:
    """Of a posterior along the curve. `plain` holds the proposal's draws, with even weights."""
    warn_of_disagreement(plain, chains, names, [index])
    if found.rests_on_the_continuation:
        beyond = found.product.beyond
        low, high = found.product.curve.range
        warn(
            f"The likelihood of {names[index]!r} is known from {low:.4g} to {high:.4g}, and {beyond:.0%} of the "
            "posterior lies beyond that, where it is only continued in a straight line. Check the prior and its units."
        )


def warn_of_failed_tilts(followed: Followed) -> None:
    if followed.failed_share > 0.01:
        warn(
            f"The functional had no value in {followed.failed_share:.1%} of the draws that were tilted towards the "
            "prior, which were left out. Make it defined for every distribution."
        )


def as_chains(found: AlongCurve, index: int, request: Request) -> Chains:
    """Equally weighted draws. They are shuffled first, as tilted ones come rung by rung; copies stay side by side."""
    generator = host_generator(request.seed, "curve")
    counts = systematic_counts(found.weights, request.total, generator)
    order = generator.permutation(np.flatnonzero(counts))
    picked = np.repeat(order, counts[order]).reshape(request.chains, -1)
    theta = np.take(found.theta, picked, axis=1)
    sources = found.sources[picked]

    def effective() -> np.ndarray:
        sizes = np.minimum(effective_draws(found.theta, counts), found.effective)
        sizes[index] = found.own_effective
        return sizes

    return Chains(theta, effective, find_sources=lambda: sources)
