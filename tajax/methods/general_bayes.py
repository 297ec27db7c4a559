"""General Bayes (Bissiri, Holmes and Walker, JRSS B 2016): a loss in place of the log likelihood."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.errors import TajaxError, number_between
from tajax.functionals.interface import Functional
from tajax.functionals.moments import MomentEquations
from tajax.methods.analysis import Request
from tajax.methods.pseudo_posterior import Problem, PseudoLikelihood, pseudo_posterior
from tajax.numerics.runtime import pytree
from tajax.results.posterior import Posterior


@pytree
class ScaledLoss(PseudoLikelihood):
    """−rate · Σ loss(row, θ)."""

    rate: Any

    def log_likelihood(self, problem: Problem, unknowns: Array) -> Array:
        return -self.rate * (problem.counts @ problem.equations.loss(problem.columns, unknowns))

    def describe(self) -> dict[str, Any]:
        return {"learning_rate": float(self.rate)}


@pytree
class MomentLoss(PseudoLikelihood):
    """−Σ rᵀ C r, where r is a row's powers less the raw moments. But for a constant, it needs only their means."""

    matrix: Any  # n·C, for standardised columns
    means: Any
    in_units: Any  # C for the columns as they are

    def log_likelihood(self, problem: Problem, unknowns: Array) -> Array:
        equations: Any = problem.equations
        residual = self.means[:, None] - equations.raw_moments(unknowns)
        return -jnp.sum(residual * (self.matrix @ residual), axis=0)

    def describe(self) -> dict[str, Any]:
        return {"learning_rate": self.in_units.item() if self.in_units.size == 1 else self.in_units.tolist()}


def _moment_loss(problem: Problem, equations: MomentEquations, rate: Any) -> MomentLoss:
    powers, counts = equations.powers(problem.columns), problem.counts
    to_units, size = equations.to_units(), len(powers)
    matrix = np.linalg.inv(np.atleast_2d(np.cov(powers, fweights=counts.astype(int)))) / 2
    if np.ndim(rate):
        rate = np.asarray(rate, float)
        if rate.shape != (size, size) or not np.allclose(rate, rate.T) or not np.linalg.eigvalsh(rate)[0] > 0:
            raise TajaxError(
                f"learning_rate must be a number, or a symmetric positive definite {size} × {size} matrix."
            )
        matrix = to_units.T @ rate @ to_units
    elif rate is not None:
        matrix = rate * (matrix if equations.with_variance else to_units.T @ to_units)
    from_units = np.linalg.inv(to_units)
    return MomentLoss(counts.sum() * matrix, powers @ counts / counts.sum(), from_units.T @ matrix @ from_units)


def loss_for(problem: Problem, rate: Any = None) -> PseudoLikelihood:
    if rate is not None and not np.ndim(rate):
        rate = number_between("learning_rate", rate, 0, np.inf)
    if isinstance(problem.equations, MomentEquations):
        return _moment_loss(problem, problem.equations, rate)
    if not problem.equations.has_loss:
        raise TajaxError(
            "General Bayes needs a loss, and this functional minimises none. Use Mean, MeanVariance, Quantile, a "
            "regression or LossMinimizer, or use tajax.fit."
        )
    if np.ndim(rate):
        raise TajaxError("Only Mean and MeanVariance take a matrix as learning_rate. Give one number.")
    if rate is None:
        # p / tr(J⁻¹I), which makes the loss grow like a log likelihood ratio, whatever the units. As the
        # covariance is J⁻¹IJ⁻¹/n, this needs no second derivative, and so serves a loss with kinks too.
        root = np.linalg.cholesky(problem.covariance)
        eigenvalues = np.linalg.eigvalsh(problem.counts.sum() * root.T @ problem.variability @ root)
        rate = len(root) / np.sum(np.sqrt(np.abs(eigenvalues)))
    return ScaledLoss(np.float64(rate))


def general_bayes(
    data: Any,
    functional: Functional,
    prior: Any = None,
    *,
    learning_rate: Any = None,
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
) -> Posterior:
    """The prior times exp(−learning_rate · Σ loss(row, θ)). The other arguments are those of `fit`.

    The loss is the squared error for `Mean` and `LinearRegression`, the check loss for `Quantile`, the
    negative log likelihood for other regressions, and the user's own for `LossMinimizer`. For `MeanVariance`
    it is rᵀ C r, with r = (y − m₁, y² − m₂) and C half the inverse covariance of (y, y²).

    Args:
        learning_rate: By default, calibrated so that the posterior's spread is the estimate's. `Mean` and
            `MeanVariance` also take the matrix C itself.

    >>> from tajax import functionals as fn
    >>> round(general_bayes({"y": [1, 5]}, fn.Mean("y"), learning_rate=1.0).sd()["mean"], 2)  # 1/√(2·rate·n)
    0.5
    """
    request = Request.of(draws, chains, seed)
    likelihood_for = functools.partial(loss_for, rate=learning_rate)
    return pseudo_posterior("gb", likelihood_for, data, functional, prior, request, missing, counts)
