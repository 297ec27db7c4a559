"""Ridge least squares for a block of measures, as a correction to the full-data fit.

Working from that fit's residuals keeps float32 accurate however well the model fits.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tajax.data.table import Table, moments
from tajax.engine.arrays import Array, Scalar
from tajax.engine.atoms import Atoms, Inputs, Measure, stored
from tajax.engine.fusion import materialise
from tajax.engine.host_arrays import matvec, per_row, vecmat, weighted_gram
from tajax.engine.linalg import combine, is_wide
from tajax.engine.padding import pad
from tajax.engine.runtime import pytree, static
from tajax.engine.status import Status, failing
from tajax.errors import TajaxError
from tajax.expressions.expression import Expression
from tajax.recipes.recipe import within
from tajax.recipes.sample import DependsOn, Sample, Traits
from tajax.recipes.stage import (
    STABILISER,
    AtomValues,
    EstimatingStage,
    Features,
    FirstPass,
    PredictingStage,
    Reads,
    Solution,
)
from tajax.recipes.terms import Terms
from tajax.recipes.value_parts import Given
from tajax.recipes.values import DrawValue, RowValue
from tajax.stages.normal_equations import MOST_LEVERAGE_FOR_ITERATION, factorise, iterate, trust_in

_EXPENSIVE_COST = 2**18  # the work of a decomposition
_TOLERANCE = 2e-4  # of an iteration, relative to the spread of the draws


class _Regressed(NamedTuple):
    x: Array
    residual: Array  # of the full-data fit


class _Iteration(NamedTuple):
    inverse: Array  # of the data's own Gram matrix
    tolerance: Scalar
    leverage: Scalar  # the largest of any row, or unit

    @classmethod
    def of(cls, x: np.ndarray, residual: np.ndarray, table: Table, size: int) -> "_Iteration":
        inverse = np.linalg.inv((x * table.shares) @ x.T)
        lengths = np.sum(x * (inverse @ x), axis=0)
        # The squared length that the right-hand side has on average; about the terms times a squared standard error.
        usual = table.shares @ (lengths * residual**2) / table.observations
        return cls(pad(inverse, size, size), _TOLERANCE**2 * usual, table.largest_part(lengths))


@pytree
class Linear(EstimatingStage[_Regressed], PredictingStage[_Regressed]):
    """The unknowns are the changes in the coefficients of the whitened terms."""

    link = "identity"
    supports_float32_prior_draws = True
    fitted: Array
    centre: Scalar  # of the response; it joins the intercept
    ridge: Array
    ridge_offset: Array  # `fitted` less the point that the ridge shrinks towards
    to_coefficients: Array
    count: Scalar  # of the real terms
    terms: int = static()
    response: Expression = static()
    # Within a group the ridge is relative to the terms' mean square there. Were it not, every prior draw with a
    # light group would shrink to one and the same value, and q would have a spike there.
    is_relative: bool = static()
    iteration: _Iteration | None = None  # only if the terms are many

    @property
    def suits_fast_solve(self) -> bool:
        return self.iteration is None or bool(self.iteration.leverage < MOST_LEVERAGE_FOR_ITERATION)

    @property
    def reads(self) -> Reads:
        return Reads.SUMS if self.iteration is None else Reads.TILES

    def features(self, atoms: AtomValues) -> Features[_Regressed]:
        x = atoms.input(self.terms, len(self.fitted))
        residual = atoms[self.response] - self.centre - combine(x, self.fitted)
        x, residual = stored(x.astype(atoms.dtype)), materialise(residual.astype(atoms.dtype))
        if self.iteration is None:
            return Features(_Regressed(x, residual), x * residual, x)
        return Features(_Regressed(x, residual))

    def solve(self, measure: Measure[_Regressed], first: FirstPass, safeguarded: bool) -> Solution:
        total, gram, score = first.total, first.gram, first.means
        ridge = self.ridge.astype(total.dtype)
        offset = self.ridge_offset.astype(total.dtype)[:, None]

        def mean(summand: Callable[[Atoms[_Regressed], Array], Array]) -> Array:
            return measure.integrate(lambda atoms: summand(atoms, atoms.features.x)) / total

        if self.iteration is not None:
            score = mean(lambda atoms, x: atoms.sum(x, within(atoms.weights, atoms.weights * atoms.features.residual)))
        unit = jnp.ones_like(total)
        if self.is_relative:
            squares = (
                gram[np.cumsum(np.arange(1, len(score) + 1)) - 1]
                if self.iteration is None
                else mean(lambda atoms, x: atoms.sum(x * x, atoms.weights))
            )
            unit = jnp.sum(squares, axis=0) / self.count.astype(total.dtype)
        if self.iteration is not None and measure.rows is not None and not safeguarded:
            inverse, tolerance, _ = self.iteration
            ridges = ridge[:, None] * unit
            change, is_solved = iterate(
                measure, lambda atoms: atoms.weights, total, ridges, score - ridges * offset, inverse, tolerance
            )
            return Solution(change, failing(~is_solved, Status.NOT_CONVERGED))
        if self.iteration is not None:
            gram = mean(lambda atoms, x: atoms.gram(x, None, atoms.weights))
        system = factorise(gram / unit, ridge)
        change = system.solve(score / unit - ridge[:, None] * offset)
        return Solution(change, failing(not safeguarded and ~trust_in(measure, total * unit)(system), Status.SINGULAR))

    def estimates(self, unknowns: Array) -> Array:
        return jnp.matmul(self.to_coefficients, self.fitted[:, None] + unknowns).at[0].add(self.centre)

    def fixed_prediction(self, kind: str, inputs: Inputs, xp: ModuleType) -> Array:
        x = inputs[self.terms]
        if xp is np:
            return per_row(self.centre) + vecmat(self.fitted, np.moveaxis(np.asarray(x), 0, -2))
        return self.centre + combine(x, self.fitted)

    def prediction(self, kind: str, kept: _Regressed, unknowns: Array, given: Given) -> Array:
        return given.atoms.linear(kept.x, unknowns)

    def equations(self, kept: _Regressed, unknowns: Array, given: Given) -> Array:
        x, residual = kept
        penalty = (self.ridge[:, None] * (self.ridge_offset[:, None] + unknowns))[:, None]
        unit = jnp.sum(x * x, axis=0) / self.count if self.is_relative else 1
        return 2 * (unit * penalty - x * (residual - combine(x, unknowns)))

    def loss(self, kept: _Regressed, unknowns: Array) -> Array:
        penalty = self.ridge @ (self.ridge_offset[:, None] + unknowns) ** 2
        return (kept.residual - combine(kept.x, unknowns)) ** 2 + penalty


@dataclasses.dataclass(frozen=True)
class Fit:
    """What a recipe may use of a regression."""

    sample: Sample
    terms: Terms
    stage: int

    @property
    def coefficients(self) -> dict[str, DrawValue]:
        return {name: self.sample.estimate(self.stage, entry) for entry, name in enumerate(self.terms.model.names)}

    @property
    def link(self) -> str:
        """For the stages that follow from the fitted mean, which not every regression has."""
        model = self.sample.draft.stages[self.stage]
        if not isinstance(model, PredictingStage) or model.link is None:
            raise TajaxError(f"No later stage can use the fitted values of a {type(model).__name__} regression.")
        return model.link

    @property
    def fitted(self) -> RowValue:
        """The fitted mean of every atom, within the group or not."""
        predicted = RowValue.predicted("fitted", self.stage)
        offset = self.terms.offset
        # Least squares takes the offset from its response. The other stages hold it themselves.
        return predicted + offset if self.link == "identity" and offset is not None else predicted


def regression_traits(terms: Terms, ridge: float, start: np.ndarray) -> functools.partial[Traits]:
    return functools.partial(
        Traits, terms.size, start, has_loss=True, atoms_needed=len(terms), lightest_weight=min(1.0, ridge), terms=terms
    )


def least_squares(x: np.ndarray, y: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the standard deviation of the residuals."""
    terms, rows = x.shape[-2:]
    if rows * terms**2 > _EXPENSIVE_COST and np.allclose(weighted_gram(x, shares), np.eye(terms), rtol=0, atol=1e-9):
        fitted = matvec(x, shares * y)  # the terms were whitened on these rows
        fitted += matvec(x, shares * (y - vecmat(fitted, x)))
    else:
        both = np.concatenate([x, y[..., None, :]], axis=-2) * np.sqrt(shares)[..., None, :]
        triangle = np.asarray(np.linalg.qr(both.mT, mode="r"))
        fitted = matvec(np.linalg.pinv(triangle[..., :-1], rtol=np.finfo(float).eps * rows), triangle[..., -1])
    return fitted, np.sqrt(np.vecdot(shares, (y - vecmat(fitted, x)) ** 2))


def _shrinkage_target(fitted: np.ndarray, noise: np.ndarray, ridge: float) -> np.ndarray:
    """0, unless the ridge is a mere stabiliser and the signal dwarfs the noise, as near 1e12 without an intercept.

    The target is then 100 residual sds from the fit, where it causes no bias.
    """
    size = np.linalg.norm(fitted, axis=-1)
    excess = np.maximum(size - 100 * noise - 1e-9 * size, 0) * (ridge <= STABILISER)
    return fitted * per_row(excess / np.where(size > 0, size, 1))


def linear(sample: Sample, y: RowValue, terms: Terms, ridge: float) -> Fit:
    """The β that minimises E[(y − xβ)²] + ridge·|β|²."""
    table = sample.table
    reference = sample.reference
    whole = sample.draft.reference
    response = sample.source(y)
    y = y if terms.offset is None else y - terms.offset
    if sample.group is not None:
        terms.check_rows(table, sample.words)
    centre = moments(sample.values(y, whole), whole.shares)[0] * terms.model.has_intercept

    def fit_to(rows: Table) -> tuple[np.ndarray, np.ndarray]:
        return least_squares(terms.on(rows), sample.values(y, rows) - per_row(centre), rows.shares)

    anchor = fit_to(reference)
    fitted, _ = anchor if table is reference else fit_to(table)
    stage = Linear(
        pad(fitted, terms.size),
        centre,
        terms.ridge(ridge),
        pad(fitted - _shrinkage_target(*anchor, ridge), terms.size),
        terms.to_coefficients(),
        np.float64(len(terms)),
        terms.index,
        y.expression,
        sample.group is not None,
    )
    if table.shows(is_wide(terms.size)):
        x = terms.on(table)
        stage = dataclasses.replace(
            stage, iteration=_Iteration.of(x, sample.values(y) - centre - fitted @ x, table, terms.size)
        )
    is_plain = response.plain_name is not None and terms.model.is_linear and terms.offset is None
    traits = regression_traits(terms, ridge, np.zeros(len(terms)))(
        outcomes=(response,),
        responses=response.names(),
        depends_on=DependsOn.MOMENTS if is_plain else DependsOn.WEIGHTS,
    )
    return Fit(sample, terms, sample.add(stage, traits))
