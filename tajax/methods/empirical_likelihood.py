"""Bayesian empirical likelihood (Lazar, Biometrika 2003)."""

import jax.numpy as jnp
import numpy as np

from tajax.data.design import Design
from tajax.distributions.models import Distributions
from tajax.draws.request import Request
from tajax.engine.arrays import Array
from tajax.engine.atoms import Atoms
from tajax.engine.elementary import log_positive
from tajax.engine.fusion import materialise
from tajax.engine.linalg import apply, invert_with_ridge, symmetric
from tajax.engine.newton import Step, damped_newton
from tajax.engine.runtime import pytree
from tajax.engine.status import Status
from tajax.functionals.interface import Functional
from tajax.io.files import Data
from tajax.io.loading import Selection
from tajax.methods.pseudo_posterior import Problem, PseudoLikelihood, pseudo_posterior
from tajax.recipes.estimator import Estimator
from tajax.results.posterior import Posterior

_MOST_STEPS = 80


def log_likelihood_ratio(g: Array, counts: Array) -> Array:
    """max Σ log(n wᵢ) subject to Σ wᵢ gᵢ = 0, for g (equations, rows, draws); −∞ if 0 is outside their hull.

    The maximum is −Σ log(1 + λ·gᵢ) at the λ that makes that least. Below 1/n, where no solution lies, Owen
    continues the logarithm by a parabola, so that Newton's method may step anywhere.
    """
    atoms = Atoms(g, counts[:, None], shared=False)
    weights = counts[:, None]
    floor = 1 / jnp.sum(counts)

    def dual(multiplier: Array) -> Array:
        z = 1 + atoms.linear(g, multiplier)
        below = jnp.minimum(z / floor - 1, 0)
        return -atoms.total(weights * (log_positive(jnp.maximum(z, floor)) + below - below**2 / 2))

    def step_from(multiplier: Array) -> Step:
        z = materialise(1 + atoms.linear(g, multiplier))
        reciprocal = materialise(1 / jnp.maximum(z, floor))
        descent = atoms.total(g * materialise(weights * reciprocal * (2 - z * reciprocal)))
        hessian = symmetric(atoms.gram(g, None, weights * reciprocal**2))
        direction = apply(invert_with_ridge(hessian, jnp.asarray(1e-30))[0], descent)
        decrement = jnp.sum(direction * descent, axis=0)
        level = dual(multiplier)
        # A λ with every gᵢ on one side proves that there is no solution.
        outside = (atoms.total(weights * (z < 1)) == 0) & (level < 0)
        return Step(
            jnp.where(outside, jnp.nan, direction),
            decrement < 1e-6,
            lambda point, length: dual(point) <= level - 1e-4 * length * decrement,
        )

    multiplier, status = damped_newton(step_from, jnp.zeros((len(g), g.shape[-1])), _MOST_STEPS)
    return jnp.where(status == Status.OK.value, dual(multiplier), -jnp.inf)


@pytree
class EmpiricalLikelihood(PseudoLikelihood):
    scale: Array  # of each equation

    @classmethod
    def of(cls, problem: Problem, estimator: Estimator) -> "EmpiricalLikelihood":
        return cls(np.sqrt(np.diag(problem.variability)))

    def log_likelihood(self, problem: Problem, unknowns: Array) -> Array:
        g = materialise(problem.equations.values(problem.rows, unknowns) / self.scale[:, None, None])
        return log_likelihood_ratio(g, problem.counts)


def empirical_likelihood(
    data: Data,
    functional: Functional,
    prior: Distributions | None = None,
    *,
    draws: int = 10_000,
    chains: int = 4,
    seed: int = 0,
    missing: str = "error",
    counts: str | None = None,
    design: Design | None = None,
    where: str | None = None,
) -> Posterior:
    """The prior times the profile empirical likelihood of the functional's estimating equations.

    Parameters without a prior, nuisance ones too, get a flat one and are integrated out. The arguments are
    those of `fit`.

    >>> from tajax import functionals as fn
    >>> round(empirical_likelihood({"y": [1, 2, 4, 5]}, fn.Mean("y")).mean()["mean"], 1)
    3.0
    """
    request = Request.of(draws, chains, seed)
    selection = Selection(missing, counts, design, where)
    return pseudo_posterior("bel", EmpiricalLikelihood.of, data, functional, prior, request, selection)
