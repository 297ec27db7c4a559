"""Further functionals, new rows and bands, from the kept parameters of a mixture."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import stats

from tajax.engine import random, runtime
from tajax.engine.arrays import Array, PyTree
from tajax.engine.kernel import Kernel
from tajax.errors import TajaxError
from tajax.proposals.mixture.blocked_gibbs import Parameters
from tajax.proposals.mixture.chains import MixtureSolver
from tajax.proposals.mixture.process import Mixture
from tajax.recipes.estimator import Estimator
from tajax.recipes.stage import Solution
from tajax.results.predictive import MOST_CURVES
from tajax.stages.predictive import Predictive


def _over_draws(kernel: Kernel, common: tuple[PyTree, ...], parameters: Parameters, size: int) -> PyTree:
    """Run `kernel(*common, parameters, numbers)` on pieces of one size. Results have the draws on their last axis."""
    count, common = len(parameters.weights), runtime.to_device(common)

    def run(first: int) -> PyTree:
        numbers = np.minimum(np.arange(first, first + size), count - 1)
        return kernel(*common, jax.tree.map(lambda values: values[numbers], parameters), numbers)

    pieces = runtime.parallel_map(run, range(0, count, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *pieces)


@Kernel
def _solve(solver: MixtureSolver, parameters: Parameters, numbers: Array) -> Solution:
    return solver.solve(parameters, numbers.astype(jnp.uint64))


def solve_on(mixture: Mixture, estimator: Estimator, parameters: Parameters) -> np.ndarray:
    size = int(np.clip(2**17 // mixture.own_atoms, 1, 256))
    theta, status, _ = _over_draws(
        _solve, (MixtureSolver.of(mixture, estimator),), parameters, min(size, len(parameters.weights))
    )
    if status.any():
        raise TajaxError(
            f"{estimator.names[0]!r} has no value in {np.mean(status > 0):.1%} of the mixture's draws. Use a "
            "DirichletProcess."
        )
    return theta


@Kernel
def _new_rows(mixture: Mixture, what: Predictive, state: Array, parameters: Parameters, numbers: Array) -> Array:
    columns = jax.vmap(lambda one, number: mixture.new_rows(one, random.word(state, number)[None]))(parameters, numbers)
    return what.with_gaps((columns[..., 0].T,))


@Kernel
def _curves(mixture: Mixture, what: Predictive, parameters: Parameters, _: Array) -> tuple[Array, Array]:
    def of_column(j: int, points: Array, values: Array, weights: Array) -> tuple[Array, Array]:
        weights = jnp.where(jnp.isnan(values), 0, weights)
        values, weights = jnp.nan_to_num(values), weights / weights.sum()
        if j not in mixture.centres:
            return (values.reshape(-1) <= points[:, None]) @ weights.reshape(-1), jnp.zeros_like(points)
        # A covariate is normal within a component, and a response within each combination of discrete values too.
        groups = mixture.prior.components * (mixture.nodes.combinations if j in mixture.responses else 1)
        values = (values - mixture.centres[j]).reshape(groups, -1)
        weights = weights.reshape(groups, -1) + 1e-300
        masses = weights.sum(axis=1)
        means = jnp.sum(weights * values, axis=1) / masses
        sds = jnp.sqrt(jnp.sum(weights * (values - means[:, None]) ** 2, axis=1) / masses)
        z = (points[:, None] - mixture.centres[j] - means) / (sds + 1e-300)
        return stats.norm.cdf(z) @ masses, jnp.nan_to_num(stats.norm.pdf(z) / sds, posinf=0) @ masses

    def of_draw(one: Parameters) -> tuple[Array, Array]:
        columns, weights = mixture.atoms(one, mixture.nodes)
        values = what.with_gaps((columns,))
        cdfs, densities = zip(
            *(of_column(j, what.points[j], values[j], weights) for j in range(len(values))), strict=True
        )
        return jnp.stack(cdfs), jnp.stack(densities)

    return jax.tree.map(lambda curves: jnp.moveaxis(curves, 0, -1), lax.map(of_draw, parameters))


def predict(mixture: Mixture, what: Predictive, parameters: Parameters, seed: int) -> dict[str, np.ndarray]:
    rows = _over_draws(_new_rows, (mixture, what, random.stream(seed, "new rows")), parameters, 1024)
    some = jax.tree.map(lambda values: values[:: -(-len(values) // MOST_CURVES)], parameters)
    cdf, density = _over_draws(_curves, (mixture.with_rule("cubic", 128), what), some, 250)
    return {"predictive_rows": rows, "predictive_cdf": cdf.astype(np.float32), "predictive_density": density}
