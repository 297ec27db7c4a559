"""General Bayes (Bissiri, Holmes and Walker, JRSS B 2016): a loss in place of the log likelihood."""

import functools

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tajax.data.design import Design
from tajax.data.table import Table, centre_and_spread
from tajax.distributions.models import Distributions
from tajax.draws.request import Request
from tajax.engine.arrays import Array, Scalar
from tajax.engine.runtime import pytree
from tajax.errors import TajaxError, number_between
from tajax.functionals.interface import Functional
from tajax.io.files import Data
from tajax.io.loading import Selection
from tajax.methods.pseudo_posterior import Problem, PseudoLikelihood, pseudo_posterior
from tajax.recipes.estimator import Estimator
from tajax.results.posterior import Posterior


@pytree
class ScaledLoss(PseudoLikelihood):
    """−rate · Σ loss(row, θ)."""

    rate: Scalar

    def log_likelihood(self, problem: Problem, unknowns: Array) -> Array:
        return -self.rate * (problem.counts @ problem.equations.loss(problem.rows, unknowns))

    def describe(self) -> dict[str, object]:
        return {"learning_rate": float(self.rate)}


@pytree
class MomentLoss(PseudoLikelihood):
    """−Σ rᵀ C r, where r is a row's powers less the raw moments. But for a constant, it needs only their means."""

    centre: Array
    scale: Array
    means: Array  # of the standardised columns, then of the square of the only one if θ has its variance
    matrix: Array  # n·C, for those
    in_units: Array  # C for the columns as they are

    def log_likelihood(self, problem: Problem, unknowns: Array) -> Array:
        theta, size = problem.equations.theta(unknowns), len(self.centre)
        moments = (theta[:size] - self.centre[:, None]) / self.scale[:, None]
        if len(theta) > size:
            moments = jnp.concatenate([moments, moments**2 + theta[1:] / self.scale**2])
        residual = self.means[:, None] - moments
        return -jnp.sum(residual * (self.matrix @ residual), axis=0)

    def describe(self) -> dict[str, object]:
        return {"learning_rate": self.in_units.item() if self.in_units.size == 1 else self.in_units.tolist()}


def _moment_loss(table: Table, columns: list[str], with_variance: bool, rate: np.ndarray | float | None) -> MomentLoss:
    centre, scale = np.array([centre_and_spread(table.columns[name], table.shares) for name in columns]).T
    z = (np.array([table.columns[name] for name in columns]) - centre[:, None]) / scale[:, None]
    powers = np.concatenate([z, z * z]) if with_variance else z
    size = len(z) + with_variance
    # From differences of standardised raw moments to those of the columns as they are.
    to_units = np.array([[1, 0], [2 * centre[0], scale[0]]]) * scale[0] if with_variance else np.diag(scale)
    counts = None if table.counts is None else table.counts.astype(int)
    matrix = np.linalg.inv(np.atleast_2d(np.cov(powers, fweights=counts))) / 2
    if isinstance(rate, np.ndarray):
        if rate.shape != (size, size) or not np.allclose(rate, rate.T) or not np.linalg.eigvalsh(rate)[0] > 0:
            raise TajaxError(
                f"learning_rate must be a number, or a symmetric positive definite {size} by {size} matrix."
            )
        matrix = to_units.T @ rate @ to_units
    elif rate is not None:
        matrix = rate * (matrix if with_variance else to_units.T @ to_units)
    from_units = np.linalg.inv(to_units)
    return MomentLoss(
        centre, scale, powers @ table.shares, table.observations * matrix, from_units.T @ matrix @ from_units
    )


def loss_for(problem: Problem, estimator: Estimator, learning_rate: ArrayLike | None = None) -> PseudoLikelihood:
    rate: np.ndarray | float | None = None
    if learning_rate is not None:
        is_matrix = np.ndim(learning_rate) > 0
        rate = (
            np.asarray(learning_rate, float) if is_matrix else number_between("learning_rate", learning_rate, 0, np.inf)
        )
    summaries = [summary for summary in estimator.summaries if summary and summary.kind != "quantile"]
    if len(summaries) == len(estimator.names):
        columns = [summary.column for summary in summaries if summary.kind == "mean"]
        return _moment_loss(estimator.table, columns, len(columns) < len(summaries), rate)
    if not problem.equations.has_loss:
        raise TajaxError(
            "General Bayes needs a loss, and this functional minimises none. Use Mean, MeanVariance, Quantile, a "
            "regression or LossMinimizer, or use tajax.fit."
        )
    if isinstance(rate, np.ndarray):
        raise TajaxError("Only Mean and MeanVariance take a matrix as learning_rate. Give one number.")
    if rate is None:
        # p / tr(J⁻¹I), which makes the loss grow like a log likelihood ratio, whatever the units. As the
        # covariance is J⁻¹IJ⁻¹/n, this needs no second derivative, and so serves a loss with kinks too.
        root = np.linalg.cholesky(problem.covariance)
        eigenvalues = np.linalg.eigvalsh(problem.counts.sum() * root.T @ problem.variability @ root)
        rate = len(root) / np.sum(np.sqrt(np.abs(eigenvalues)))
    return ScaledLoss(np.float64(rate))


def general_bayes(
    data: Data,
    functional: Functional,
    prior: Distributions | None = None,
    *,
    learning_rate: ArrayLike | None = None,
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
    design: Design | None = None,
    where: str | None = None,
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
    selection = Selection(missing, counts, design, where)
    likelihood_for = functools.partial(loss_for, learning_rate=learning_rate)
    return pseudo_posterior("gb", likelihood_for, data, functional, prior, request, selection)
