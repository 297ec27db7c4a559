"""From a stack's estimates to draws of θ under the proposal, and their weights m."""

import collections
import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tajax.augmentation.weighting import PriorRatio
from tajax.batches import solving
from tajax.batches.binding import Analysis, Member, Stack, stacks_of
from tajax.data.table import Table
from tajax.density.interface import Density
from tajax.engine import batching, random, runtime
from tajax.engine.arrays import Array, PyTree
from tajax.engine.fusion import materialise
from tajax.engine.runtime import pytree, static
from tajax.engine.status import Status
from tajax.expressions.expression import Expression
from tajax.proposals.pseudo_values.base import NormalPseudoValues
from tajax.proposals.pseudo_values.identities import Identities
from tajax.proposals.pseudo_values.probes import Changes
from tajax.proposals.pseudo_values.rule import CONCENTRATION
from tajax.proposals.pseudo_values.scaled import Scaled, are_tied, induced_density
from tajax.recipes.arithmetic_checks import watched
from tajax.recipes.recipe import Report
from tajax.recipes.stage import Solution

_BLOCK = 2**11  # draws, whose temporaries stay in the cache
_SEARCHED_FOR_TIES = 2**10


class Own(NamedTuple):
    """What one data set brings to the `Weigher`."""

    law: NormalPseudoValues | None  # None if its draws need no pseudo-values
    m: Density | None  # None if all share one, or there is no prior
    units: Array
    state: Array


class Weighed(NamedTuple):
    real: Array  # θ before any pseudo-values
    theta: Array
    log_m: Array | None
    is_sound: Array  # whether every draw has a value and a weight, and some weigh more than 0


@pytree
class Weigher:
    """What the data sets have in common."""

    report: Report
    identities: Identities
    m: Density | None
    indices: tuple[int, ...] = static()  # of the prior's parameters
    shown: int = static()  # how many parameters there are; the report goes on to any parts that tie them
    concentration: float = static()
    watched: tuple[Expression, ...] = static()  # by the checks of arithmetic

    def __call__(self, solved: Solution, own: Own) -> Weighed:
        def of_block(estimates: Array, numbers: Array) -> tuple[Array, Array, Array | None]:
            theta = real = materialise(self.report.theta(estimates, jnp))
            if own.law is not None:
                states = materialise(random.word(own.state, numbers))
                theta = materialise(own.law.drawn_in_a_kernel(real, self.concentration, own.units, states))
                if self.identities.formulas:
                    restored, is_valid = self.identities.restored_with(jnp, theta, own.law, self.indices, own.units)
                    theta = materialise(jnp.where(materialise(is_valid), restored, real))
            m = own.m or self.m
            log_m = None if m is None else m.log_density(theta[np.array(self.indices)])
            return real[: self.shown], theta[: self.shown], log_m

        real, theta, log_m = batching.over_blocks(of_block, solved.values, _BLOCK)
        is_sound = jnp.all(solved.status == Status.OK.value) & jnp.isfinite(real).all() & jnp.isfinite(theta).all()
        return Weighed(real, theta, log_m, is_sound if log_m is None else is_sound & jnp.isfinite(log_m.max()))


@dataclasses.dataclass(frozen=True)
class Chunk:
    """The data sets of one call of a kernel. In its arguments, the last one fills up the rest."""

    stack: Stack
    members: list[Member]
    scaled: Scaled | None
    weigher: Weigher
    solved: Solution  # on the device
    own: Own

    def filled(self, values: list[PyTree]) -> PyTree:
        """One for each member, as a further argument."""
        return batching.stack(values, len(self.own.units))


def has_ties(draws: np.ndarray) -> np.ndarray:
    """For (data sets, parameters, ·). Independent draws hardly ever meet, unless on a point mass."""
    ordered = np.sort(draws[..., :_SEARCHED_FOR_TIES])
    return np.asarray(np.any(ordered[..., 2:] == ordered[..., :-2], axis=(1, 2)))


def _probed_alike(table: Table) -> Hashable:
    """Equal for tables whose probes change the weights alike."""
    if (layout := table.layout) is None:
        return len(table) if table.counts is None else id(table)
    return (
        len(layout) if not layout.is_survey and table.design and table.design["clusters"] == len(layout) else id(table)
    )


def _scaled(stack: Stack, indices: tuple[int, ...]) -> tuple[Stack, Scaled] | None:
    """The default's base for each data set, but for those with a parameter that is on a bound, still or tied."""
    alike, found, kept = collections.defaultdict(list), [], []
    for place, member in enumerate(stack.members):
        alike[_probed_alike(member.table)].append(place)
    for places in map(np.array, alike.values()):
        table = stack.members[places[0]].table
        changes = Changes.of(table, len(stack.bounds))
        theta = solving.under(stack, places, changes.factors(slice(None)))
        if np.any(is_inside := np.all((theta[..., 0] > stack.bounds[:, 0]) & (theta[..., 0] < stack.bounds[:, 1]), 1)):
            found.append(Scaled.to(changes.probes(theta[is_inside]), stack.bounds, table))
            kept.append(places[is_inside])
    if not found:
        return None
    scaled = batching.joined(found)
    is_regular = scaled.law.root.any(axis=-1).all(axis=-1)
    (regular,) = np.nonzero(is_regular & ~are_tied(scaled.law, indices) if len(indices) > 1 else is_regular)
    return (stack.take(np.concatenate(kept)[regular]), batching.unstack(scaled, regular)) if len(regular) else None


def _own_m(
    analysis: Analysis, stack: Stack, scaled: Scaled | None, concentration: float, units: np.ndarray
) -> Density | None:
    if (prior := stack.prior) is None or analysis.q is not None:
        return None
    if scaled is None:
        return batching.stack([member.weighting and member.weighting.m for member in stack.members], len(units))
    q = induced_density(scaled.law, prior.indices, concentration, scaled.estimate, units)
    common = prior.density, stack.bounds[list(prior.indices)]
    density, bounds = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(units), *np.shape(leaf))), common)
    return PriorRatio(density, q.floored(), bounds)


def chunks(
    analysis: Analysis, tables: Mapping[int, Table], seeds: Mapping[int, int], total: int, size: int
) -> Iterator[Chunk]:
    """Make `total` draws for each of the tables that is regular, `size` tables at a time."""
    concentration = float((analysis.proposal and analysis.proposal.concentration) or CONCENTRATION)
    for stack in stacks_of(analysis, tables):
        scaled = None
        first = stack.members[0]
        indices = stack.prior.indices if stack.prior else ()
        if analysis.proposal is not None and first.model is None:
            if (found := _scaled(stack, indices)) is None:
                continue
            stack, scaled = found
        shared_m = first.weighting.m if first.weighting and analysis.q else None
        estimator = stack.estimator
        drawn = estimator if scaled is None else estimator.with_parts
        identities, shown = Identities.of(drawn, stack.bounds), len(estimator.names)
        weigher = runtime.to_device(
            Weigher(drawn.report, identities, shared_m, indices, shown, concentration, watched(estimator))
        )
        units = np.array([member.table.unit_count for member in stack.members], float)
        states, noise = (
            np.array([random.stream(seeds[member.key], purpose) for member in stack.members])
            for purpose in ("posterior", "pseudo-values")
        )
        own = Own(scaled and scaled.law, _own_m(analysis, stack, scaled, concentration, units), units, noise)
        for places, solved in solving.drawn(stack, states, total, size):
            members = [stack.members[j] for j in places]
            filled = batching.take_padded(own, places, size)
            yield Chunk(stack, members, batching.unstack(scaled, places), weigher, solved, filled)
