"""A base is what it draws, whatever NumPyro reports of it."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions import constraints
from scipy import stats

import tajax
from tajax import DirichletProcess, TajaxError
from tajax import functionals as fn
from tajax.data.table import Table
from tajax.distributions import supports
from tajax.engine.runtime import float64_with_jax_defaults
from tajax.proposals.dirichlet.marginals import CHECKED, agrees
from tajax.proposals.dirichlet.user_base import build_base
from tests import oracles
from tests.augmentation.test_priors import affine, mixture, two_uniforms
from tests.oracles import TEN, assert_moments

TABLE = Table({"y": np.ones(1)})


def base_of(distribution):
    return build_base({"y": distribution}, TABLE)


def normal_and_exponential():
    return mixture(dist.Normal(0, 10), dist.Exponential(0.2), support=constraints.real)


def mixed_cdf(x):
    return (stats.norm.cdf(x, 0, 10) + 2 * stats.expon.cdf(x, scale=5)) / 3


@pytest.mark.parametrize(
    ("distribution", "bounds", "discrete"),
    [
        (two_uniforms(), (0, 3), False),
        (affine(dist.Beta(2, 2), 2, -3), (-1, 2), False),
        (dist.FoldedDistribution(dist.Uniform(-4, -1)), (1, 4), False),
        (affine(dist.Poisson(2), 1, 2).mask(False), (1, np.inf), True),
        (mixture(dist.Poisson(2), dist.Normal(), support=constraints.real), (-np.inf, np.inf), False),
        (dist.ZeroInflatedDistribution(dist.DiscreteUniform(2, 5), gate=0.5), (0, 5), True),
    ],
)
def test_bounds_and_discreteness(distribution, bounds, discrete):
    assert (supports.bounds(distribution), all(supports.discreteness(distribution))) == (bounds, discrete)


@pytest.mark.parametrize(
    ("distribution", "possible", "impossible"),
    [
        (two_uniforms(), 2.5, 3.5),
        (affine(dist.Poisson(2), 0, 0.1), 0.3, 0.35),
        (dist.Categorical(np.array([0.5, 0, 0.5])).mask(False), 2, 1),
    ],
)
def test_what_a_base_can_produce(distribution, possible, impossible):
    with pytest.raises(TajaxError, match=f"cannot produce the value {impossible} of column 'y', in row 1 "):
        base_of(distribution).check_can_produce(Table({"y": np.array([possible, impossible], float)}), {"y": 0.0})


def test_scales_and_masks_leave_the_chances_alone_and_a_short_list_is_refused():
    def model():
        with handlers.scale(scale=3.0), handlers.mask(mask=False):
            numpyro.sample("y", dist.Bernoulli(0.2))

    np.testing.assert_allclose(build_base(model, TABLE).finite_support()[1], [0.8, 0.2])
    assert base_of(dist.ZeroInflatedDistribution(dist.DiscreteUniform(2, 5), gate=0.5)).finite_support() is None


@pytest.mark.parametrize("family", CHECKED)
def test_the_families_that_a_fit_does_not_check(family):
    base = base_of(family(2) if family is dist.Exponential else family(1, 2))
    assert agrees(base.marginal("y"), base.pilot()["y"], discrete=False)


@pytest.mark.parametrize(
    ("distribution", "cdf"),
    [
        (normal_and_exponential(), mixed_cdf),
        (dist.Normal(1, 2).mask(False), stats.norm(1, 2).cdf),
        (mixture(dist.Weibull(2, 0.7)), stats.weibull_min(0.7, scale=2).cdf),
        (dist.DiscreteUniform(-3, 4), stats.randint(-3, 5).cdf),
    ],
)
def test_a_true_distribution_function_is_used(distribution, cdf):
    with float64_with_jax_defaults():
        np.testing.assert_allclose(base_of(distribution).marginal("y").cdf(TEN), cdf(TEN), rtol=1e-6)


class ShiftedDraws(dist.Laplace):
    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape) + 0.2


class TiltedDensity(dist.Laplace):
    def log_prob(self, value):
        return super().log_prob(value) + 0.01 * value


@pytest.mark.parametrize(
    "distribution", [ShiftedDraws(), TiltedDensity(), dist.TruncatedNormal(0, 1, low=10), dist.Categorical(np.ones(1))]
)
def test_a_wrong_or_absent_one_is_not(distribution):
    assert base_of(distribution).marginal("y") is None


def test_a_base_in_text_may_refer_to_an_object():
    for centre in (0.0, 5.0):  # the second must not be taken for the first
        hidden = dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(centre, 1))
        base = build_base(DirichletProcess(1, {"y": "Normal(hidden, 1)", "hidden": hidden}).base, TABLE)
        oracles.assert_distributed(base.pilot()["y"], stats.norm(centre, np.sqrt(2)).cdf)


@pytest.mark.slow
def test_a_quantile_under_a_mixed_base():
    class Law:
        cdf = staticmethod(mixed_cdf)

    edges = np.linspace(-12, 12, 24_001) + 5e-4
    exact = oracles.augmented(
        edges, *(oracles.quantile_cdf(edges, rows, 2, Law, 0.2) for rows in (TEN, [])), stats.norm(0, 2)
    )
    proposal = DirichletProcess(2, {"y": normal_and_exponential()})
    posterior = tajax.fit({"y": TEN}, fn.Quantile("y", 0.2), {"quantile": dist.Normal(0, 2)}, proposal=proposal)
    assert posterior.diagnostics["q"] == "exact"
    assert_moments(posterior, "quantile", *exact, 4 / np.sqrt(posterior.ess()["quantile"]))
