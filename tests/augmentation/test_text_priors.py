"""A prior given as text is recorded as text that means the same, in float64."""

import re

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tajax
from tajax import DirichletProcess, TajaxError
from tajax import functionals as fn
from tajax.augmentation.priors import build_prior
from tajax.distributions import supports
from tajax.distributions.models import describe
from tajax.distributions.text import NAMES, parse_distributions
from tajax.engine.runtime import float64_with_jax_defaults
from tests.oracles import assert_moments

# x is any number, a and b are positive, p is a share and n is a count.
TEXTS = [
    *(f"{name}(x, a)" for name in ("Cauchy", "Gumbel", "Laplace", "Levy", "LogNormal", "Logistic", "Normal")),
    *(f"{name}(a, b)" for name in ("Beta", "Gamma", "GammaPoisson", "Gompertz", "InverseGamma", "Kumaraswamy")),
    *(f"{name}(a, b)" for name in ("NegativeBinomial2", "Pareto", "Weibull")),
    *(f"{name}(a)" for name in ("Chi2", "Exponential", "HalfCauchy", "HalfNormal", "Poisson")),
    *(f"{name}({chance})" for name in ("Bernoulli", "Geometric") for chance in ("p", "logits=x")),
    *(
        f"{name}(x, a, {ends})"
        for name in ("TruncatedCauchy", "TruncatedNormal")
        for ends in ("low=b", "high=b", "low=-a, high=b", "low=b, high=inf")
    ),
    "AsymmetricLaplace(x, a, b)", "BetaBinomial(a, b, n)", "BetaProportion(p, a)", "Binomial(n, p)",
    "Binomial(n, logits=x)", "Categorical([p, 1 - p])", "Categorical(logits=[x, a, b])", "Dirichlet([a, b])",
    "DiscreteUniform(-n, n)", "LogUniform(a, a + b)", "SoftLaplace(x, a)", "StudentT(a, x, b)", "Uniform(x, x + a)",
    "ZeroInflatedPoisson(p, a)", "BetaProportion([p, 1 - p], a)", "LogNormal(log(p), sqrt(a))",
    "MultivariateNormal([x, a], [[a + 1, p], [p, b + 1]])",
    "MultivariateNormal([x, a], precision_matrix=[[a + 1, p], [p, b + 1]])",
    "MultivariateStudentT(a, [x, b], [[a, 0], [x, b]])",
    "Mixture([p, 1 - p], [BetaProportion(p, a), TruncatedNormal(x, a, low=0, high=1)])",
    "Mixture([p, 1 - p], [NegativeBinomial2(a, b), Mixture([p, 1 - p], [Poisson(a), Binomial(n, p)])])",
]  # fmt: skip
positive = st.floats(0.1, 20)
numbers = {"x": st.floats(-5, 5), "a": positive, "b": positive, "p": st.floats(0.01, 0.99), "n": st.integers(1, 9)}


def read(text):
    return parse_distributions({"m": text}, "prior")["m"]


def test_every_family_is_tried():
    assert {text.partition("(")[0] for text in TEXTS} == set(NAMES) - {"Delta"}  # which has tests of its own


@pytest.mark.parametrize("template", TEXTS)
@settings(max_examples=5)
@given(st.fixed_dictionaries(numbers))
def test_a_description_is_read_back_in_float64(template, values):
    first = read(re.sub(r"\b[xabpn]\b", lambda name: f"({values[name[0]]!r})", template))
    second = read(describe(first))
    assert type(second) is type(first)
    for ours, theirs in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert np.asarray(ours).dtype != np.float32
        np.testing.assert_allclose(np.asarray(theirs, float), np.asarray(ours, float), rtol=1e-12, atol=1e-13)


def test_a_location_keeps_the_digits_that_its_scale_needs():
    assert read(describe(read("Normal(1700000000.1234567, 0.0001)"))).loc == 1700000000.1234567
    assert read(describe(read("Uniform(1700000000000001, 1700000000000004)"))).high == 1700000000000004
    assert describe(read("Normal(0.1 + 0.2, 1 / 3)")) == "Normal(loc=0.3, scale=0.333333333333333)"


@pytest.mark.parametrize(
    ("text", "exact", "points"),
    [
        ("BetaProportion(0.3, 8.1)", stats.beta(2.43, 5.67).logpdf, [0.1, 0.7]),
        ("NegativeBinomial2(3.3, 2.1)", stats.nbinom(2.1, 2.1 / 5.4).logpmf, [0.0, 4]),
    ],
)
def test_families_that_are_given_by_their_mean(text, exact, points):
    recorded = build_prior({"m": text}, ["m"]).description
    np.testing.assert_allclose(build_prior(recorded, ["m"]).density.on_host(np.array([points])), exact(points), 1e-7)


@pytest.mark.parametrize(("low", "high"), [(9, 12), (-12, -9), (50, 51), (-1, 2), (40, None), (None, -40), (-3, None)])
def test_a_normal_may_be_truncated_anywhere(low, high):
    law = stats.truncnorm(-np.inf if low is None else low, np.inf if high is None else high, 3, 2)
    ends = {end: None if z is None else 3 + 2.0 * z for end, z in (("low", low), ("high", high))}
    points = law.ppf([0.1, 0.5, 0.9])
    with float64_with_jax_defaults():
        found = supports.log_prob(dist.TruncatedNormal(3.0, 2.0, **ends), points)
    np.testing.assert_allclose(found, law.logpdf(points), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Cauchy", "Laplace", "Logistic", "SoftLaplace", "StudentT"])
@pytest.mark.parametrize(("low", "high"), [(-1, 2), (0.5, 2), (800, 803), (-803, -800)])
def test_every_truncated_family_integrates_to_one(family, low, high):
    points = np.linspace(low, high, 3001)
    with float64_with_jax_defaults():
        base = dist.StudentT(30.0) if family == "StudentT" else getattr(dist, family)(0.0, 1.0)
        logs = np.asarray(supports.log_prob(dist.TruncatedDistribution(base, low, high), points))
    assert np.trapezoid(np.exp(logs), points) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("text", ["TruncatedNormal(0, 1, low=12, high=9)", "Uniform(1, 1)", "DiscreteUniform(2, 1)"])
def test_an_empty_interval_is_refused(text):
    with pytest.raises(TajaxError, match="prior for 'm'.*low must be below high"):
        read(text)


@pytest.mark.slow
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("form", ["{}", "Mixture([0.5, 0.5], [{}, TruncatedNormal(0, 1, low=60)])"])
def test_the_posterior_under_a_far_truncation(side, form):
    """Within the interval the prior is Normal(0, 1), so with a constant q the posterior is a known tilt."""
    y, (low, high) = side * np.random.default_rng(0).normal(9.3, 1, 40), sorted([9 * side, 12 * side])
    options = {"proposal": DirichletProcess(1, {"y": "Normal(0, 10)"})}
    prior = {"mean": form.format(f"TruncatedNormal(0, 1, low={low}, high={high})")}
    posterior = tajax.fit({"y": y}, fn.Mean("y"), prior, log_q=lambda theta: 0.0, **options)
    draws = tajax.fit({"y": y}, fn.Mean("y"), None, draws=100_000, seed=1, **options).draws["mean"].ravel()
    weights = stats.truncnorm.pdf(draws, low, high)
    mean = np.average(draws, weights=weights)
    sd = np.sqrt(np.average((draws - mean) ** 2, weights=weights))
    assert_moments(posterior, "mean", mean, sd, 5 / np.sqrt(posterior.ess()["mean"]))
    assert ("prior_components" in posterior.to_dict()) == form.startswith("Mixture")
