"""The augmented inverse-probability-weighted estimator behind `AIPWMean` and `AverageTreatmentEffect`."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import expit

from tajax.data.expressions import Expression
from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.functionals import least_squares
from tajax.functionals.interface import Equations, Estimator, Solution, solution
from tajax.functionals.logistic import Labelled, LogisticFit
from tajax.functionals.terms import Terms, check_binary_atoms
from tajax.numerics.atoms import Atoms, Columns, Measure
from tajax.numerics.fusion import joined, pin, stacked
from tajax.numerics.linalg import combine, pair_products, symmetric
from tajax.numerics.runtime import pytree, static


class Features(NamedTuple):
    propensity: Labelled
    x: Array
    products: Array | None  # for each arm, 0 outside it
    members: Array  # (arms, ...): whether the atom is in the arm
    first_pass: Array  # 1, x, the propensity's score, and x·residual for each arm
    last_pass: Array  # the residual with its arm's sign, and x for each arm


@pytree
class DoublyRobustEstimator(Estimator, Equations):
    """Σ over arms of ± E[m(x) + 1{in the arm}·(y − m(x)) / P(arm | x)], with one linear m for each arm."""

    iterates: ClassVar[bool] = True
    outcome_terms: Terms
    propensity_terms: Terms
    propensity: LogisticFit
    centre: Any
    scale: Any
    fitted: Any  # (arms, terms), in units of `scale`
    pull: Any
    ridge: Any  # as the user set it
    clip: Any
    name: str = static()
    outcome: Expression = static()
    indicator: Expression = static()
    arms: tuple[int, ...] = static()  # (1,) for a mean with missing outcomes; (1, 0) for an effect

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def unknowns(self) -> int:
        return max(len(self.outcome_terms), len(self.propensity_terms))

    @property
    def lightest_weight(self) -> float:
        return min(1.0, float(self.ridge))

    def labels(self, columns: Columns, xp: Any) -> Any:
        if self.arms == (1, 0):
            return self.indicator.evaluate(columns, xp)
        # A base may mark a missing outcome by its indicator, by NaN, or by both.
        present = ~xp.isnan(columns[self.outcome.names()[0]])
        return present * columns.get(self.indicator.value, 1.0)

    def features(self, columns: Columns, dtype: Any, shared: bool) -> Features:
        labels = pin(self.labels(columns, jnp))
        propensity = self.propensity.features(self.propensity_terms(columns), labels, dtype, shared)
        wide = self.outcome_terms(columns)
        y = (self.outcome.evaluate(columns, jnp) - self.centre) / self.scale
        residuals = [
            jnp.where(labels == arm, y - combine(wide, fitted), 0).astype(dtype)
            for arm, fitted in zip(self.arms, self.fitted, strict=True)
        ]
        x, members = wide.astype(dtype), stacked((labels == arm).astype(dtype) for arm in self.arms)
        x, residuals = pin((x, residuals))
        contrast = residuals[0] - sum(residuals[1:])
        return Features(
            propensity,
            x,
            joined(pair_products(x) * member for member in members) if shared else None,
            members,
            joined([jnp.ones_like(x[:1]), x, propensity.score, *(x * part for part in residuals)]),
            joined([contrast[None], *(x * member for member in members)]),
        )

    def arm_change(self, index: int, gram: Array, score: Array, careful: bool) -> tuple[Array, Array]:
        """The change in one arm's regression, from sums over that arm.

        The ridge is relative to the arm's own weight. Were it not, every prior draw with a light arm would shrink
        to one and the same value, and q would have a spike there. A draw with no atom in the arm has no value.
        """
        weight = jnp.mean(jnp.diagonal(symmetric(gram)), axis=-1)
        return least_squares.correction(gram / weight, score / weight, self.pull[index], self.ridge, careful)

    def inverse_chances(self, atoms: Atoms, beta: Array, among: Array | None = None) -> tuple[Array, Array]:
        """1 / P(an atom's own arm | x), clipped; and the weight that was capped `among` those that use it."""
        signed = atoms.features.propensity.signed
        most, least = (1 / self.clip).astype(signed.dtype), (1 / (1 - self.clip)).astype(signed.dtype)
        among = jnp.sum(atoms.features.members, axis=0) if among is None else among

        def inverse() -> Array:
            return 1 + jnp.exp(-atoms.linear(signed, beta))

        def capped() -> Array:
            return atoms.sum(among[None], jnp.where(inverse() > most, atoms.weights, 0))[0]

        if not atoms.shared:
            return jnp.clip(inverse(), least, most), capped()
        # Counting takes a pass over the rows, which a bound on their linear predictors can usually spare.
        fitted = self.propensity.coefficients.astype(signed.dtype)
        distance = jnp.sqrt(jnp.max(jnp.sum((beta - fitted[:, None]) ** 2, axis=0)))
        farthest = jnp.max(jnp.linalg.norm(signed, axis=0) * distance - combine(signed, fitted))
        return jnp.clip(inverse(), least, most), lax.cond(
            farthest < jnp.log(most - 1), lambda: jnp.zeros_like(beta[0]), capped
        )

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        size, arms = len(self.outcome_terms), len(self.arms)

        def first_pass(atoms: Atoms) -> tuple[Array, list[Array]]:
            features = atoms.features
            if not atoms.shared:
                grams = [atoms.gram(features.x, None, atoms.weights * member) for member in features.members]
                return atoms.sum(features.first_pass, atoms.weights), grams
            sums, products = atoms.sum_each([features.first_pass, features.products], atoms.weights)
            return sums, list(jnp.split(products, arms))

        sums, grams = measure.integrate(first_pass)
        total = sums[0]
        mean_x, score, scores = jnp.split(sums[1:] / total, [size, len(sums) - 1 - arms * size])
        beta, status = self.propensity.solve(measure, lambda features: features.propensity, total, score, careful)

        def last_pass(atoms: Atoms) -> tuple[Array, Array]:
            inverse, capped = self.inverse_chances(atoms, beta)
            return atoms.sum(atoms.features.last_pass, atoms.weights * inverse), capped

        weighted, capped = measure.integrate(last_pass)
        weighted = (weighted / total).astype(jnp.float64)
        value = weighted[0] + (self.fitted[0] - jnp.sum(self.fitted[1:], axis=0)) @ mean_x
        for index, sign in zip(range(arms), (1, -1), strict=False):
            part = slice(index * size, (index + 1) * size)
            change, solved = self.arm_change(index, grams[index], scores[part] * total, careful)
            value += sign * jnp.sum(change * (mean_x - weighted[1:][part]), axis=0)
            status = jnp.maximum(status, solved)
        return solution((self.scale * value + self.centre * (arms == 1))[None], status, capped / total)

    def equations(self) -> Equations:
        return self

    # The unknowns are θ and the changes in each arm's fit, in units of `scale`, and the propensity's coefficients.

    @property
    def start(self) -> Any:
        return jnp.concatenate([jnp.zeros(1 + self.fitted.size), self.propensity.coefficients])

    def values(self, columns: Columns, unknowns: Array) -> Array:
        features = self.features(columns, float, shared=False)
        x, beta = features.x, unknowns[1 + self.fitted.size :]
        changes = unknowns[1 : 1 + self.fitted.size].reshape(*self.fitted.shape, -1)
        inverse = self.inverse_chances(Atoms(features, jnp.ones(()), shared=False), beta)[0]
        influence, normal_equations = -unknowns[0], []
        for index, sign in zip(range(len(self.arms)), (1, -1), strict=False):
            residual = features.members[index] * (sign * features.last_pass[0] - combine(x, changes[index]))
            influence += sign * (combine(x, self.fitted[index][:, None] + changes[index]) + residual * inverse)
            penalty = self.ridge * features.members[index] * jnp.mean(x * x, axis=0)
            normal_equations.append(x * residual - penalty * (self.pull[index][:, None] + changes[index])[:, None])
        return joined([influence[None], *normal_equations, self.propensity.row_gradients(features.propensity, beta)])

    def theta(self, unknowns: Array) -> Array:
        return self.scale * unknowns[:1] + self.centre * (len(self.arms) == 1)

    def propensities(self, table: Table) -> np.ndarray:
        return expit(self.propensity.coefficients @ self.propensity_terms.matrix(table))

    def check_atoms(self, atoms: dict[str, np.ndarray]) -> None:
        self.outcome_terms.check_atoms(atoms)
        self.propensity_terms.check_atoms(atoms)
        labels = self.labels(atoms, np)
        check_binary_atoms(labels, "treatment" if len(self.arms) == 2 else "indicator of an observed outcome")
        if np.ptp(labels) == 0 and not self.propensity.is_separated:
            raise TajaxError(
                f"The base always gives {self.indicator.value!r} the value {labels[0]:g}, so it cannot produce the "
                f"data. Add a distribution for it, such as {{{self.indicator.value!r}: dist.Bernoulli(0.5)}}."
            )
