"""Quantile regression, by Mehrotra's interior-point method on its linear programme (Portnoy and Koenker, 1997).

Only rows near the fitted line can change sides from one draw to the next. So the fast solve takes just those, with
one sum for all the others, and then checks that none of the others has changed sides.
"""

import functools
import math
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.data.table import centre_and_spread
from tajax.engine.arrays import Array, Carry, Scalar
from tajax.engine.atoms import Atoms, Measure, stored
from tajax.engine.fusion import materialise
from tajax.engine.linalg import combine, is_wide, pair_products
from tajax.engine.padding import pad
from tajax.engine.rounding import nearest_decimal
from tajax.engine.runtime import pytree, static
from tajax.engine.status import Status, failing
from tajax.expressions.expression import Expression
from tajax.recipes.sample import DependsOn, Sample, Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, Reads, Solution, Stage
from tajax.recipes.terms import Terms
from tajax.recipes.values import RowValue
from tajax.stages.linear import Fit, least_squares
from tajax.stages.normal_equations import factorise

_MOST_STEPS = 80
_GAP = 1e-9  # the most by which the loss may exceed its minimum, in residual sds
_GRID = 2.0**-19
_ON_THE_LINE = np.array([1e-4, 3e-6, 1e-7, 3e-9])  # residuals, in sds, that may be 0 at the exact solution
_TO_THE_EDGE = 0.995
_NEAR = 3.2  # times √(rows × terms) rows count as near; about one draw in a hundred then needs them all
_PILOT_STEPS = 12


class _Regressed(NamedTuple):
    x: Array
    residual: Array  # of least squares on the reference rows, in its sds
    products: Array | None


class _Point(NamedTuple):
    """For each atom: how far it counts as above the line, from 0 to 1, and its residual's two signed parts."""

    rank: Array
    below: Array
    above: Array


def _added(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


@pytree
class CheckLoss(Stage[_Regressed]):
    fast_dtype = np.float64
    iterates = True
    compiles_quickly = False
    reads = Reads.ALL_ROWS
    fitted: Array
    pilot: Array  # roughly the unknowns on the data
    centre: Scalar
    scale: Scalar
    level: Scalar
    ridge: Array
    to_coefficients: Array
    terms: int = static()
    response: Expression = static()

    def features(self, atoms: AtomValues) -> Features[_Regressed]:
        x = stored(atoms.input(self.terms, len(self.fitted)))
        residual = materialise((atoms[self.response] - self.centre - combine(x, self.fitted)) / self.scale)
        return Features(_Regressed(x, residual, pair_products(x) if atoms.shared and not is_wide(len(x)) else None))

    def _step(self, parts: list[Atoms[_Regressed]], beta: Array, points: list[_Point], gap: Array, far: Array) -> Carry:
        pairs = list(zip(parts, points, strict=True))
        inverses = [materialise((1 / p.rank, 1 / (1 - p.rank))) for p in points]
        ease = [
            materialise(1 / (p.below * low + p.above * high)) for p, (low, high) in zip(points, inverses, strict=True)
        ]
        gram = _added(
            a.gram(a.features.x, a.features.products, a.weights * q) for a, q in zip(parts, ease, strict=True)
        )
        system = factorise(gram, self.ridge)
        residuals = [
            materialise(jnp.where(a.weights > 0, a.features.residual - a.linear(a.features.x, beta), 0)) for a in parts
        ]

        def direction(aims: list[tuple[Array | float, Array | float]]) -> tuple[Array, list[_Point], Array]:
            """Newton's, towards these products of each part and its slack; and how far it may go."""
            pulls = [
                materialise(r + aim[0] * low - aim[1] * high)
                for r, aim, (low, high) in zip(residuals, aims, inverses, strict=True)
            ]
            sums = (
                a.sum(a.features.x, a.weights * (p.rank - (1 - self.level) + q * pull))
                for (a, p), q, pull in zip(pairs, ease, pulls, strict=True)
            )
            change = system.solve(_added(sums) + far - self.ridge[:, None] * beta)
            moves = []
            limits = []
            for (a, p), q, pull, aim, (low, high) in zip(pairs, ease, pulls, aims, inverses, strict=True):
                rank = materialise(jnp.where(a.weights > 0, q * (pull - a.linear(a.features.x, change)), 0))
                below = (aim[0] - p.below * rank) * low - p.below
                above = (aim[1] + p.above * rank) * high - p.above
                move = materialise(_Point(rank, below, above))
                moves.append(move)
                rates = -rank * low, rank * high, -move.below / p.below, -move.above / p.above
                limits.append(jnp.max(materialise(functools.reduce(jnp.maximum, rates)), axis=0))
            return (
                change,
                moves,
                jnp.minimum(_TO_THE_EDGE / functools.reduce(jnp.maximum, limits, jnp.asarray(1e-9)), 1),
            )

        def moved(moves: list[_Point], length: Array) -> list[_Point]:
            return jax.tree.map(lambda value, move: value + length * move, points, moves)

        _, moves, length = direction([(0.0, 0.0)] * len(parts))
        aim = gap / 2 * (_gap(parts, moved(moves, length)) / gap) ** 3
        change, moves, length = direction([(aim - m.rank * m.below, aim + m.rank * m.above) for m in moves])
        return beta + length * change, materialise(moved(moves, length))

    def solve(self, measure: Measure[_Regressed], first: FirstPass, safeguarded: bool) -> Solution:
        parts = [Atoms(part.features, materialise(part.weights / first.total), part.shared) for part in measure.parts()]
        rows, zeros = measure.rows, jnp.zeros((len(self.fitted), measure.draws))
        count = 32 * math.ceil(_NEAR * math.sqrt(rows.size * len(self.fitted)) / 32) if rows else 0
        if safeguarded or rows is None or rows.design is not None or count > rows.size / 2:
            return self._minimum(parts, zeros, 0.5, zeros)
        whole, (x, residual, _) = parts[0], parts[0].features
        offset = materialise(residual - combine(x, self.pilot))
        weighty = jnp.any(whole.weights > 0, axis=1, keepdims=True)
        distance = jnp.where(weighty, jnp.abs(offset) / jnp.sqrt(jnp.sum(x * x, axis=0) + 1e-30), jnp.inf)
        near = materialise(lax.top_k(-distance[:, 0].astype(jnp.float32), count)[1])
        side = materialise(jnp.where(weighty, jnp.where(offset > 0, 1.0, -1.0), 0).at[near].set(0))
        far = whole.sum(materialise(jnp.where(side != 0, x * (self.level - (side < 0)), 0)), whole.weights)
        features, weights = materialise(jax.tree.map(lambda each: each[..., near, :], (whole.features, whole.weights)))
        solved = self._minimum([Atoms(features, weights, True), *parts[1:]], zeros + self.pilot[:, None], 0.05, far)
        crossed = jnp.any((side != 0) & (side * (residual - whole.linear(x, solved.values)) < 0), axis=0)
        return Solution(solved.values, jnp.maximum(solved.status, failing(crossed, Status.NOT_CONVERGED)))

    def _minimum(self, parts: list[Atoms[_Regressed]], beta: Array, slack: float, far: Array) -> Solution:
        """From this start. `far` is the pull of the atoms that are left out."""

        def start(part: Atoms[_Regressed]) -> _Point:
            residual = jnp.where(part.weights > 0, part.features.residual - part.linear(part.features.x, beta), 0)
            return _Point(
                0 * residual + (1 - self.level), jnp.maximum(-residual, 0) + slack, jnp.maximum(residual, 0) + slack
            )

        def advance(carry: Carry) -> Carry:
            count, solution, beta, points, gap = carry
            # A lane that has ended goes on, so that its atoms need no selecting, but its solution stays.
            beta, points = self._step(parts, beta, points, gap, far)
            is_running = gap > _GAP
            return (
                count + 1,
                jnp.where(is_running, beta, solution),
                beta,
                points,
                jnp.where(is_running, _gap(parts, points), gap),
            )

        points = [start(part) for part in parts]
        _, solution, *_, gap = lax.while_loop(
            lambda carry: (carry[0] < _MOST_STEPS) & jnp.any(carry[-1] > _GAP),
            advance,
            (jnp.int32(0), beta, beta, points, _gap(parts, points)),
        )
        return Solution(_vertex(parts, solution), failing(~(gap <= _GAP), Status.NOT_CONVERGED))

    def estimates(self, unknowns: Array) -> Array:
        """With tied data a coefficient is often a short decimal, such as 0, which whitening must not move."""
        whitened = self.fitted[:, None] + self.scale * unknowns
        centred = jnp.matmul(self.to_coefficients, whitened)
        # The data's own rounding, which grows with their origins, and that of the solve.
        sizes = 2 * (jnp.abs(self.centre) + jnp.abs(centred[0])) + 256 * (self.scale + jnp.abs(whitened).max(axis=0))
        errors = np.finfo(float).eps * jnp.abs(self.to_coefficients).sum(axis=1)[:, None] * sizes
        coefficients = materialise(centred.at[0].add(self.centre))
        decimals, is_near = nearest_decimal(coefficients, materialise(errors), jnp)
        return jnp.where(is_near, decimals, coefficients)


def _vertex(parts: list[Atoms[_Regressed]], beta: Array) -> Array:
    """The line through the atoms that this one nearly passes through.

    Many draws share a vertex of the programme, and an interior point only comes close to it. If the atoms nearby
    are on no one line, fewer are tried.
    """
    start = jnp.round(beta / _GRID) * _GRID  # so that draws at one vertex do the same arithmetic

    def residual(atoms: Atoms[_Regressed], line: Array, among: Array) -> Array:
        return materialise(jnp.where(among > 0, atoms.features.residual - atoms.linear(atoms.features.x, line), 0))

    distances = [jnp.where(a.weights > 0, jnp.abs(residual(a, beta, a.weights)), jnp.inf) for a in parts]

    def attempt(carry: Carry) -> Carry:
        count, best, is_found = carry
        reach = jnp.asarray(_ON_THE_LINE)[count]
        pairs = [(a, materialise(1.0 * (distance < reach))) for a, distance in zip(parts, distances, strict=True)]
        gram = _added(a.gram(a.features.x, a.features.products, near) for a, near in pairs)
        system = factorise(gram, jnp.full(len(beta), 1e-8))  # the ridge holds what those atoms leave open

        def refine(_: Array, line: Array) -> Array:
            return line + system.solve(_added(a.sum(a.features.x, residual(a, line, near)) for a, near in pairs))

        line = lax.fori_loop(0, 2, refine, start)
        miss = _added(jnp.max(jnp.abs(residual(a, line, near)), axis=0) for a, near in pairs)
        fits = (miss < 1e-3 * reach) & (jnp.max(jnp.abs(line - beta), axis=0) < 10 * reach + _GRID)
        return count + 1, jnp.where(fits & ~is_found, line, best), is_found | fits

    return lax.while_loop(
        lambda carry: (carry[0] < len(_ON_THE_LINE)) & ~jnp.all(carry[2]),
        attempt,
        (jnp.int32(0), start, jnp.zeros(beta.shape[1], bool)),
    )[1]


def _gap(parts: list[Atoms[_Regressed]], points: list[_Point]) -> Array:
    pairs = zip(parts, points, strict=True)
    return _added(a.total(a.weights * (p.rank * p.below + (1 - p.rank) * p.above)) for a, p in pairs)


def _pilot(x: np.ndarray, residual: np.ndarray, shares: np.ndarray, level: float) -> np.ndarray:
    """By Newton's method on a loss whose kink is smoothed ever less. Its error costs time, and no accuracy."""
    beta, floor = np.zeros(len(x)), 0.5 * math.sqrt(len(x) / len(residual))
    for step in range(_PILOT_STEPS):
        left = residual - beta @ x
        width = max(np.median(np.abs(left)) * max(0.6**step, floor), 1e-9)
        size = np.hypot(left, width)
        gradient = x @ (shares * (2 * level - 1 + left / size))
        steps = [np.linalg.lstsq((x * (shares * w)) @ x.T, gradient)[0] for w in (width**2 / size**3, 1 / size)]
        moved = [left - change @ x for change in steps]  # the second step is short, and sure to gain
        beta += steps[np.argmin([shares @ (np.hypot(r, width) + (2 * level - 1) * r) for r in moved])]
    return beta


def quantile_regression(sample: Sample, y: RowValue, terms: Terms, level: float, ridge: float) -> Fit:
    """The β that minimises the expected check loss. The ridge draws it towards least squares on the reference rows."""
    reference = sample.reference
    response = sample.source(y)
    y = y if terms.offset is None else y - terms.offset
    values = sample.values(y, reference)
    centre = centre_and_spread(values, reference.shares)[0] * terms.model.has_intercept
    fitted, scale = least_squares(terms.on(reference), values - centre, reference.shares)
    numbers = np.float64(centre), np.float64(scale or 1), np.float64(level)
    x = terms.on(sample.table)
    pilot = _pilot(x, (sample.values(y) - centre - fitted @ x) / numbers[1], sample.table.shares, level)
    starts = pad(fitted, terms.size), pad(pilot, terms.size)
    stage = CheckLoss(*starts, *numbers, terms.ridge(ridge), terms.to_coefficients(), terms.index, y.expression)
    traits = Traits(
        terms.size,
        atoms_needed=len(terms),
        depends_on=DependsOn.RANKS,
        lightest_weight=1e-2,
        outcomes=(response,),
        responses=response.names(),
        terms=terms,
    )
    return Fit(sample, terms, sample.add(stage, traits))
