"""Resample and summarise the draws of several data sets on the device. Only a few numbers of each come back."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.augmentation.weights_or_curve import LEAST_PLAIN_SHARE
from tajax.batches.screening import Signs, doubts_q, flagged, signs_of
from tajax.batches.weighing import Chunk, Own, Weigher, has_ties
from tajax.engine import batching, random, runtime
from tajax.engine.arrays import Array
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.expressions.exact_arithmetic import COMPARISONS
from tajax.expressions.expression import Expression
from tajax.recipes.stage import Solution
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.highest_density import Grid, Region, sample_of
from tajax.samplers import importance, metropolis
from tajax.studies.plan import Plan

_CHAINS_MARGIN = 1.5  # a chain's effective draws are also judged by its autocorrelations, which are noisy


class Summary(NamedTuple):
    is_regular: Array  # if not, the rest means nothing
    effective: Array  # Kish's number of draws
    least_effective: Array  # over the parameters, once resampled; counted only where they may be few
    errors: Array  # of the judged parameters' means
    risks: Array
    probability: Array  # of the rule's condition
    sample: Array  # of the posterior


class Summarised(NamedTuple):
    places: np.ndarray  # of the data sets that no screen has flagged
    summary: Summary  # of those
    regions: list[Region]
    flagged: dict[int, tuple[np.ndarray, np.ndarray]]  # by place: θ before the pseudo-values, and after them


def comparisons(condition: Expression) -> Iterator[Expression]:
    if condition.operation in COMPARISONS:
        yield condition
    else:
        for operand in condition.operands:
            yield from comparisons(operand)


def _least_effective(resampled: Array, sources: Array) -> Array:
    """As `effective_draws` counts them. The copies of a draw err together, so each counts for all of them."""
    copies = jnp.zeros(len(sources), jnp.int32).at[sources].add(1, mode="drop").at[sources].get(mode="clip")
    copies = materialise(copies.astype(float))
    squares = (resampled - resampled.mean(axis=1, keepdims=True)) ** 2
    return len(sources) * jnp.minimum(
        jnp.min(squares.sum(axis=1) / jnp.sum(squares * copies, axis=1)), 1 / copies.mean()
    )


def _summarise(
    solved: Solution,
    own: Own,
    levels: Array,
    state: Array,
    weigher: Weigher,
    truths: Array,
    *,
    sampler: str,
    judged: tuple[int, ...],
    condition: Expression | None,
) -> tuple[tuple[Summary, Signs], Array, tuple[Array, Array]]:
    """Also returns the judged parameters' draws, and the proposal's. The `condition` names parameters by index."""
    weighed = weigher(solved, own)
    signs, weights = signs_of(weighed, weigher, own)
    real, theta, log_m, is_regular = weighed
    total = theta.shape[1]
    least_effective = signs.effective
    if log_m is not None and weights is not None:
        running = materialise(jnp.cumsum(weights))
        if sampler == "mh":
            sources = metropolis.sources(log_m, running, levels, state)
        else:
            sources = importance.sources(running, levels[0])
        theta = jnp.stack(materialise([row.at[sources].get(mode="clip") for row in materialise(list(theta))]))
        # A chain has at least one effective draw in twice the heaviest weight, which mostly spares us the count.
        is_plenty = total >= 2 * signs.heaviest * _CHAINS_MARGIN * FEWEST_EFFECTIVE
        least_effective = lax.cond(is_plenty, lambda *_: signs.effective, _least_effective, theta, sources)
    probability: Array = np.zeros(())
    if condition is not None:
        values = {str(index): row for index, row in enumerate(theta)}
        probability = jnp.mean(condition.evaluate(values, jnp) != 0, dtype=float)
        for side in (operand for each in comparisons(condition) for operand in each.operands):
            is_regular &= ~jnp.isnan(side.evaluate(values, jnp)).any()
    draws = theta[np.array(judged)]
    errors = materialise(draws - truths[:, None])
    bias, risks = errors.mean(axis=1), jnp.mean(errors * errors, axis=1)
    is_regular &= jnp.isfinite(risks).all()
    summary = Summary(is_regular, signs.effective, least_effective, bias, risks, probability, sample_of(theta))
    return (summary, signs), draws, (real, weighed.theta)


def _histograms(draws: Array, grids: tuple[Grid, ...], *, parts: tuple[tuple[int, ...], ...]) -> list[Array]:
    """Of each half of the draws, for each set of parameters."""
    is_second = jnp.arange(draws.shape[1], dtype=jnp.int32) >= -(-draws.shape[1] // 2)
    found = list[Array]()
    for grid, part in zip(grids, parts, strict=True):
        size = math.prod(grid.shape)
        cells = materialise(grid.cells(draws[np.array(part)], jnp) + size * is_second.astype(jnp.int32))
        found.append(jnp.zeros(2 * size, jnp.int32).at[cells].add(1, mode="clip").reshape(2, size))
    return found


_SUMMARISE = batching.over_datasets(Kernel(_summarise, compiles_quickly=False))
_HISTOGRAMS = batching.over_datasets(Kernel(_histograms, compiles_quickly=False))


def _randomness(sampler: str, seed: int, chains: int) -> tuple[np.ndarray, np.uint64]:
    if sampler == "mh":
        return metropolis.starting_levels(seed, chains), random.stream(seed, "accept")
    return np.array([importance.offset(seed)]), np.uint64(0)


def _is_plain(chunk: Chunk, summary: Summary, signs: Signs, sampler: str, total: int) -> np.ndarray:
    """For each member: whether a fit would only resample its draws, and doubt nothing but perhaps their number."""
    count = len(chunk.members)
    is_plain = ~flagged(chunk, signs) & np.asarray(summary.is_regular[:count])
    effective, least = summary.effective[:count], summary.least_effective[:count]
    is_few = least < FEWEST_EFFECTIVE
    if sampler == "mh" and chunk.stack.prior is not None:
        is_plain &= is_few | (least >= _CHAINS_MARGIN * FEWEST_EFFECTIVE)
    if sampler == "auto":
        # Between these shares a fit adds plain draws, of the same posterior. That matters only if it ends a warning.
        is_plain &= effective >= LEAST_PLAIN_SHARE * total
        is_plain &= ~is_few | (2 * effective >= total) | (total < FEWEST_EFFECTIVE)
    for place in np.flatnonzero(is_plain):
        is_plain[place] = not doubts_q(chunk.members[place], np.asarray(summary.sample[place]))
    return is_plain


def summarised(
    chunk: Chunk,
    seeds: list[int],
    judged: dict[int, float],
    parts: tuple[tuple[int, ...], ...],
    condition: Expression | None,
    plan: Plan,
) -> Summarised:
    """With regions for these `parts` of the `judged`. A member that is neither summarised nor flagged goes alone."""
    sampler, level, count = plan.sampler, plan.level, len(seeds)
    indices, truths = tuple(judged), np.array(list(judged.values()))
    arguments = chunk.solved, chunk.own, *chunk.filled([_randomness(sampler, seed, plan.chains) for seed in seeds])
    found, draws, unweighted = _SUMMARISE.on_device(
        arguments,
        chunk.weigher,
        truths,
        sampler="mh" if sampler == "mh" else "importance",
        judged=indices,
        condition=condition,
    )
    summary, signs = runtime.to_host(found)
    is_usable = (signs.is_sound & ~has_ties(signs.first))[:count]
    is_plain = is_usable & _is_plain(chunk, summary, signs, sampler, draws.shape[-1])
    (places,) = np.nonzero(is_plain)
    summary, others = batching.unstack(summary, places), {}
    if doubtful := np.flatnonzero(is_usable & ~is_plain).tolist():
        real, theta = runtime.to_host(unweighted)
        others = {place: (real[place].copy(), theta[place].copy()) for place in doubtful}
    if not len(places):
        return Summarised(places, summary, [], others)
    grids = tuple(Grid.around(summary.sample[:, [indices[j] for j in part]], level) for part in parts)
    nearest = np.minimum(np.searchsorted(places, np.arange(len(draws))), len(places) - 1)
    counts = _HISTOGRAMS((draws, batching.unstack(grids, nearest)), parts=parts)
    each = zip(grids, counts, parts, strict=True)
    regions = [grid.regions(own[places], truths[list(part)], level) for grid, own, part in each]
    return Summarised(places, summary, regions, others)
