"""Cox's partial likelihood with Breslow's ties. Efron's count the rows in a tie, and so are no functional of F."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tajax.engine.arrays import Array, Scalar
from tajax.engine.atoms import Atoms, Measure, Rows
from tajax.engine.elementary import log_positive
from tajax.engine.fusion import joined, materialise
from tajax.engine.host_newton import minimum
from tajax.engine.newton import Local, broyden, minimise
from tajax.engine.padding import pad
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import STABILISER, AtomValues, Features, FirstPass, Solution, Stage
from tajax.recipes.terms import Terms
from tajax.recipes.values import DrawValue
from tajax.stages.kaplan_meier import check_times
from tajax.stages.normal_equations import factorise
from tajax.stages.ordering import Keyed, RowOrder, in_order, running_totals

_FAST_STEPS, _SAFEGUARDED_STEPS = 14, 100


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
class Cox(Stage[Keyed]):
    """The unknowns are the coefficients of the whitened terms. That of the intercept stays 0."""

    iterates, holds_all_rows, compiles_quickly = True, True, False
    fitted: Array
    root: Array  # of the inverse Hessian on the data
    standard_error: Scalar  # of a coefficient on that root's scale
    ridge: Array
    to_coefficients: Array
    terms: int = static()
    columns: int = static()  # the time and the event
    offset: Expression | None = static()
    rows: RowOrder | None = None

    def for_rows(self, rows: Rows | None, own_atoms: int, alone: bool) -> "Cox":
        return dataclasses.replace(self, rows=None if rows is None else RowOrder.of(rows, self.columns))

    def features(self, atoms: AtomValues) -> Features[Keyed]:
        (time, event), x = atoms.input(self.columns, 2), atoms.input(self.terms, len(self.fitted))
        offset = 0 * event if self.offset is None else atoms[self.offset]
        return Features(
            Keyed(time, joined(v.astype(atoms.dtype) for v in (event[None], offset[None], 0 * x[:1], x[1:])))
        )

    def solve(self, measure: Measure[Keyed], first: FirstPass, safeguarded: bool) -> Solution:
        ordered = in_order(measure, self.rows)
        x, weights = materialise((ordered.values[2:], ordered.weights / first.total))
        events, offset, ridge = materialise(weights * ordered.values[0]), ordered.values[1], self.ridge.astype(x.dtype)
        deaths, atoms = ordered.gathered(events), Atoms(x, weights, shared=x.shape[-1] == 1)
        observed = atoms.sum(x, events)

        def descent(beta: Array, found: _Risks) -> Array:
            return observed - atoms.sum(x, found.expected) - ridge[:, None] * beta

        def local(beta: Array) -> Local:
            linear = materialise(atoms.linear(x, beta) + offset)
            linear = materialise(linear - jnp.max(jnp.where(weights > 0, linear, -jnp.inf), axis=0))
            found = materialise(_Risks.of(jnp.minimum(linear, 0), weights, deaths, running_totals, jnp))
            means = materialise(running_totals(x * found.risks, reverse=True) / found.at_risk)
            hessian = atoms.gram(x, None, found.expected) - Atoms(x, deaths, shared=False).gram(means, None, deaths)
            loss = atoms.total(deaths * log_positive(found.at_risk) - events * linear) + ridge @ beta**2 / 2
            direction = factorise(hessian, ridge).solve(downhill := descent(beta, found))
            return Local(loss, direction, jnp.sum(direction * downhill, axis=0), jnp.ones(measure.draws, bool))

        start = jnp.broadcast_to(self.fitted.astype(x.dtype)[:, None], (len(x), measure.draws))
        if safeguarded:
            return Solution(*minimise(local, start, _SAFEGUARDED_STEPS, 1e-5))
        root, error = self.root.astype(x.dtype), self.standard_error.astype(x.dtype)

        def residual(z: Array) -> Array:
            """In standard errors, with about the identity as its Jacobian."""
            beta = start + error * (root @ z)
            found = _Risks.of(atoms.linear(x, beta) + offset, weights, deaths, running_totals, jnp)
            return root.T @ descent(beta, found) / -error

        identity = jnp.broadcast_to(jnp.eye(len(x), dtype=x.dtype)[:, :, None], (len(x), *start.shape))
        change, status = broyden(residual, residual(0 * start), identity, 5e-4, _FAST_STEPS)
        return Solution(start + error * (root @ change), status)

    def estimates(self, unknowns: Array) -> Array:
        return jnp.matmul(self.to_coefficients, unknowns)


def _host_totals(values: np.ndarray, reverse: bool = False) -> np.ndarray:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1] if reverse else np.cumsum(values, axis=-1)


def _fit(x: np.ndarray, offset: np.ndarray, columns: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The coefficients and their Hessian, from rows in the order of time. `columns` has times, events and shares."""
    times, events, shares = columns
    deaths = np.bincount(np.searchsorted(times, times), shares * events, len(times))

    def risks(beta: np.ndarray) -> tuple[np.ndarray, _Risks]:
        linear = beta @ x + offset
        linear -= linear.max()
        return linear, _Risks.of(linear, shares, deaths, _host_totals, np)

    def loss(beta: np.ndarray) -> float:
        linear, found = risks(beta)
        return deaths @ np.log(found.at_risk) - (shares * events) @ linear + ridge * beta @ beta / 2

    def hessian(found: _Risks) -> np.ndarray:
        means = _host_totals(x * np.asarray(found.risks), reverse=True) / found.at_risk
        return np.asarray((x * found.expected) @ x.T - (means * deaths) @ means.T + ridge * np.eye(len(x)))

    def newton_step(beta: np.ndarray) -> np.ndarray:
        found = risks(beta)[1]
        return np.linalg.solve(hessian(found), x @ (shares * events - found.expected) - ridge * beta)

    beta = minimum(loss, newton_step, np.zeros(len(x)), _SAFEGUARDED_STEPS, 1e-7)
    return None if beta is None else (beta, hessian(risks(beta)[1]))


def cox(sample: Sample, time: str, event: str, terms: Terms, ridge: float) -> dict[str, DrawValue]:
    table, size = sample.table, terms.size
    check_times(sample, time, event)
    if not table.columns[event].any():
        raise TajaxError(
            f"There are no events{sample.words}: {event!r} is 0 in every row. Check which value means one."
        )
    order, x = np.argsort(table.columns[time]), terms.on(table)[1:]
    offset = np.zeros(len(table)) if terms.offset is None else sample.values(terms.offset)
    ridge = ridge if ridge > STABILISER else ridge * float(sample.reference.shares @ sample.reference.columns[event])
    columns = np.array([table.columns[time], table.columns[event], table.shares])
    sample.exposure(terms)  # for its check of the offset
    if (solution := _fit(x[:, order], offset[order], columns[:, order], ridge)) is None:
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
    root[real, real], ridges = np.linalg.cholesky(np.linalg.inv(hessian)), terms.ridge(ridge)
    ridges[0] = 1
    numbers = pad(np.append(0, beta), size), root, np.float64(table.observations**-0.5), ridges, terms.to_coefficients()
    stage = Cox(*numbers, terms.index, sample.columns([time, event]), terms.offset_expression)
    outcomes = Expression.name(time), Expression.name(event)
    traits = Traits(size, atoms_needed=len(terms), lightest_weight=1e-4, outcomes=outcomes, terms=terms)
    number = sample.add(stage, traits)
    return {name: sample.estimate(number, entry) for entry, name in enumerate(terms.model.names) if entry}
