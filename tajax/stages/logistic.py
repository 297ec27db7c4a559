"""The logistic family, and the propensity score."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import expit

from tajax.engine import elementary
from tajax.engine.arrays import Array, Columns, Scalar
from tajax.engine.atoms import Atoms, Measure
from tajax.engine.fusion import materialise
from tajax.engine.host_arrays import vecmat
from tajax.engine.linalg import combine
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError, warn
from tajax.recipes.sample import Sample
from tajax.recipes.stage import STABILISER, FirstPass, Solution
from tajax.recipes.terms import Terms
from tajax.recipes.value_parts import Given
from tajax.recipes.values import RowValue
from tajax.stages.glm import GeneralizedLinear, Regressors
from tajax.stages.glm_fit import fit_family
from tajax.stages.linear import Fit, regression_traits


@pytree
class Logistic(GeneralizedLinear):
    link = "logit"

    @staticmethod
    def coded(x: Array, y: Array) -> Array:
        """Negated where the label is 0. Then the chance of every atom's own label is expit(xβ)."""
        return x * (2 * y - 1)

    @staticmethod
    def row_loss(linear: Array, y: Array, xp: ModuleType) -> Array:
        return np.logaddexp(0, -linear) if xp is np else elementary.softplus(-linear)

    @staticmethod
    def residual(linear: Array, y: Array, xp: ModuleType) -> Array:
        return expit(-linear) if xp is np else elementary.expit(-linear)

    @staticmethod
    def curvature(linear: Array, residual: Array, y: Array, xp: ModuleType) -> Array:
        return residual * (1 - residual)

    @staticmethod
    def curvature_slope(residual: Array, y: Array) -> Array:
        return residual * (1 - residual) * (2 * residual - 1)

    def prediction(self, kind: str, kept: Regressors, unknowns: Array, given: Given) -> Array:
        return materialise(elementary.expit((2 * kept.y - 1) * kept.linear(given.atoms, unknowns)))


@pytree
class PropensityScore(Logistic):
    clip: Scalar = np.float64(0.5)
    weighted: tuple[int, ...] = static(default=())  # the arms whose atoms are weighted by it

    def prediction(self, kind: str, kept: Regressors, unknowns: Array, given: Given) -> Array:
        if kind == "probability":
            return super().prediction(kind, kept, unknowns, given)
        linear = given.atoms.linear(kept.x, unknowns)
        least, most = ((1 / bound).astype(linear.dtype) for bound in (1 - self.clip, self.clip))
        return jnp.clip(1 + jnp.exp(-linear), least, most)

    def solve(self, measure: Measure[Regressors], first: FirstPass, safeguarded: bool) -> Solution:
        beta, status, _ = solved = super().solve(measure, first, safeguarded)
        edge = jnp.log(1 / self.clip - 1).astype(beta.dtype)
        fitted = self.fitted.astype(beta.dtype)

        def summand(atoms: Atoms[Regressors]) -> Array:
            x, y, *_ = atoms.features

            def clipped() -> Array:
                is_weighted = jnp.isin(y, np.array(self.weighted))
                return atoms.total(jnp.where(is_weighted & (atoms.linear(x, beta) < -edge), atoms.weights, 0))

            if not atoms.shared:
                return clipped()
            # Counting takes a pass over the rows, which a bound on their linear predictors can usually spare.
            distance = jnp.sqrt(jnp.max(jnp.sum((beta - fitted[:, None]) ** 2, axis=0)))
            farthest = jnp.max(jnp.linalg.norm(x, axis=0) * distance - combine(x, fitted))
            return lax.cond(farthest < edge, lambda: jnp.zeros_like(beta[0]), clipped)

        return Solution(beta, status, measure.integrate(summand) / first.total) if self.weighted else solved


def _ridge_scale(sample: Sample, y: RowValue, ridge: float) -> np.ndarray | float:
    """Rare events carry little information, so a mere stabiliser is scaled down with it."""
    if not sample.table.is_binary(sample.values(y)):
        raise TajaxError("A logistic stage needs a response that is 0 or 1 in every row. Write a comparison.")
    reference = sample.reference
    share = np.vecdot(reference.shares, sample.values(y, reference))
    return 1.0 if ridge > STABILISER else np.maximum(4 * share * (1 - share), 1 / reference.observations_of_each)


def logistic(sample: Sample, y: RowValue, terms: Terms, ridge: float, label: str) -> Fit:
    """The β that solves E[x (y − expit(xβ))] = ridge·β, for an indicator y."""
    separation = f"The terms separate {label} perfectly{sample.words}, in all rows or in some level"
    return fit_family(sample, Logistic, y, terms, ridge, separation, _ridge_scale(sample, y, ridge))


@dataclasses.dataclass(frozen=True)
class Propensity:
    probability: RowValue  # P(arm 1 | x)
    inverse: RowValue  # 1 / P(an atom's own arm | x), clipped


def propensity(
    sample: Sample, arm: RowValue, terms: Terms, ridge: float, clip: float, weighted: Sequence[int] = (1, 0)
) -> Propensity:
    """The logistic regression of an indicator. The `weighted` arms stand in for the atoms outside them."""
    if terms.offset is not None:
        raise TajaxError("A propensity's formula takes no offset. Make it a term.")
    table = sample.table
    labels = sample.values(arm)
    source = sample.source(arm)
    fit = PropensityScore.fit(sample, terms, arm, ridge * _ridge_scale(sample, arm, ridge))
    fitted = np.asarray(fit.fitted[..., : len(terms)])
    stage = sample.add(
        dataclasses.replace(fit, clip=np.float64(clip), weighted=tuple(weighted)),
        regression_traits(terms, ridge, fitted)(responses=source.names()),
    )

    def check_both_arms(atoms: Columns) -> None:
        if np.ptp(values := sample.draft.evaluate(arm.expression, atoms)) == 0 and not fit.is_separated:
            raise TajaxError(
                f"The base always gives {source.names()[0]!r} the value {values[0]:g}, so it cannot produce the "
                f"data. Add a distribution for it, such as {{{source.names()[0]!r}: dist.Bernoulli(0.5)}}."
            )

    def overlap() -> dict[str, object]:
        score = expit(vecmat(fitted, terms.on(table)))
        chances = np.array([1 - score, score])
        # Where an arm is nearly impossible, its outcome is pure extrapolation, whether or not a weight is clipped.
        is_extreme = np.any(chances[list(weighted or (0, 1))] < clip, axis=0)
        if not table.shows(is_extreme) and table.sizes is not None:
            return {}
        counts = table.shares * table.observations
        clipped = round(sum(counts[(labels == each) & (chances[each] < clip)].sum() for each in weighted))
        if without_overlap := round(counts[is_extreme].sum()):
            warn(
                f"Overlap is poor: {without_overlap:,} of {table.observations:,} rows have a propensity within "
                f"{clip:g} of 0 or 1, and {clipped:,} weight(s) were clipped. The terms may separate the arms "
                "perfectly, and the estimate extrapolates there. Use fewer terms in the propensity model, or keep "
                "only rows where both arms occur."
            )
        arms = {each: score[labels == each] for each in (1, 0) if each in labels}
        ranges = {f"propensity_range_{each}": [float(s.min()), float(s.max())] for each, s in arms.items()}
        return {**ranges, "rows_without_overlap": without_overlap, "rows_clipped": clipped}

    sample.draft.atom_checks.append(check_both_arms)
    sample.record(overlap)
    return Propensity(RowValue.predicted("probability", stage), RowValue.predicted("inverse", stage))
