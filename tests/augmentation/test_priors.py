"""A prior means what NumPyro means by it, whether it is given as objects, as a model or as text."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions import constraints, transforms
from numpyro.infer.util import log_density as numpyro_log_density
from scipy import stats

import tajax
from tajax import DirichletProcess, TajaxError
from tajax import functionals as fn
from tajax.augmentation.priors import build_prior
from tajax.engine.runtime import float64_with_jax_defaults
from tests.oracles import TEN, assert_moments, moments

POINTS = np.linspace(-4.03, 6.07, 42)


def logs(prior, points, names=("m",)):
    with float64_with_jax_defaults():
        return np.asarray(jax.jit(build_prior(prior, names).density.log_density)(np.atleast_2d(points)))


def mixture(*components, **options):
    weights = np.arange(1.0, len(components) + 1)
    return dist.MixtureGeneral(dist.Categorical(weights / weights.sum()), components, **options)


def affine(base, loc, scale):
    return dist.TransformedDistribution(base, transforms.AffineTransform(loc, scale))


def random_distribution(generator, depth):
    """One whose every part validates its values, so that NumPyro's own density is right."""
    a, b = generator.uniform(0.5, 3, 2)
    if not depth:
        return [
            dist.Normal(a, b), dist.Gamma(a, b), dist.Uniform(-a, b), dist.Exponential(a), dist.Beta(a, b),
            dist.TruncatedNormal(0, a, low=-b), dist.TruncatedCauchy(0, 1, low=-a, high=b), dist.LogNormal(0, a),
        ][generator.integers(8)]  # fmt: skip
    inner = random_distribution(generator, depth - 1)
    if (kind := generator.integers(3)) == 0:
        return affine(inner, a - 1, b * generator.choice([-1, 1]))
    if kind == 1:
        return mixture(inner, random_distribution(generator, depth - 1), support=constraints.real)
    return inner


@pytest.mark.parametrize("seed", range(8))
def test_a_random_model_has_numpyros_log_density(seed):
    generator = np.random.default_rng(seed)
    with jax.enable_x64():
        first, second = (random_distribution(generator, depth) for depth in (2, 1))
    scales, mask, past = generator.uniform(0.1, 2, 5), generator.random(3) < 0.6, generator.normal(size=3)

    def model():
        with handlers.scale(scale=scales[0]):
            a = numpyro.sample("a", first)
            numpyro.factor("pull", -(a**2))
            with numpyro.plate("groups", 2), handlers.scale(scale=scales[1:3]):
                b = numpyro.sample("b", second)
        with numpyro.plate("rows", 3), handlers.mask(mask=mask), handlers.scale(scale=scales[3]):
            numpyro.sample("past", dist.Normal(a + b[0], scales[4]), obs=np.where(mask, past, np.nan))
        numpyro.sample("events", dist.Poisson(jnp.exp(b[1])), obs=3)

    def theirs(theta):
        return numpyro_log_density(model, (), {}, {"a": theta[0], "b": theta[1:]})[0]

    points = generator.normal(0.5, 1.5, (3, 2000))
    with jax.enable_x64(), numpyro.validation_enabled():
        expected = np.nan_to_num(jax.jit(jax.vmap(theirs, 1))(points), nan=-np.inf, neginf=-np.inf)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(logs(model, points, ["a", "b[0]", "b[1]"]), expected, rtol=1e-9)


def uniforms(x):
    return stats.uniform.pdf(x, 0, 1) / 3 + stats.uniform.pdf(x, 0, 3) * 2 / 3


def two_uniforms():
    return mixture(dist.Uniform(0, 1), dist.Uniform(0, 3))


@pytest.mark.parametrize(
    ("make", "density"),
    [
        (two_uniforms, uniforms),
        (lambda: mixture(two_uniforms(), dist.Uniform(4, 5)), lambda x: (uniforms(x) + 2 * (abs(x - 4.5) < 0.5)) / 3),
        (lambda: affine(dist.Uniform(0, 1), 2, -3), stats.uniform(-1, 3).pdf),
        (lambda: affine(dist.Beta(1, 1), 1, 4), stats.uniform(1, 4).pdf),
        (lambda: dist.FoldedDistribution(dist.Uniform(-1, 3)), lambda x: (x > 0) * (1.0 * (x < 1) + (x < 3)) / 4),
        (lambda: two_uniforms().mask(False), lambda x: 1.0 * (uniforms(x) > 0)),
        (lambda: dist.ImproperUniform(constraints.positive, (), ()), lambda x: 1.0 * (x > 0)),
        (
            lambda: affine(dist.TransformedDistribution(dist.Exponential(1), transforms.PowerTransform(0.5)), 1, 2),
            stats.weibull_min(2, 1, 2).pdf,
        ),
        (
            lambda: dist.MixtureSameFamily(
                dist.Categorical(np.array([1, 2]) / 3), affine(dist.Uniform(0, 1), 0, np.array([1.0, 3]))
            ),
            uniforms,
        ),
    ],
)
def test_a_prior_lives_on_its_true_support(make, density):
    np.testing.assert_allclose(np.exp(logs({"m": make()}, POINTS)), density(POINTS), rtol=1e-5)
    np.testing.assert_allclose(np.exp(logs(lambda: numpyro.sample("m", make()), POINTS)), density(POINTS), rtol=1e-5)


def test_a_shifted_count_is_discrete():
    prior = {"m": affine(dist.Poisson(2), 1, 1)}
    assert build_prior(prior, ["m"]).discrete
    points = np.array([0, 1, 2, 2.5, 7])
    np.testing.assert_allclose(np.exp(logs(prior, points)), stats.poisson(2, 1).pmf(points))


@pytest.mark.slow
def test_a_power_prior():
    def prior():
        share = numpyro.sample("mean", dist.Beta(1, 1))
        with handlers.scale(scale=0.25):
            numpyro.sample("past", dist.Binomial(40, share), obs=8)

    posterior = tajax.fit({"y": [1, 0, 0, 1, 1, 1]}, fn.Mean("y"), prior)
    law = stats.beta(1 + 2 + 4, 1 + 8 + 2)
    assert_moments(posterior, "mean", law.mean(), law.std(), 4 / np.sqrt(posterior.ess()["mean"]))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (mixture(dist.Delta(0.0), dist.Normal(), support=constraints.real), "both point masses and a density"),
        (affine(dist.FoldedDistribution(dist.Normal()), 1, 2), "gives no density"),
        (mixture(dist.Normal(), dist.Normal(0, -1, validate_args=False)), "impossible scale"),
        ("Normal(0, -1)", "prior for 'm'.*impossible scale"),
        ("Nromal(0, 1)", "Did you mean 'Normal'"),
        ("Normal(k, 1)", "needs a prior of its own"),
        ("__import__('os').getcwd()", "Cannot read"),
        (3, "or text such as"),
    ],
)
@pytest.mark.filterwarnings("ignore:AbsTransform")
def test_bad_priors(prior, message):
    with pytest.raises(TajaxError, match=message):
        build_prior({"m": prior}, ["m"])


@pytest.mark.parametrize("variance", ["Gamma(2, 3)", dist.Gamma(2, 3)])
def test_text_may_refer_to_text_or_to_an_object(variance):
    found = logs({"m": "Normal(1, sqrt(v))", "v": variance}, [POINTS, POINTS**2], ["m", "v"])
    expected = stats.norm.logpdf(POINTS, 1, abs(POINTS)) + stats.gamma.logpdf(POINTS**2, 2, scale=1 / 3)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_text_and_objects_give_the_same_fit():
    data, mean = {"y": [1, 0, 0, 1, 1, 1]}, fn.Mean("y")
    text = tajax.fit(data, mean, {"mean": "Beta(2, 2)"}, proposal=DirichletProcess(1, {"y": "Bernoulli(0.5)"}))
    objects = tajax.fit(data, mean, {"mean": dist.Beta(2, 2)}, proposal=DirichletProcess(1, {"y": dist.Bernoulli(0.5)}))
    np.testing.assert_allclose(text.draws["mean"], objects.draws["mean"])
    assert text.settings == objects.settings
    other = tajax.reweight(text, {"mean": "Beta(3, 2)"})
    assert_moments(other, "mean", 7 / 11, stats.beta(7, 4).std(), 4 / np.sqrt(other.ess()["mean"]))


@pytest.mark.slow
def test_a_competitor_takes_text():
    posterior = tajax.general_bayes({"y": TEN}, fn.Mean("y"), {"mean": "Normal(2, 1)"}, learning_rate=0.05)
    grid = np.linspace(-4, 10, 1001)
    exact = moments(grid, stats.norm.pdf(grid, 2, 1) * stats.norm.pdf(grid, TEN.mean(), 1))
    assert_moments(posterior, "mean", *exact, 4 / np.sqrt(posterior.ess()["mean"]))


@pytest.mark.slow
def test_a_scenario_takes_text():
    def metrics(prior, base):
        scenario = tajax.Scenario(
            "coin", lambda generator, n: {"y": generator.random(n) < 0.4}, {"mean": 0.4}, fn.Mean("y"),
            {"mean": prior}, DirichletProcess(1, {"y": base}),
        )  # fmt: skip
        return tajax.study([scenario], [20], methods=["tab"], datasets=2, draws=500).metrics

    assert metrics("Beta(2, 2)", "Bernoulli(0.5)").equals(metrics(dist.Beta(2, 2), dist.Bernoulli(0.5)))


def test_a_mixture_keeps_to_a_support_that_it_was_given_and_to_no_other():
    points, parts = np.array([-1.0, 0.5, 2.5]), (dist.Uniform(0, 1), dist.Uniform(2, 3))
    np.testing.assert_allclose(np.exp(logs({"m": mixture(*parts)}, points)), [0, 1 / 3, 2 / 3])
    cut = mixture(dist.HalfNormal(), dist.Normal(), support=constraints.positive)
    assert np.isfinite(logs({"m": cut}, points)).tolist() == [False, True, True]


def test_a_mixture_whose_components_cannot_be_confined_is_refused():
    class Rebuilt(dist.MixtureGeneral):
        @property
        def component_distributions(self):
            return list(super().component_distributions)

    with pytest.raises(TajaxError, match="in a way that tajax does not know"):
        logs({"m": Rebuilt(dist.Categorical(np.full(2, 0.5)), [dist.Normal(), dist.Cauchy()])}, POINTS)
