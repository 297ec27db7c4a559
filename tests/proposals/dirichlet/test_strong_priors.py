"""Where reweighting fails: priors that are narrow or at odds with the data, many dimensions, and discrete θ."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import tajax
from tajax import DirichletProcess, TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.samplers.pareto import pareto_k
from tests import oracles
from tests.oracles import TEN, assert_moments

MEAN, BASE = fn.Mean("y"), stats.norm(0, 10)
PROPOSAL = DirichletProcess(0.5, {"y": dist.Normal(0, 10)}, grid=1e-5)
THOUSAND = np.random.default_rng(0).normal(size=1000)


def disagreeing(*arguments, sampler="smc", **options):
    with pytest.warns(TajaxWarning, match="prior and the data disagree"):
        posterior = tajax.fit(*arguments, sampler=sampler, **options)
    assert posterior.settings["sampler"] == {"auto": "curve"}.get(sampler, sampler)
    return posterior


@pytest.mark.parametrize("sampler", ["auto", pytest.param("smc", marks=pytest.mark.slow)])
def test_a_prior_against_ten_numbers(sampler):
    posterior = disagreeing({"y": TEN}, MEAN, {"mean": dist.Normal(9, 0.3)}, proposal=PROPOSAL, sampler=sampler)
    assert_moments(posterior, "mean", 8.924, 0.301, 0.05)
    assert abs(posterior.mean()["mean"] - 8.924) < 4 * posterior.mcse()["mean"] + 5e-4


@pytest.mark.slow
@pytest.mark.parametrize(("data", "counts"), [({"y": np.arange(50) < 5}, None), ({"y": [1, 0], "n": [5, 45]}, "n")])
def test_five_ones_in_fifty_against_a_fair_coin(data, counts):
    posterior = disagreeing(data, MEAN, {"mean": dist.Beta(200, 200)}, counts=counts)
    assert_moments(posterior, "mean", 205 / 450, stats.beta(205, 245).std(), 0.05)


def by_quadrature(prior, edges):
    return oracles.augmented(edges, *(oracles.mean_cdf(edges, rows, 0.5, BASE) for rows in (THOUSAND, [])), prior)


ERROR = THOUSAND.std() / np.sqrt(1000)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "smc"])
def test_a_prior_a_hundred_times_narrower_than_the_standard_error(sampler):
    centre, width = THOUSAND.mean() + ERROR, ERROR / 100
    posterior = tajax.fit(
        {"y": THOUSAND}, MEAN, {"mean": dist.Normal(centre, width)}, proposal=PROPOSAL, sampler=sampler
    )
    assert_moments(
        posterior, "mean", *by_quadrature(stats.norm(centre, width), centre + width * np.linspace(-6, 6, 49)), 0.05
    )


@pytest.mark.slow
def test_a_conflict_of_eight_standard_errors():
    centre = THOUSAND.mean() + 8 * ERROR
    posterior = disagreeing({"y": THOUSAND}, MEAN, {"mean": dist.Normal(centre, ERROR)}, proposal=PROPOSAL)
    mean, sd = by_quadrature(stats.norm(centre, ERROR), centre + ERROR * np.linspace(-9, 5, 141))
    assert_moments(posterior, "mean", mean, sd, 0.05)
    assert abs(posterior.mean()["mean"] - mean) < 4 * posterior.mcse()["mean"]


def test_the_quadrature_itself_finds_the_cauchy_law():
    edges, base = np.linspace(0, 0.5, 51), stats.cauchy(1, 10)
    np.testing.assert_allclose(np.diff(oracles.mean_cdf(edges, [], 0.5, base)), np.diff(base.cdf(edges)), rtol=1e-4)


@pytest.mark.slow
def test_hard_bounds_that_few_proposals_meet():
    posterior = disagreeing({"y": np.arange(50) < 5}, MEAN, {"mean": dist.Uniform(0.26, 0.4)})
    grid = np.linspace(0.26, 0.4, 2001)
    assert_moments(posterior, "mean", *oracles.moments(grid, stats.binom.pmf(5, 50, grid)), 0.05)


@pytest.mark.slow
def test_a_quantile_pulled_between_the_rows():
    edges = np.linspace(-3, 3, 6001) + 5e-4
    exact = oracles.augmented(
        edges, *(oracles.quantile_cdf(edges, rows, 0.5, BASE, 0.5) for rows in (TEN, [])), stats.norm(-1.4, 0.4)
    )
    assert_moments(
        disagreeing(
            {"y": TEN}, fn.Quantile("y"), {"quantile": dist.Normal(-1.4, 0.4)}, proposal=PROPOSAL, sampler="smc"
        ),
        "quantile",
        *exact,
        0.05,
    )


ZEROS, POLE, AT_THE_POLE = {"y": np.zeros(10)}, {"mean": dist.Beta(0.1, 0.1)}, stats.beta(0.1, 10.1)


@pytest.mark.slow
def test_unbounded_weights_warn_and_so_does_tempering():
    with pytest.warns(TajaxWarning) as caught:
        tajax.fit(ZEROS, MEAN, POLE, sampler="importance", proposal=DirichletProcess(2))
    assert any("look unbounded (Pareto k" in str(warning.message) for warning in caught)
    with pytest.warns(TajaxWarning, match="pole at mean = 0.*Lower the concentration"):
        posterior = tajax.fit(ZEROS, MEAN, POLE, proposal=DirichletProcess(2), sampler="smc")
    draws = posterior.draws["mean"]
    away = draws > 1e-3
    oracles.assert_distributed(
        draws[away], lambda t: 1 - AT_THE_POLE.sf(t) / AT_THE_POLE.sf(1e-3), posterior.ess()["mean"] * away.mean()
    )


def test_the_curve_gives_a_pole_of_the_prior_its_whole_mass():
    posterior = disagreeing(ZEROS, MEAN, POLE, proposal=DirichletProcess(2), sampler="auto")
    oracles.assert_distributed(posterior.draws["mean"], AT_THE_POLE.cdf, posterior.ess()["mean"])


def test_a_lower_concentration_gives_a_pole_of_the_prior_its_whole_mass():
    """A third of it lies below 1e-6, which the sticks must resolve."""
    posterior = tajax.fit(ZEROS, MEAN, POLE, proposal=DirichletProcess(0.2, tolerance=1e-12))
    assert abs(posterior.mean()["mean"] - AT_THE_POLE.mean()) < 4 * posterior.mcse()["mean"]


@pytest.mark.parametrize("shape", [-0.5, 0.3, 0.9])
def test_pareto_k(shape):
    # 949 draws make the tail, for a standard error of (1 + k)/√949.
    assert pareto_k(stats.genpareto(shape).rvs(100_000, random_state=0)) == pytest.approx(
        shape, abs=4 * max(1 + shape, 1) / 30
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The uncertainty in q")  # q is rough here on purpose
def test_the_stated_error_of_q_is_its_real_effect():
    proposal, prior = DirichletProcess(2, {"y": dist.Cauchy(0, 1)}), {"mean": dist.Normal(3, 2)}
    exact = tajax.fit({"y": TEN}, MEAN, prior, proposal=proposal, sampler="importance")
    hidden = fn.Statistic(lambda atoms, weights: {"mean": weights @ atoms["y"]})  # so that q must be estimated
    runs = [
        tajax.fit({"y": TEN}, hidden, prior, proposal=proposal, prior_draws=2_500, seed=seed, sampler="importance")
        for seed in range(30)
    ]
    stated = np.sqrt(np.mean([run.mcse()["mean"] ** 2 for run in runs]))
    assert np.mean([run.diagnostics["q_error"]["mean"] for run in runs]) > 2 / np.sqrt(runs[0].ess()["mean"])
    assert 0.6 < np.sqrt(np.mean([(run.mean()["mean"] - exact.mean()["mean"]) ** 2 for run in runs])) / stated < 1.5


def cauchy_columns(size):
    """Columns for which q is steep where the posterior lies, fitted with q exact and with q estimated."""
    names = [f"y{index}" for index in range(size)]
    data = dict(zip(names, np.random.default_rng(size).normal(1, 1.5, (size, 25)), strict=True))
    proposal = DirichletProcess(0.5, dict.fromkeys(names, dist.Cauchy(0, 1)))
    hidden = fn.Statistic(
        lambda atoms, weights: [weights @ atoms[name] for name in names], [f"mean[{name}]" for name in names]
    )
    return data, names, proposal, hidden


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 6, 20])
def test_an_estimated_q_agrees_with_the_exact_one_in_many_dimensions(size):
    data, names, proposal, hidden = cauchy_columns(size)
    prior = {"mean": dist.Normal(0.5, 1.5)}
    exact, estimated = (tajax.fit(data, f, prior, proposal=proposal, draws=25_000) for f in (fn.Mean(names), hidden))
    without = tajax.fit(data, fn.Mean(names), prior, proposal=proposal, log_q=lambda theta: 0.0)
    assert (exact.diagnostics["q"], estimated.diagnostics["q"]) == ("exact", "estimated")
    assert max(abs(without.mean()[name] - mean) / exact.sd()[name] for name, mean in exact.mean().items()) > 0.25
    for name in exact.draws:
        assert_moments(estimated, name, exact.mean()[name], exact.sd()[name], 0.05)


@pytest.mark.slow
def test_a_joint_prior_on_ten_coefficients_is_near_the_conjugate_answer():
    generator = np.random.default_rng(0)
    x, names = generator.normal(size=(9, 400)), [f"x{index}" for index in range(9)]
    data = dict(zip(names, x, strict=True)) | {"y": 0.1 * x.sum(axis=0) + generator.normal(size=400)}
    functional = fn.LinearRegression("y ~ " + " + ".join(names))
    alone = np.array([draws.ravel() for draws in tajax.fit(data, functional).draws.values()])
    posterior = tajax.fit(data, functional, {name: dist.Normal(0.05, 0.1) for name in ["Intercept", *names]})
    precision = np.linalg.inv(np.cov(alone))
    covariance = np.linalg.inv(precision + 100 * np.eye(10))
    for name, mean, variance in zip(
        posterior.draws, covariance @ (precision @ alone.mean(axis=1) + 5), np.diag(covariance), strict=True
    ):
        assert_moments(posterior, name, mean, np.sqrt(variance), 0.1)


COUNTS = np.array([0, 2, 3, 3, 4, 4, 5, 7, 9, 12])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "mh", "grid", "smc"])
@pytest.mark.parametrize("ours", [dist.Poisson(5.0), dist.NegativeBinomial2(5.0, 3.0)], ids=["exact q", "counted q"])
def test_the_median_of_counts_follows_the_beta_formula(ours, sampler):
    base = stats.poisson(5) if isinstance(ours, dist.Poisson) else stats.nbinom(3, 3 / 8)
    edges = np.arange(-0.5, 15)
    posterior_mass, prior_mass = (np.diff(oracles.quantile_cdf(edges, rows, 1, base, 0.5)) for rows in (COUNTS, []))
    exact = oracles.moments(np.arange(15), stats.poisson.pmf(np.arange(15), 3) * posterior_mass / prior_mass)
    posterior = tajax.fit(
        {"y": COUNTS},
        fn.Quantile("y"),
        {"quantile": dist.Poisson(3)},
        proposal=DirichletProcess(1, {"y": ours}),
        sampler=sampler,
    )
    assert_moments(posterior, "quantile", *exact, 0.05)


def test_a_discrete_prior_works_with_the_default_proposal():
    posterior = tajax.fit({"y": COUNTS}, fn.Quantile("y"), {"quantile": dist.Poisson(3)})
    assert posterior.settings["proposal"]["grid"] == {"y": 1} and not np.any(posterior.draws["quantile"] % 1)


MEDIAN = fn.Statistic(lambda atoms, weights: {"quantile": atoms["y"][weights.argmax()]})


@pytest.mark.slow
@pytest.mark.parametrize("functional", [fn.Quantile("y"), MEDIAN])
@pytest.mark.parametrize(
    ("base", "prior", "message"),
    [
        (dist.Poisson(5), dist.Normal(3, 2), "prior is continuous, but .* is discrete"),
        (dist.Normal(5, 5), dist.Poisson(3), "prior is discrete, but .* is continuous"),
    ],
)
def test_a_prior_of_the_wrong_kind(functional, base, prior, message):
    with pytest.raises(TajaxError, match=message):
        tajax.fit({"y": COUNTS}, functional, {"quantile": prior}, proposal=DirichletProcess(1, {"y": base}))
