"""Resample and summarise the draws of several data sets on the device. Only a few numbers of each come back."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tajax.batches.weighing import Chunk, Own, Weigher, has_ties
from tajax.engine import batching, random, runtime
from tajax.engine.arrays import Array
from tajax.engine.fusion import materialise
from tajax.engine.kernel import Kernel
from tajax.expressions.exact_arithmetic import COMPARISONS
from tajax.expressions.expression import Expression
from tajax.recipes.stage import Solution
from tajax.results.highest_density import SAMPLE, Grid, Region, sample_of
from tajax.samplers import importance, metropolis
from tajax.samplers.pareto import HEAVIEST_HARMLESS


class Summary(NamedTuple):
    is_regular: Array  # if not, the rest means nothing
    effective: Array  # draws
    errors: Array  # of the judged parameters' means
    risks: Array
    probability: Array  # of the rule's condition
    sample: Array  # of the posterior
    first: Array  # of the draws, before any resampling


def comparisons(condition: Expression) -> Iterator[Expression]:
    if condition.operation in COMPARISONS:
        yield condition
    else:
        for operand in condition.operands:
            yield from comparisons(operand)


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
) -> tuple[Summary, Array]:
    """Also returns the judged parameters' draws. The `condition` names parameters by their indices."""
    _, theta, log_m, is_regular = weigher(solved, own)
    total, first = theta.shape[1], theta[:, :SAMPLE]
    effective: Array = np.asarray(float(total))
    if log_m is not None:
        weights = materialise(jnp.exp(log_m - log_m.max()))
        running = materialise(jnp.cumsum(weights))
        effective = running[-1] ** 2 / (weights @ weights)
        is_regular &= total <= HEAVIEST_HARMLESS * running[-1]
        if sampler == "auto":  # which would draw more
            is_regular &= 2 * effective >= total
        if sampler == "mh":
            sources = metropolis.sources(log_m, running, levels, state)
        else:
            sources = importance.sources(running, levels[0])
        theta = jnp.stack(materialise([row.at[sources].get(mode="clip") for row in materialise(list(theta))]))
    probability: Array = np.zeros(())
    if condition is not None:
        values = {str(index): row for index, row in enumerate(theta)}
        probability = jnp.mean(condition.evaluate(values, jnp) != 0, dtype=float)
        for side in (operand for each in comparisons(condition) for operand in each.operands):
            is_regular &= ~jnp.isnan(side.evaluate(values, jnp)).any()
    draws = theta[np.array(judged)]
    errors = materialise(draws - truths[:, None])
    bias, risks = errors.mean(axis=1), jnp.mean(errors * errors, axis=1)
    return Summary(
        is_regular & jnp.isfinite(risks).all(), effective, bias, risks, probability, sample_of(theta), first
    ), draws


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


def summarised(
    chunk: Chunk,
    seeds: list[int],
    judged: dict[int, float],
    parts: tuple[tuple[int, ...], ...],
    condition: Expression | None,
    sampler: str,
    chains: int,
    level: float,
) -> tuple[np.ndarray, Summary, list[Region]]:
    """The places of the regular data sets, their summaries, and their regions for these `parts` of the `judged`."""
    indices, truths = tuple(judged), np.array(list(judged.values()))
    arguments = chunk.solved, chunk.own, *chunk.filled([_randomness(sampler, seed, chains) for seed in seeds])
    summary, draws = _SUMMARISE.on_device(
        arguments, chunk.weigher, truths, sampler=sampler, judged=indices, condition=condition
    )
    summary = runtime.to_host(summary)
    (places,) = np.nonzero((summary.is_regular & ~has_ties(summary.first))[: len(seeds)])
    summary = batching.unstack(summary, places)
    if not len(places):
        return places, summary, []
    grids = tuple(Grid.around(summary.sample[:, [indices[j] for j in part]], level) for part in parts)
    nearest = np.minimum(np.searchsorted(places, np.arange(len(draws))), len(places) - 1)
    counts = _HISTOGRAMS((draws, batching.unstack(grids, nearest)), parts=parts)
    found = zip(grids, counts, parts, strict=True)
    return places, summary, [grid.regions(own[places], truths[list(part)], level) for grid, own, part in found]
