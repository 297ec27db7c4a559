"""The chances that a treated atom beats a control, and loses to one, over outcomes in their order of priority."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array, Carry, Index
from tajax.engine.atoms import Atoms, Measure, Rows
from tajax.engine.fusion import joined, materialise, stacked
from tajax.engine.padding import pad, power_of_two_from
from tajax.engine.runtime import on_cpu, pytree, static
from tajax.errors import TajaxError
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, Reads, Solution, Stage
from tajax.recipes.values import DrawValue, RowValue
from tajax.stages.chains import Chains, wins_and_losses

_DEPTH = 32  # the steps of a stretch, whose running total is unrolled
_STRETCHES, _STRETCHES_ON_A_GPU = 32, 512  # in a tile
_FEWEST_STRETCHES = 512  # with the padding, so that small data sets share a kernel


def _steps(chains: Chains) -> np.ndarray:
    """(3, steps): a loser, the winner after it, and whether a chain starts. Rows count from 1, and 0 is none."""
    is_winner = chains.is_winner
    step = np.cumsum(~is_winner | np.roll(is_winner, 1)) - 1  # a chain starts with a loser, and ends with a winner
    steps = np.zeros((3, -(-(step.max(initial=-1) + 1) // _DEPTH) * _DEPTH), np.int32)
    steps[is_winner.astype(np.intp), step], steps[2, step[chains.is_first]] = chains.rows + 1, 1
    return steps


@pytree
class Sweep:
    """Chains cut into stretches, which are swept side by side, and those into tiles that fit the cache."""

    # (tiles, 4, depth, stretches): the losers, the winners, the losers of the chain that is open at a stretch's end,
    # and the winners of the one that is open at its start. XLA fuses a look-up only if it is used once.
    rows: Array
    goes_on: Array  # (tiles, depth, stretches): 0 where a chain starts
    reach: Array  # (tiles, stretches + 1, 1 + stretches): which earlier totals run on into each, and into the next tile
    tallies: Array  # (tiles, 2, stretches): whether it counts for the wins, or for the losses
    tiles: Index  # without the padding

    @classmethod
    def of(cls, sides: Sequence[Sequence[Chains]]) -> "Sweep":
        """From the chains of the wins, and those of the losses."""
        steps = [np.hstack([*map(_steps, side)]) for side in sides]
        counts = [each.shape[1] // _DEPTH for each in steps]
        width = _STRETCHES if on_cpu() else _STRETCHES_ON_A_GPU
        used = max(-(-sum(counts) // width), 1)
        tiles = max(int(power_of_two_from(used)), _FEWEST_STRETCHES // width)
        whole = pad(np.hstack(steps), 3, tiles * width * _DEPTH)
        losers, winners, starts = whole.reshape(3, tiles, width, _DEPTH).swapaxes(2, 3)
        chain = np.cumsum(starts, axis=1)
        rows = np.stack([losers, winners, losers * (chain == chain[:, -1:]), winners * (chain == 0)], axis=1)
        started = np.pad(np.cumsum(chain[:, -1], axis=1), ((0, 0), (1, 0)))
        reach = np.tril(started[:, :, None] == started[:, None])
        tallies = pad(np.repeat(np.eye(2), counts, axis=1), 2, tiles * width).reshape(2, tiles, width).swapaxes(0, 1)
        goes_on, reach, tallies = (np.ascontiguousarray(x, np.float32) for x in (1 - starts, reach, tallies))
        return cls(np.ascontiguousarray(rows), goes_on, reach, tallies, np.int64(used))

    def __call__(self, weights: Array) -> Array:
        """The weights (2, draws) of the pairs won and lost."""
        table = jnp.asarray(materialise(jnp.pad(materialise(weights), ((1, 0), (0, 0)))))

        def of(rows: Array) -> Array:
            return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

        def with_tile(tile: Index, carried: Carry) -> Carry:
            sums, open_total = carried
            (losers, winners, last, first), goes_on, reach, tallies = materialise(
                [jnp.asarray(x)[tile] for x in (self.rows, self.goes_on, self.reach, self.tallies)]
            )
            running = pairs = jnp.zeros((), table.dtype)
            for step in range(_DEPTH):
                running = running * goes_on[step, :, None] + of(losers[step])
                pairs = pairs + running * of(winners[step])
            left, waiting = (functools.reduce(operator.add, map(of, rows)) for rows in (last, first))
            pairs, left, waiting = materialise((pairs, left, waiting))
            before = materialise(reach @ joined([open_total, left]))
            return sums + tallies @ materialise(pairs + waiting * before[:-1]), before[-1:]

        nothing = jnp.zeros((2, weights.shape[1])), jnp.zeros_like(table[:1])
        return lax.fori_loop(0, self.tiles if on_cpu() else len(self.rows), with_tile, nothing)[0]


def _results(first: Array, second: Array) -> tuple[Array, Array]:
    """Whether the first atoms beat the second, and lose to them. Each is (2 × outcomes, …), as the stage keeps it."""
    wins = losses = jnp.zeros((), bool)
    for j in reversed(range(0, len(first), 2)):
        is_event, other_is_event, is_level = first[j + 1] == 1, second[j + 1] == 1, first[j] == second[j]
        better = ((first[j] > second[j]) | (is_level & ~is_event)) & other_is_event
        worse = ((first[j] < second[j]) | (is_level & ~other_is_event)) & is_event
        wins, losses = better | (wins & ~worse), worse | (losses & ~better)
    return wins, losses


def _against_own(atoms: Atoms[Array], own: Atoms[Array]) -> Array:
    """The weights (2, draws) of the pairs that the treated win and lose, of any of the `atoms` with one of `own`."""

    def with_atom(sums: Array, atom: tuple[Array, Array]) -> Carry:
        (side, *values), weight = atom
        wins, losses = _results(atoms.features[1:], jnp.stack(values)[:, None])
        weights = jnp.where(atoms.features[0] * side < 0, atoms.weights * weight, 0)
        tallies = jnp.where(side < 0, wins, losses), jnp.where(side < 0, losses, wins)
        return sums + jnp.stack([atoms.total(jnp.where(each, weights, 0)) for each in tallies]), None

    nothing = jnp.zeros((2, own.weights.shape[1]))
    return lax.scan(with_atom, nothing, (jnp.moveaxis(own.features, 1, 0), jnp.asarray(own.weights)))[0]


def _arms(atoms: Atoms[Array]) -> Array:
    members = stacked((atoms.features[0] == side).astype(atoms.weights.dtype) for side in (1, -1))
    return atoms.sum(members, atoms.weights)


@pytree
class Wins(Stage[Array]):
    compiles_quickly = False
    reads = Reads.ALL_ROWS
    inputs: tuple[int, ...] = static()  # the side, and then each outcome's values and events
    sweep: Sweep | None = None

    def for_rows(self, rows: Rows | None, own_atoms: int, alone: bool) -> "Wins":
        if rows is None:
            return self
        sides, *columns = (np.asarray(rows.inputs[number][0, : rows.count]) for number in self.inputs)
        found = wins_and_losses(sides, list(zip(columns[::2], columns[1::2], strict=True)))
        return dataclasses.replace(self, sweep=Sweep.of(list(zip(*found, strict=True))))

    def features(self, atoms: AtomValues) -> Features[Array]:
        return Features(stacked(atoms.input(number, 1)[0] for number in self.inputs))

    def solve(self, measure: Measure[Array], first: FirstPass, safeguarded: bool) -> Solution:
        parts, pairs = measure.parts(), []
        if self.sweep is not None:
            pairs.append(self.sweep(parts[0].weights))
        if (own := measure.own) is not None:
            pairs += [_against_own(atoms, own) / (1 if atoms.shared else 2) for atoms in parts]
        arms = sum(map(_arms, parts))
        return Solution(jnp.clip(functools.reduce(operator.add, pairs) / jnp.prod(arms, axis=0, dtype=float), 0, 1))


class Outcome(NamedTuple):
    values: RowValue  # of which the higher is better
    events: RowValue | None = None  # 0 where the value is censored


def wins(sample: Sample, treated: RowValue, outcomes: Sequence[Outcome]) -> tuple[DrawValue, DrawValue]:
    """The chances of a win and of a loss. A pair is decided by the first outcome whose lower value is not censored.

    By Gehan's rule, a value that is censored lies above an event at the same value.
    """
    sides = (2 * treated - 1) * (1 if sample.group is None else sample.group)
    columns = [(values, 0 * values + 1 if events is None else events) for values, events in outcomes]
    on_rows = [(sample.values(values), sample.values(events)) for values, events in columns]
    for side, word in enumerate(("wins", "loses")):
        if not any(len(chains[side].rows) for chains in wins_and_losses(sample.values(sides), on_rows)):
            raise TajaxError(
                f"The second group {word} no pair{sample.words}, so the win ratio is 0, infinite or 0/0, and nothing "
                "shows its spread. Check the outcomes and the horizon, or add an outcome that breaks ties. For one "
                "0/1 outcome, use MeanDifference."
            )
    named = tuple(sample.source(each.values) for each in outcomes)
    traits = Traits(2, atoms_needed=4, outcomes=named, compares=(treated.expression, (~treated).expression))
    stage = sample.add(Wins(tuple(map(sample.input_of, [sides, *(x for pair in columns for x in pair)]))), traits)
    return sample.estimate(stage, 0, (0.0, 1.0)), sample.estimate(stage, 1, (0.0, 1.0))
