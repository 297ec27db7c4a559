"""Ridge logistic regression for a block of measures, started from the full-data fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from tajax.data.table import Table
from tajax.functionals.interface import MOST_LOST_IN_FLOAT32, STABILISER
from tajax.numerics.atoms import Atoms, Measure
from tajax.numerics.elementary import softplus
from tajax.numerics.fusion import pin
from tajax.numerics.linalg import apply, combine, invert_with_ridge, pair_products, symmetric
from tajax.numerics.newton import Step, damped_newton
from tajax.numerics.runtime import pytree

_QUICK_STEPS = 6
_CAREFUL_STEPS = 300


class Labelled(NamedTuple):
    """The features of atoms with a 0/1 label."""

    # The terms, negated where the label is 0. Then the label's probability is expit(signed·β) for every atom.
    signed: Array
    products: Array | None
    score: Array  # of the full-data fit


def fit_rows(signed: np.ndarray, shares: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and inverse Hessian for signed terms (terms, rows), on the host."""

    def loss(beta: np.ndarray) -> float:
        return shares @ np.logaddexp(0, -beta @ signed) + ridge * beta @ beta / 2

    beta = np.zeros(len(signed))
    for _ in range(_CAREFUL_STEPS):
        miss = expit(-beta @ signed)
        inverse = np.linalg.inv((signed * (shares * miss * (1 - miss))) @ signed.T + ridge * np.eye(len(beta)))
        step = inverse @ (signed @ (shares * miss) - ridge * beta)
        if np.linalg.norm(step) < 1e-6 * (1 + np.linalg.norm(beta)):
            return beta + step, inverse
        current = loss(beta) * (1 + 1e-12)
        while loss(beta + step) > current:
            step /= 2
        beta = beta + step
    return beta, inverse


def scaled_ridge(ridge: float, labels: np.ndarray, reference: Table) -> float:
    """Rare events carry little information, so a mere stabiliser is scaled down with it."""
    share = float(reference.shares @ labels)
    return ridge if ridge > STABILISER else ridge * max(4 * share * (1 - share), 1 / reference.observations)


@pytree
class LogisticFit:
    coefficients: Any
    inverse_hessian: Any
    ridge: Any
    observations: Any

    @classmethod
    def of(cls, x: np.ndarray, labels: np.ndarray, table: Table, ridge: float) -> "LogisticFit":
        return cls(
            *fit_rows(x * (2 * labels - 1), table.shares, ridge), np.float64(ridge), np.float64(table.observations)
        )

    @property
    def is_separated(self) -> bool:
        """Whether only the ridge keeps some coefficient finite, in which case it rules the curvature there."""
        return bool(self.ridge * np.linalg.eigvalsh(self.inverse_hessian)[-1] > 0.02 and self.ridge <= STABILISER)

    def gradient(self, signed: Array, beta: Array) -> Array:
        """Of each row's penalised loss, as (terms, rows, draws)."""
        return self.ridge * beta[:, None] - signed * jax.nn.sigmoid(-combine(signed, beta))

    def features(self, x: Array, labels: Array, dtype: Any, shared: bool) -> Labelled:
        signed = pin((x * (2 * labels - 1)).astype(dtype))
        miss = pin(jax.nn.sigmoid(-combine(signed, self.coefficients.astype(dtype))))
        return Labelled(signed, pair_products(signed) if shared else None, signed * miss)

    def solve(
        self, measure: Measure, pick: Callable[[Any], Labelled], total: Array, score: Array, careful: bool
    ) -> tuple[Array, Array]:
        """Coefficients (terms, draws) and status, given each measure's `total` weight and its mean `score`."""
        dtype = total.dtype
        ridge = self.ridge.astype(dtype)

        def loss(beta: Array) -> Array:
            def summand(atoms: Atoms) -> Array:
                return atoms.total(atoms.weights * softplus(-pin(atoms.linear(pick(atoms.features).signed, beta))))

            return measure.integrate(summand) / total + ridge * jnp.sum(beta**2, axis=0) / 2

        def propose(beta: Array) -> Step:
            def summand(atoms: Atoms) -> tuple[Array, Array]:
                signed, products, _ = pick(atoms.features)
                miss = pin(jax.nn.sigmoid(-atoms.linear(signed, beta)))
                weighted = atoms.weights * miss
                return atoms.sum(signed, weighted), atoms.gram(signed, products, weighted * (1 - miss))

            pull, curvature = measure.integrate(summand)
            descent = pull / total - ridge * beta
            inverse, lost = invert_with_ridge(symmetric(curvature / total), ridge)
            direction = apply(inverse, descent)
            squared = jnp.sum(direction**2, axis=0)
            if not careful:
                # A last step s leaves an error near s²/2: a thousandth of the posterior sd, which is ≥ 2/√n.
                is_last = squared < 4e-3 / jnp.sqrt(self.observations)
                return Step(jnp.where(lost < MOST_LOST_IN_FLOAT32, direction, jnp.nan), is_last)
            ceiling, slope = loss(beta) * (1 + 1e-12), jnp.sum(direction * descent, axis=0)
            is_last = squared < 1e-10 * (1 + jnp.sum(beta**2, axis=0))
            return Step(direction, is_last, lambda point, length: loss(point) <= ceiling - 1e-4 * length * slope)

        start = jnp.broadcast_to(self.coefficients.astype(dtype)[:, None], score.shape)
        if careful:
            return damped_newton(propose, start, _CAREFUL_STEPS)
        # The influence function gives the first step without a pass over the atoms.
        return damped_newton(propose, start + self.inverse_hessian.astype(dtype) @ score, _QUICK_STEPS)
