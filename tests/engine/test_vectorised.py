import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from tajax.augmentation.priors import build_prior
from tajax.density.interface import log_density
from tajax.engine import vectorised
from tajax.engine.runtime import float64_with_jax_defaults

pytestmark = pytest.mark.newest_jax

VALUES = [-np.inf, -3, -2, -1, -0.5, -1e-18, 0, 1e-300, 1e-18, 1e-9, 0.0019, 0.0021, 0.5, 1, 2, 3, 1e10, np.inf, np.nan]


@pytest.mark.parametrize("name", ["log", "log1p", "power"])
def test_a_replacement_agrees_with_numpy_at_every_edge(name):
    arguments = np.array(list(itertools.product(VALUES, repeat=1 + (name == "power")))).T
    with float64_with_jax_defaults(), np.errstate(all="ignore"):
        traced = jax.make_jaxpr(jax.jit(getattr(jnp, name)))(*arguments)

        def ours(*values):
            return vectorised.evaluate(traced.jaxpr, traced.consts, *values)[0]

        np.testing.assert_allclose(jax.jit(ours)(*arguments), getattr(np, name)(*arguments), rtol=2e-13)
        assert not {"log", "log1p", "pow"} & set(str(jax.make_jaxpr(ours)(*arguments)).split())


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (dist.InverseGamma(6.6, 60.0), stats.invgamma(6.6, scale=60)),
        (dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (dist.Beta(0.5, 3.0), stats.beta(0.5, 3)),
    ],
)
def test_priors_keep_their_densities(prior, law):
    points = np.concatenate([[-1.0], law.ppf(np.linspace(1e-6, 1 - 1e-6, 70_000))])  # more than one piece
    found = log_density(build_prior({"x": prior}, ["x"]).density, points[None])
    np.testing.assert_allclose(found, law.logpdf(points), atol=1e-6)
