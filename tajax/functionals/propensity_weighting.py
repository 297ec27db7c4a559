"""The estimators that weight or match by the propensity, without a model of both arms' outcomes."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tajax.functionals.doubly_robust import DoublyRobustEstimator, Features
from tajax.functionals.interface import Equations, Solution, solution
from tajax.numerics.atoms import Atoms, Columns, Measure
from tajax.numerics.fusion import joined, pin
from tajax.numerics.linalg import combine
from tajax.numerics.runtime import pytree, static
from tajax.numerics.status import Status, failing


class _Arms(NamedTuple):
    members: Array  # (2, ...): treated, untreated
    residuals: Array  # the same, times y less its arm's full-data mean


def _arms(features: Features) -> _Arms:
    """For outcome models that are an intercept alone."""
    return _Arms(features.members, features.first_pass[-2:])


@pytree
class WeightedEstimator(DoublyRobustEstimator):
    """Hájek's estimator: the difference of the arms' means, each weighted by 1 / P(arm | x)."""

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        beta, status, total = self.propensity.solve_alone(measure, lambda features: features.propensity, careful)

        def summand(atoms: Atoms) -> tuple[Array, Array]:
            inverse, capped = self.inverse_chances(atoms, beta)
            return atoms.sum(joined(_arms(atoms.features)), atoms.weights * inverse), capped

        sums, capped = measure.integrate(summand)
        means = self.fitted + sums[2:] / sums[:2]
        return solution(self.scale * (means[:1] - means[1:]), status, capped / total)

    # The unknowns are θ and the change in the untreated mean, in units of `scale`, and the propensity's coefficients.

    @property
    def start(self) -> Any:
        return jnp.concatenate([self.fitted[0] - self.fitted[1], jnp.zeros(1), self.propensity.coefficients])

    def values(self, columns: Columns, unknowns: Array) -> Array:
        features, beta = self.features(columns, float, shared=False), unknowns[2:]
        changes = jnp.stack([unknowns[0] + unknowns[1] - (self.fitted[0] - self.fitted[1]), unknowns[1]])
        inverse = self.inverse_chances(Atoms(features, jnp.ones(()), shared=False), beta)[0]
        members, residuals = _arms(features)
        return joined(
            [
                (residuals - members * changes[:, None]) * inverse,
                self.propensity.row_gradients(features.propensity, beta),
            ]
        )


@pytree
class MatchedEstimator(WeightedEstimator):
    """Each atom is matched with a Gaussian-kernel average of the other arm, by propensity.

    A Gaussian is the convolution of two narrower ones. Summing over a row of nodes in between therefore gives
    the kernel to five digits at a cost that is linear in the rows, where all pairs would be quadratic.
    """

    compiles_quickly: ClassVar[bool] = False
    bandwidth: float = static(default=1.0)  # `MatchedEffect` sets it

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        beta, status, total = self.propensity.solve_alone(measure, lambda features: features.propensity, careful)
        nodes = np.arange(-2.5 * self.bandwidth, 1 + 3 * self.bandwidth, 0.6 * self.bandwidth).astype(total.dtype)

        def chances(atoms: Atoms) -> Array:
            members, signed = atoms.features.members, atoms.features.propensity.signed
            return pin(jax.nn.sigmoid((members[0] - members[1]) * atoms.linear(signed, beta)))

        def nearness(chance: Array, node: Array) -> Array:
            return pin(jnp.exp((chance - node) ** 2 * -(self.bandwidth**-2)))

        def at_nodes(atoms: Atoms) -> Array:
            chance, arms = chances(atoms), joined(_arms(atoms.features))
            return lax.map(lambda node: atoms.sum(arms, atoms.weights * nearness(chance, node)), nodes)

        smoothed = measure.integrate(at_nodes)  # (nodes, 4, draws)

        def differences(atoms: Atoms) -> tuple[Array, Array]:
            chance, (members, residuals) = chances(atoms), _arms(atoms.features)

            def add(sums: tuple[Array, Array], node: Any) -> tuple[tuple[Array, Array], None]:
                near, others = nearness(chance, node[0]), pin(list(node[1]))
                weight, matched = ((members[0] * others[j + 1] + members[1] * others[j]) * near for j in (0, 2))
                return (sums[0] + weight, sums[1] + matched), None

            weight, matched = lax.scan(add, (jnp.zeros_like(chance),) * 2, (nodes, smoothed))[0]
            # With no match in reach, the other arm's full-data mean would do; its residual is 0.
            matched = matched / (weight + np.finfo(weight.dtype).tiny * 1e8)
            gaps = residuals[0] - residuals[1] - (members[0] - members[1]) * matched
            return atoms.total(atoms.weights * gaps), atoms.total(jnp.where(weight < 1e-24, atoms.weights, 0))

        difference, unmatched = measure.integrate(differences)
        if not careful:  # float32 underflows ten bandwidths from the nearest match
            status = failing(unmatched > 0, Status.SINGULAR, status)
        return solution((self.scale * (self.fitted[0] - self.fitted[1] + difference / total))[None], status)

    def equations(self) -> Equations | None:  # type: ignore[override]
        return None


@pytree
class TreatedEstimator(DoublyRobustEstimator):
    """E[a·r − (1 − a)·r·π/(1 − π)] / E[a], where r is y less the regression among the untreated."""

    def _contrast(self, features: Features) -> Array:
        """(1 + terms, ...): r at the full-data fit, and x, each negated for the untreated."""
        treated, untreated = features.members
        residual = features.last_pass[0] + treated * combine(
            features.x, (self.fitted[0] - self.fitted[1]).astype(features.x.dtype)
        )
        return joined([residual[None], (treated - untreated) * features.x])

    def _odds(self, atoms: Atoms, beta: Array) -> tuple[Array, Array]:
        """1 for the treated, and π/(1 − π) for the untreated; and the weight on which that was clipped."""
        treated, untreated = atoms.features.members
        inverse, capped = self.inverse_chances(atoms, beta, untreated)
        return treated + untreated * (inverse - 1), capped

    def evaluate(self, measure: Measure, careful: bool) -> Solution:
        size = len(self.outcome_terms)

        def first_pass(atoms: Atoms) -> tuple[Array, Array]:
            features = atoms.features
            if atoms.shared:
                gram = atoms.sum(jnp.split(features.products, 2)[1], atoms.weights)
            else:
                gram = atoms.gram(features.x, None, atoms.weights * features.members[1])
            return atoms.sum(joined([features.members[:1], features.first_pass[-size:]]), atoms.weights), gram

        beta, status, total = self.propensity.solve_alone(measure, lambda features: features.propensity, careful)
        sums, gram = measure.integrate(first_pass)
        change, solved = self.arm_change(1, gram, sums[1:], careful)

        def last_pass(atoms: Atoms) -> tuple[Array, Array]:
            odds, capped = self._odds(atoms, beta)
            return atoms.sum(self._contrast(atoms.features), atoms.weights * odds), capped

        weighted, capped = measure.integrate(last_pass)
        value = (weighted[0] - jnp.sum(change * weighted[1:], axis=0)) / sums[0]
        return solution((self.scale * value)[None], jnp.maximum(status, solved), capped / total)

    # The unknowns are θ and the change in the untreated's fit, in units of `scale`, and the propensity's coefficients.

    @property
    def start(self) -> Any:
        return jnp.concatenate([jnp.zeros(1 + len(self.outcome_terms)), self.propensity.coefficients])

    def values(self, columns: Columns, unknowns: Array) -> Array:
        features, size = self.features(columns, float, shared=False), len(self.outcome_terms)
        change, beta, contrast = unknowns[1 : 1 + size], unknowns[1 + size :], self._contrast(features)
        residual = contrast[0] - combine(contrast[1:], change)
        effect = (
            residual * self._odds(Atoms(features, jnp.ones(()), shared=False), beta)[0]
            - features.members[0] * unknowns[0]
        )
        return joined(
            [
                effect[None],
                features.x * (features.members[1] * residual),
                self.propensity.row_gradients(features.propensity, beta),
            ]
        )
