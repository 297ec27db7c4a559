"""Cox's partial likelihood with Breslow's ties. Efron's count the rows in a tie, and so are no functional of F."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tajax.engine.arrays import Array, Columns, Scalar
from tajax.engine.atoms import Atoms, Inputs, Measure, Rows
from tajax.engine.elementary import log_positive
from tajax.engine.fusion import joined, materialise
from tajax.engine.host_newton import minimum
from tajax.engine.newton import Local, broyden, minimise
from tajax.engine.padding import pad, padded_rows
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError, listed, warn
from tajax.expressions.expression import Expression
from tajax.formula.formula import Variable
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import STABILISER, AtomValues, Features, FirstPass, Reads, Solution, Stage
from tajax.recipes.terms import Terms
from tajax.recipes.values import DrawValue
from tajax.stages.kaplan_meier import check_times
from tajax.stages.normal_equations import factorise
from tajax.stages.ordering import (
    Keyed,
    RowOrder,
    in_order,
    running_totals,
    running_totals_within,
    sortable_bits,
    starts,
)

_FAST_STEPS, _SAFEGUARDED_STEPS = 14, 100
_FEWEST_IN_A_STRATUM = 5
_MOST_STRATA = 2**22  # which leaves a time 9 digits


class _Risks(NamedTuple):
    """Of atoms in the order of their times, as (atoms, draws)."""

    risks: Array
    at_risk: Array
    expected: Array  # events

    @classmethod
    def of(cls, linear: Array, weights: Array, deaths: Array, totals: Callable[..., Array], xp: ModuleType) -> "_Risks":
        """`deaths` has the weight of each time's events at its first atom."""
        risks = weights * xp.exp(linear)
        at_risk = totals(risks, reverse=True) + xp.finfo(risks.dtype).tiny ** 0.9
        return cls(risks, at_risk, risks * totals(deaths / at_risk))


@pytree
class Strata:
    """Each has a baseline hazard of its own. An atom's key has its stratum in the first bits, and then its time."""

    levels: tuple[Array, ...]  # of each variable, padded with infinity
    steps: Array  # by which each variable's levels count
    bits: Array  # that the strata take from the end of a time
    inputs: tuple[int, ...] = static()

    @classmethod
    def of(cls, sample: Sample, variables: Sequence[Variable]) -> "Strata":
        values = [sample.column(variable) for variable in variables]
        levels = [np.unique(sample.values(value, sample.draft.reference)) for value in values]
        if (count := math.prod(map(len, levels))) > _MOST_STRATA:
            raise TajaxError(
                f"The strata cross into {count:,} cells, which is too many. Put their labels in one column."
            )
        for value, known, variable in zip(values, levels, variables, strict=True):
            if np.any(is_new := ~np.isin(sample.values(value), known)):
                raise TajaxError(f"q was made without the stratum of {sample.table.where(is_new)}. Leave log_q out.")
            sample.require(
                functools.partial(_has_levels, sample.source(value), known),
                f"The base must give {variable.label} only its values, {listed(list(known))}. Use a Categorical.",
            )
        padded = tuple(pad(each, padded_rows(len(each)), fill=np.inf) for each in levels)
        steps = np.cumprod([1, *map(len, levels[:-1])])
        bits = np.array((count - 1).bit_length(), np.uint64)
        return cls(padded, steps, bits, tuple(map(sample.input_of, values)))

    def keys(self, times: Array, values: Sequence[Array], xp: ModuleType) -> Array:
        parts = zip(self.levels, values, self.steps, strict=True)
        codes = xp.asarray(sum(xp.searchsorted(levels, each) * step for levels, each, step in parts), np.uint64)
        return (codes << (63 - self.bits)) | (sortable_bits(times, xp) >> self.bits)

    def codes(self, keys: Array) -> Array:
        return keys >> (63 - self.bits)


def _has_levels(expression: Expression, levels: np.ndarray, atoms: Columns) -> bool:
    return bool(np.isin(expression.evaluate(atoms, np), levels).all())


@pytree
class Cox(Stage[Keyed]):
    """The unknowns are the coefficients of the whitened terms. That of the intercept stays 0."""

    iterates = True
    compiles_quickly = False
    reads = Reads.ALL_ROWS
    fitted: Array
    root: Array  # of the inverse Hessian on the data
    standard_error: Scalar  # of a coefficient on that root's scale
    ridge: Array
    to_coefficients: Array
    terms: int = static()
    columns: int = static()  # the time and the event
    offset: Expression | None = static()
    strata: Strata | None = None
    rows: RowOrder | None = None

    def _keys(self, inputs: Inputs, xp: ModuleType) -> Array:
        times, strata = inputs[self.columns][0], self.strata
        return times if strata is None else strata.keys(times, [inputs[j][0] for j in strata.inputs], xp)

    def for_rows(self, rows: Rows | None, own_atoms: int, alone: bool) -> "Cox":
        return self if rows is None else dataclasses.replace(self, rows=RowOrder.of(rows, self._keys(rows.inputs, np)))

    def features(self, atoms: AtomValues) -> Features[Keyed]:
        _, event = atoms.input(self.columns, 2)
        x = atoms.input(self.terms, len(self.fitted))
        offset = 0 * event if self.offset is None else atoms[self.offset]
        values = joined(v.astype(atoms.dtype) for v in (event[None], offset[None], 0 * x[:1], x[1:]))
        return Features(Keyed(self._keys(atoms.inputs, jnp), values))

    def solve(self, measure: Measure[Keyed], first: FirstPass, safeguarded: bool) -> Solution:
        ordered = in_order(measure, self.rows)
        x, weights = materialise((ordered.values[2:], ordered.weights / first.total))
        events = materialise(weights * ordered.values[0])
        offset = ordered.values[1]
        ridge = self.ridge.astype(x.dtype)
        deaths = ordered.gathered(events)
        atoms = Atoms(x, weights, shared=x.shape[-1] == 1)
        observed = atoms.sum(x, events)
        totals: Callable[..., Array] = running_totals
        if self.strata is not None:
            totals = functools.partial(running_totals_within, starts(self.strata.codes(ordered.keys)))

        def descent(beta: Array, found: _Risks) -> Array:
            return observed - atoms.sum(x, found.expected) - ridge[:, None] * beta

        def local(beta: Array) -> Local:
            linear = materialise(atoms.linear(x, beta) + offset)
            linear = materialise(linear - jnp.max(jnp.where(weights > 0, linear, -jnp.inf), axis=0))
            found = materialise(_Risks.of(jnp.minimum(linear, 0), weights, deaths, totals, jnp))
            means = materialise(totals(x * found.risks, reverse=True) / found.at_risk)
            hessian = atoms.gram(x, None, found.expected) - Atoms(x, deaths, shared=False).gram(means, None, deaths)
            loss = atoms.total(deaths * log_positive(found.at_risk) - events * linear) + ridge @ beta**2 / 2
            downhill = descent(beta, found)
            direction = factorise(hessian, ridge).solve(downhill)
            return Local(loss, direction, jnp.sum(direction * downhill, axis=0), jnp.ones(measure.draws, bool))

        start = jnp.broadcast_to(self.fitted.astype(x.dtype)[:, None], (len(x), measure.draws))
        if safeguarded:
            return Solution(*minimise(local, start, _SAFEGUARDED_STEPS, 1e-5))
        root, error = self.root.astype(x.dtype), self.standard_error.astype(x.dtype)

        def residual(z: Array) -> Array:
            """In standard errors, with about the identity as its Jacobian."""
            beta = start + error * (root @ z)
            found = _Risks.of(atoms.linear(x, beta) + offset, weights, deaths, totals, jnp)
            return root.T @ descent(beta, found) / -error

        identity = jnp.broadcast_to(jnp.eye(len(x), dtype=x.dtype)[:, :, None], (len(x), *start.shape))
        change, status = broyden(residual, residual(0 * start), identity, 5e-4, _FAST_STEPS)
        return Solution(start + error * (root @ change), status)

    def estimates(self, unknowns: Array) -> Array:
        return jnp.matmul(self.to_coefficients, unknowns)


def _host_totals(strata: np.ndarray, values: np.ndarray, reverse: bool = False) -> np.ndarray:
    if reverse:
        return _host_totals(strata[::-1], values[..., ::-1])[..., ::-1]
    if strata[0] == strata[-1]:
        return np.cumsum(values, axis=-1)
    totals, gap = np.array(values), 1
    while np.any(is_same := strata[gap:] == strata[:-gap]):  # each pass doubles how far back the totals reach
        totals[..., gap:] += np.where(is_same, totals[..., :-gap], 0)
        gap *= 2
    return totals


class _Ordered(NamedTuple):
    """The rows, by stratum and then by time."""

    x: np.ndarray
    offset: np.ndarray
    keys: np.ndarray
    strata: np.ndarray
    events: np.ndarray
    shares: np.ndarray


def _fit(rows: _Ordered, ridge: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The coefficients and their Hessian."""
    x, offset, keys, strata, events, shares = rows
    deaths = np.bincount(np.searchsorted(keys, keys), shares * events, len(keys))
    totals = functools.partial(_host_totals, strata)

    def risks(beta: np.ndarray) -> tuple[np.ndarray, _Risks]:
        linear = beta @ x + offset
        linear -= linear.max()
        return linear, _Risks.of(linear, shares, deaths, totals, np)

    def loss(beta: np.ndarray) -> float:
        linear, found = risks(beta)
        return deaths @ np.log(found.at_risk) - (shares * events) @ linear + ridge * beta @ beta / 2

    def hessian(found: _Risks) -> np.ndarray:
        means = totals(x * np.asarray(found.risks), reverse=True) / found.at_risk
        return np.asarray((x * found.expected) @ x.T - (means * deaths) @ means.T + ridge * np.eye(len(x)))

    def newton_step(beta: np.ndarray) -> np.ndarray:
        found = risks(beta)[1]
        return np.linalg.solve(hessian(found), x @ (shares * events - found.expected) - ridge * beta)

    beta = minimum(loss, newton_step, np.zeros(len(x)), _SAFEGUARDED_STEPS, 1e-7)
    return None if beta is None else (beta, hessian(risks(beta)[1]))


def _check_terms_vary_within(rows: _Ordered, terms: Terms, among: str) -> None:
    """The whitening is triangular, so the first term that the strata and the earlier terms explain keeps its name."""
    gaps = rows.x - rows.x[:, np.searchsorted(rows.strata, rows.strata)]
    left = pad(np.abs(np.diag(np.linalg.qr((gaps * np.sqrt(rows.shares)).T, mode="r"))), len(gaps))
    for j in np.flatnonzero(left < 1e-7):
        raise TajaxError(
            f"The term {terms.model.names[j + 1]} does not vary within any stratum{among}, but for what the other "
            "terms explain. The strata take up its effect, so remove it, or use coarser strata."
        )


def _warn_of_matched_sets(sample: Sample, codes: np.ndarray) -> None:
    """Weights on single rows change who is at risk in a small stratum so much that they widen and shift the draws."""
    table, strata = sample.table, np.unique(codes, return_inverse=True)[1]
    size = np.median(np.bincount(strata, table.counts)[strata])
    if sample.draft.is_resampled and table.unit_word == "rows" and size < _FEWEST_IN_A_STRATUM:
        warn(
            f"A typical stratum has only {size:g} rows{sample.words}, so the interval is too wide and off centre. For "
            "matched sets, name the strata as clusters too, with design=tajax.Design(clusters=...)."
        )


def cox(
    sample: Sample, time: str, event: str, terms: Terms, ridge: float, within: Sequence[Variable] = ()
) -> dict[str, DrawValue]:
    """Rows are at risk together only `within` the strata that these variables cross into."""
    table, size = sample.table, terms.size
    check_times(sample, time, event)
    if not table.columns[event].any():
        raise TajaxError(
            f"There are no events{sample.words}: {event!r} is 0 in every row. Check which value means one."
        )
    strata = Strata.of(sample, within) if within else None
    keys = table.columns[time]
    codes = np.zeros(len(table))
    if strata is not None:
        values = [sample.draft.inputs[j].on(table.columns)[0] for j in strata.inputs]
        keys = np.asarray(strata.keys(keys, values, np))
        codes = np.asarray(strata.codes(keys))
    offset = np.zeros(len(table)) if terms.offset is None else sample.values(terms.offset)
    ridge = ridge if ridge > STABILISER else ridge * float(sample.reference.shares @ sample.reference.columns[event])
    order = np.argsort(keys)
    columns = (terms.on(table)[1:], offset, keys, codes, table.columns[event], table.shares)
    rows = _Ordered._make(each[..., order] for each in columns)
    if strata is not None:
        _check_terms_vary_within(rows, terms, sample.words)
        _warn_of_matched_sets(sample, codes)
    sample.exposure(terms)  # for its check of the offset
    if (solution := _fit(rows, ridge)) is None:
        raise terms.no_solution(sample.words)
    beta, hessian = solution
    curvatures, directions = np.linalg.eigh(hessian)
    if ridge <= STABILISER and curvatures[0] < 50 * ridge:
        flat = np.zeros((size, np.count_nonzero(curvatures < 50 * ridge)))
        flat[1 : len(terms)] = directions[:, : flat.shape[1]]
        message = (
            f"The terms put the events in perfect order{sample.words}, or some level has none, so a coefficient is "
            "infinite. Use tajax.fit with a prior on it. Or remove the term or merge the level, or shrink with "
            "ridge=0.01."
        )
        sample.separated(message, terms, flat)
    root, real = np.eye(size), slice(1, len(terms))
    root[real, real] = np.linalg.cholesky(np.linalg.inv(hessian))
    ridges = terms.ridge(ridge)
    ridges[0] = 1
    numbers = pad(np.append(0, beta), size), root, np.float64(table.observations**-0.5), ridges, terms.to_coefficients()
    stage = Cox(*numbers, terms.index, sample.columns([time, event]), terms.offset_expression, strata)
    outcomes = Expression.name(time), Expression.name(event)
    traits = Traits(size, atoms_needed=len(terms), lightest_weight=1e-4, outcomes=outcomes, terms=terms)
    number = sample.add(stage, traits)
    return {name: sample.estimate(number, entry) for entry, name in enumerate(terms.model.names) if entry}
