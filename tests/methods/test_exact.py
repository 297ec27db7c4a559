"""Posteriors that are known exactly. With 100,000 draws, 0.03 sd is over four Monte Carlo errors."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import tajax
from tajax import DirichletProcess, TajaxWarning
from tajax import functionals as fn
from tajax.augmentation.induced import Effort
from tajax.augmentation.priors import build_prior
from tajax.augmentation.weighting import Weighting
from tajax.proposals.posterior import RESAMPLERS
from tests import oracles
from tests.examples import model_of
from tests.oracles import TEN, assert_moments

every_sampler = pytest.mark.parametrize("sampler", ["auto", *RESAMPLERS, pytest.param("smc", marks=pytest.mark.slow)])
fit = functools.partial(tajax.fit, draws=25_000)


def normal_base(concentration, sd):
    return DirichletProcess(concentration, {"y": dist.Normal(0, sd)}, grid=1e-5)


@every_sampler
@pytest.mark.parametrize(
    ("functional", "name", "proposal", "mean", "sd"),
    [
        (fn.Mean("y"), "mean", normal_base(0.5, 10), 3.550, 0.903),
        (fn.Mean("y"), "mean", normal_base(2, 3), 3.740, 0.749),
        (fn.Quantile("y", 0.5), "quantile", normal_base(0.5, 10), 4.225, 0.801),
    ],
)
def test_ten_numbers(functional, name, proposal, mean, sd, sampler):
    posterior = fit({"y": TEN}, functional, {name: dist.Normal(3, 2)}, proposal=proposal, sampler=sampler)
    assert_moments(posterior, name, mean, sd, 0.03)


@pytest.mark.parametrize("sampler", RESAMPLERS)
def test_a_prior_against_the_data_warns(sampler):
    with pytest.warns(TajaxWarning):
        posterior = tajax.fit(
            {"y": TEN}, fn.Mean("y"), {"mean": dist.Normal(9, 0.3)}, proposal=normal_base(0.5, 10), sampler=sampler
        )
    assert posterior.ess()["mean"] < 50
    assert any("draws are effective" in text and "disagrees with the data" in text for text in posterior.warnings)


@every_sampler
@pytest.mark.parametrize(
    ("ones", "rows", "proposal"),
    [
        (7, 20, DirichletProcess(3, {"y": dist.Bernoulli(0.8)})),
        (7, 20, DirichletProcess(0.01)),
        (7, 20, None),
        (300, 1000, None),
    ],
)
def test_a_share_has_the_beta_posterior(ones, rows, proposal, sampler):
    posterior = fit(
        {"y": np.arange(rows) < ones}, fn.Mean("y"), {"mean": dist.Beta(2, 3)}, proposal=proposal, sampler=sampler
    )
    exact = stats.beta(2 + ones, 3 + rows - ones)
    assert_moments(posterior, "mean", exact.mean(), exact.std(), 0.03)
    assert posterior.diagnostics["q"] == "exact"


@pytest.mark.parametrize("ones", [0, 10])
def test_a_share_of_none_or_all(ones):
    posterior = fit({"y": np.arange(10) < ones}, fn.Mean("y"), {"mean": dist.Beta(1, 1)})
    assert_moments(posterior, "mean", (1 + ones) / 12, stats.beta(1, 11).std(), 0.03)


def categories():
    drawn = numpyro.sample("category", dist.Categorical(np.array([0.5, 0.3, 0.2])))
    for index, name in enumerate("abc"):
        numpyro.deterministic(name, drawn == index)


SHARES = dict(zip("abc", np.repeat(np.eye(3), [4, 9, 7], axis=1), strict=True))


@pytest.mark.slow
@every_sampler
def test_category_shares_have_the_dirichlet_posterior(sampler):
    def prior():  # Dirichlet(2, 3, 1), without its last share
        a = numpyro.sample("mean[a]", dist.Beta(2, 4))
        numpyro.sample(
            "mean[b]",
            dist.TransformedDistribution(
                dist.Beta(3, 1), dist.transforms.AffineTransform(0, 1 - a, dist.constraints.unit_interval)
            ),
        )

    posterior = fit(SHARES, fn.Mean(["a", "b"]), prior, proposal=DirichletProcess(2, categories), sampler=sampler)
    for name, count in (("mean[a]", 6), ("mean[b]", 12)):
        assert_moments(posterior, name, count / 26, stats.beta(count, 26 - count).std(), 0.03)


def test_a_dirichlet_prior_on_all_shares_with_the_default_proposal():
    posterior = fit(SHARES, fn.Mean(list("abc")), {"mean": dist.Dirichlet(np.array([2.0, 3, 1]))})
    assert_moments(posterior, "mean[c]", 8 / 26, stats.beta(8, 18).std(), 0.03)


@every_sampler
def test_a_cauchy_base(sampler):
    edges = np.linspace(-8, 14, 221)
    base = stats.cauchy(0, 2)
    exact = oracles.augmented(edges, oracles.mean_cdf(edges, TEN, 1, base), base.cdf(edges), stats.norm(3, 2))
    posterior = fit(
        {"y": TEN},
        fn.Mean("y"),
        {"mean": dist.Normal(3, 2)},
        proposal=DirichletProcess(1, {"y": dist.Cauchy(0, 2)}),
        sampler=sampler,
    )
    assert_moments(posterior, "mean", *exact, 0.03)
    assert posterior.log_q({"mean": 1.5}) == pytest.approx(base.logpdf(1.5))


def test_a_prior_on_the_mean_alone_gives_the_same_mean_beside_the_variance():
    posterior = fit({"y": TEN}, fn.MeanVariance("y"), {"mean": dist.Normal(3, 2)}, proposal=normal_base(0.5, 10))
    assert_moments(posterior, "mean", 3.550, 0.903, 0.03)


def joint_prior():
    variance = numpyro.sample("variance", dist.InverseGamma(6.623, 60.442))
    numpyro.sample("mean", dist.Normal(3.5, variance**0.5))


VARIANCE = stats.invgamma(6.623, scale=60.442)


@pytest.mark.parametrize(
    ("prior", "margins"),
    [
        ({"mean": dist.Normal(3, 2)}, {0: stats.norm(3, 2)}),
        ({"variance": dist.InverseGamma(6.623, 60.442)}, {1: VARIANCE}),
        (joint_prior, {0: stats.t(2 * 6.623, 3.5, np.sqrt(60.442 / 6.623)), 1: VARIANCE}),
    ],
)
def test_weighted_prior_draws_have_the_marginal_p(prior, margins):
    model = model_of({"y": TEN}, fn.MeanVariance("y"), normal_base(0.5, 10))
    weighting = Weighting.of(
        model, build_prior(prior, model.estimator.names), seed=0, effort=Effort(first_draws=1_000_000)
    )
    pool = weighting.weigh(model.prior_stream(seed=1).take(200_000))
    assert np.mean(np.exp(pool.log_weights)) == pytest.approx(1, abs=5 / np.sqrt(pool.effective))
    for place, law in margins.items():
        levels = np.linspace(0.02, 0.98, 25)
        found = pool.weights @ (pool.theta[place][:, None] <= law.ppf(levels))
        assert np.abs(found - levels).max() < 2.2 / np.sqrt(pool.effective)
