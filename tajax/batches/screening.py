"""Find, as arrays, the data sets of a batch of which the checks in `methods/checks.py` might have something to say.

A screen words no message and errs towards flagging. What it flags goes through those checks themselves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tajax.augmentation.priors import Prior
from tajax.augmentation.weighting import PriorRatio
from tajax.batches.binding import Member
from tajax.batches.weighing import Chunk, Own, Weighed, Weigher
from tajax.engine.arrays import Array
from tajax.engine.fusion import materialise
from tajax.errors import collecting_warnings
from tajax.recipes.arithmetic_checks import may_go_wrong
from tajax.results.certainty import may_be_certain, warn_of_certainty
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.hidden_mass import FAR, HARMLESS_ODDS, HEAVY, log_heavy_tails
from tajax.samplers.pareto import HEAVIEST_HARMLESS

_FAR_SCORES = np.geomspace(FAR, 42, 2**11)  # in sds
_NARROW_COMPONENT = 0.05  # of the draws' range; wider than any that counts as a spike
_GLANCE = 2**10  # draws


class Signs(NamedTuple):
    """What the screens need to know of one data set's draws."""

    is_sound: Array
    first: Array  # of the draws, before any resampling
    lowest: Array  # of each quantity that the checks of arithmetic watch
    highest: Array
    effective: Array  # Kish's number of draws
    heaviest: Array  # times the mean weight
    may_miss_a_mode: Array


def _may_miss_a_mode(draws: Array, weights: Array, top: Array, weigher: Weigher, own: Own) -> Array:
    """Whether `FarMass` might find that the prior matters far from the draws, with room for its other scale."""
    m = own.m or weigher.m
    assert isinstance(m, PriorRatio)
    centre, spread = draws.mean(), draws.std()
    sides = np.array([[-1.0], [1.0]])
    points = centre + spread * sides * _FAR_SCORES
    log_p = m.prior.log_density(points.reshape(1, -1)).reshape(2, -1)
    ends = jnp.clip(centre + spread * FAR * sides.T, draws.min(), draws.max())
    log_m = log_p - m.q.log_density(ends)[:, None] - top - jnp.log(weights.mean())
    counts = (log_m > np.log(HEAVY / 2)) & (points > m.bounds[0, 0]) & (points < m.bounds[0, 1])
    odds = jnp.where(counts, jnp.exp(log_m + log_heavy_tails(_FAR_SCORES)), 0) @ np.gradient(_FAR_SCORES)
    return ~(odds.sum() < HARMLESS_ODDS / 2)


def signs_of(weighed: Weighed, weigher: Weigher, own: Own) -> tuple[Signs, Array | None]:
    """In a kernel. Also gives the weights, if there is a prior."""
    real, theta, log_m, is_sound = weighed
    total = theta.shape[1]
    named = {str(index): row for index, row in enumerate(real)}
    watched = [each.evaluate(named, jnp) for each in weigher.watched]
    lowest, highest = jnp.array([each.min() for each in watched]), jnp.array([each.max() for each in watched])
    signs = Signs(is_sound, theta[:, :_GLANCE], lowest, highest, jnp.asarray(float(total)), jnp.ones(()), jnp.bool(0))
    if log_m is None:
        return signs, None
    top = log_m.max()
    weights = materialise(jnp.exp(log_m - top))
    signs = signs._replace(effective=weights.sum() ** 2 / (weights @ weights), heaviest=1 / weights.mean())
    if len(weigher.indices) == 1 and total >= FEWEST_EFFECTIVE:
        signs = signs._replace(may_miss_a_mode=_may_miss_a_mode(theta[weigher.indices[0]], weights, top, weigher, own))
    return signs, weights


def _has_a_sharp_peak(prior: Prior, draws: np.ndarray) -> np.ndarray:
    """Beside these draws (data sets, parameters, ·). Under a prior on several, a far peak counts sooner."""
    flags = np.zeros(len(draws), bool)
    for index, marks in prior.landmarks:
        own = draws[:, index]
        for centre, scale in marks.peaks:
            flags |= scale < _NARROW_COMPONENT * np.ptp(own, axis=1)
            if len(prior.indices) > 1:
                sds = own.std(axis=1)
                flags |= (scale < 1.5 * sds) & (np.abs(centre - own.mean(axis=1)) > FAR / 2 * sds)
    return flags


def flagged(chunk: Chunk, signs: Signs) -> np.ndarray:
    """For each of the chunk's members. The resampled draws are screened apart, for their number and by `doubts_q`."""
    count, estimator, prior = len(chunk.members), chunk.stack.estimator, chunk.stack.prior
    signs = Signs(*(np.asarray(part)[:count] for part in signs))
    flags = np.array([bool(member.warnings) for member in chunk.members]) | ~signs.is_sound
    flags |= may_go_wrong(estimator, np.asarray(signs.lowest), np.asarray(signs.highest))
    flags |= (signs.heaviest > HEAVIEST_HARMLESS) | signs.may_miss_a_mode
    if chunk.scaled is not None:
        flags |= chunk.scaled.is_dominated[:, list(prior.indices) if prior else slice(None)].any(axis=1)
    (places,) = np.nonzero(~flags)
    first = np.asarray(signs.first)[places]
    if prior is not None:
        flags[places] |= _has_a_sharp_peak(prior, first)
    for place in places[may_be_certain(first)]:
        table = chunk.members[place].table
        with collecting_warnings(quiet=True) as messages:
            warn_of_certainty(
                estimator.names, np.asarray(signs.first[place]), table.columns.values(), table.observations
            )
        flags[place] |= bool(messages)
    return flags


def doubts_q(member: Member, sample: np.ndarray) -> bool:
    """Whether q is in doubt where this sample (parameters, ·) of the member's posterior lies."""
    if member.weighting is None:
        return False
    with collecting_warnings(quiet=True) as messages:
        try:
            member.weighting.judged(sample).report(member.table)
        except (ValueError, ArithmeticError):
            return True
    return bool(messages)
