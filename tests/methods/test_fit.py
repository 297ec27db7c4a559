import dataclasses
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tajax
from tajax import DirichletProcess, TajaxError, TajaxWarning
from tajax import functionals as fn
from tests import oracles
from tests.examples import EXAMPLES, make_data, rows_model_of
from tests.oracles import TEN, assert_moments

Y, MEAN, PRIOR = {"y": TEN}, fn.Mean("y"), {"mean": dist.Normal(3, 2)}
PROPOSAL = DirichletProcess(0.5, {"y": dist.Normal(0, 10)})


@pytest.mark.slow
def test_importing_changes_nothing_and_fitting_leaves_float32():
    script = (
        "import sys, tajax, tajax.cli; assert 'jax' not in sys.modules\n"
        "import jax; before = dict(jax.config.values)\n"
        "tajax.fit, tajax.functionals; assert not jax.live_arrays()\n"
        "tajax.bayesian_bootstrap({'y': [1, 2]}, tajax.functionals.Mean('y'))\n"
        "tajax.fit({'y': range(30)}, tajax.functionals.Mean('y'), {'mean': 'Normal(0, 50)'})\n"
        "slow = 'matplotlib', 'scipy.stats', 'scipy.optimize', 'scipy.interpolate', 'scipy.ndimage'\n"
        "assert not set(slow) & set(sys.modules), 'these would add a second to every cold start'\n"
        "assert all(jax.config.values[key] == value for key, value in before.items())\n"
        "print(jax.numpy.ones(1).dtype)"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "float32\n"
    )


@pytest.mark.parametrize("kind", ["mean_variance", "quantile", "logistic_regression"])
@pytest.mark.slow
def test_draws_do_not_depend_on_the_block_size_or_their_number(kind, monkeypatch):
    usual = tajax.fit(make_data(), EXAMPLES[kind].functional, draws=900, chains=1)
    monkeypatch.setenv("TAJAX_BLOCK_DRAWS", "24")
    for name, draws in tajax.fit(make_data(), EXAMPLES[kind].functional, draws=500, chains=1).draws.items():
        np.testing.assert_allclose(draws, usual.draws[name][:, :500], atol=1e-4 * draws.std(), rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear_regression", "logistic_regression"])
def test_tiles_of_rows_give_the_same_draws(kind):
    model = rows_model_of(make_data(), EXAMPLES[kind].functional)
    whole, tiled = (model.posterior_stream(model.estimator, 0) for _ in range(2))
    tiled.first = dataclasses.replace(tiled.first, blocking=dataclasses.replace(tiled.first.blocking, tile=16))
    expected = whole.take(300)
    assert np.all(np.abs(tiled.take(300) - expected).max(axis=1) < 1e-3 * expected.std(axis=1))


def test_ill_conditioned_draws_are_solved_again_in_float64():
    x = np.array([0, 1e-3, 1.0])
    data = {"x": x, "z": np.array([1, -1, 0.0]), "y": 1 + 2 * x}
    data["y"] = data["y"] + 3 * data["z"]
    with pytest.warns(TajaxWarning, match="no uncertainty"):
        draws = tajax.bayesian_bootstrap(data, fn.LinearRegression("y ~ x + z", ridge=1e-14)).draws
    np.testing.assert_allclose(draws["x"], 2, atol=1e-5)
    variances = tajax.bayesian_bootstrap({"y": [0.0, 1.0]}, fn.MeanVariance("y")).draws
    assert 0 < variances["variance"].min() < 1e-4
    oracles.assert_distributed(4 * variances["variance"], lambda t: 1 - np.sqrt(1 - np.minimum(t, 1)))


def test_new_objects_and_parameters_compile_nothing(compilations):
    def run(shift):
        def prior():
            variance = numpyro.sample("variance", dist.InverseGamma(6, 60 + shift))
            numpyro.sample("mean", dist.Normal(3 + shift, jnp.sqrt(variance)))

        proposal = DirichletProcess(0.5, {"y": dist.Normal(shift, 10)}, grid=1e-5)
        return tajax.fit({"y": TEN + shift}, fn.MeanVariance("y"), prior, proposal=proposal, sampler="mh", seed=shift)

    with compilations() as compiled:
        tajax.plug_in({"y": np.arange(37.0)}, fn.Mean(["y"]))
    assert compiled
    first = run(11)  # with a base that no other test has left in a cache
    with compilations() as compiled:
        second = run(16)
    assert not compiled
    assert second.mean()["mean"] - first.mean()["mean"] == pytest.approx(5, abs=0.1)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.sampled_from([1e-9, 2.54, 1e7]), st.sampled_from([0, -40, 3e3, 1e11]))
@pytest.mark.parametrize(("functional", "name"), [(MEAN, "mean"), (fn.Quantile("y"), "quantile")])
def test_the_default_follows_a_change_of_unit_and_origin(functional, name, unit, origin):
    plain = tajax.fit(Y, functional, {name: dist.Normal(3, 2)})
    moved = tajax.fit({"y": unit * (TEN + origin)}, functional, {name: dist.Normal(unit * (3 + origin), unit * 2)})
    assert (moved.mean()[name] / unit - origin - plain.mean()[name]) == pytest.approx(0, abs=4 * plain.mcse()[name])
    assert moved.sd()[name] / unit == pytest.approx(plain.sd()[name], rel=0.02)


def test_an_effect_follows_the_units_of_outcome_and_covariate():
    data, functional = make_data(), EXAMPLES["ate"].functional
    plain = tajax.fit(data, functional, draws=500).draws["ate"]
    moved = tajax.fit(data | {"x": 1e9 - 1e3 * data["x"], "y": 1e12 + 10 * data["y"]}, functional, draws=500).draws[
        "ate"
    ]
    np.testing.assert_allclose(moved / 10, plain, atol=1e-3 * plain.std())


def test_the_default_respects_each_kind_of_column_and_is_recorded():
    positive = tajax.fit({"y": np.abs(TEN) / 100}, fn.Quantile("y", 0.05))
    assert positive.draws["quantile"].min() >= 0
    assert positive.settings["proposal"]["base"]["y"].endswith("folded at 0")
    data = make_data() | {"g": np.resize(["u", "v", "w"], 120)}
    model = rows_model_of(data, fn.LogisticRegression("a ~ g + log(x)"))
    assert model.describe()["base"] == {"a": "Bernoulli(0.5)", "x": "as in a random row", "g": "as in a random row"}
    again = tajax.fit({"y": np.abs(TEN) / 100}, fn.Quantile("y", 0.05), proposal=positive.proposal)
    np.testing.assert_array_equal(again.draws["quantile"], positive.draws["quantile"])


def test_q_is_reused_for_other_data_and_priors():
    first = tajax.fit({"y": TEN[::2] + 1}, MEAN, {"mean": dist.Normal(0, 5)}, proposal=PROPOSAL, prior_draws=400_000)
    second = tajax.fit(Y, MEAN, PRIOR, proposal=DirichletProcess(0.5, {"y": dist.Normal(0, 10)}), log_q=first.log_q)
    assert second.log_q is first.log_q
    assert_moments(second, "mean", 3.550, 0.903, 0.03)
    for changes in (
        {"functional": fn.MeanVariance("y")},
        {"proposal": DirichletProcess(0.5, {"y": dist.Normal(0, 9)})},
    ):
        with pytest.raises(TajaxError, match="another functional or proposal"):
            tajax.fit(Y, **{"functional": MEAN} | changes, prior=PRIOR, log_q=first.log_q)


def test_the_users_own_q_or_m_gives_the_closed_forms_draws():
    proposal, cauchy = DirichletProcess(1, {"y": dist.Cauchy(0, 2)}), dist.Cauchy(0, 2)
    ours = tajax.fit(Y, MEAN, PRIOR, proposal=proposal)
    with_q = tajax.fit(Y, MEAN, PRIOR, proposal=proposal, log_q=lambda theta: cauchy.log_prob(theta["mean"]))
    with_m = tajax.fit(
        Y, MEAN, proposal=proposal, log_m=lambda t: PRIOR["mean"].log_prob(t["mean"]) - cauchy.log_prob(t["mean"])
    )
    for theirs in (with_q, with_m):
        assert np.mean(theirs.draws["mean"] == ours.draws["mean"]) > 0.99


def exact_mean(rows, concentration, edges):
    base = stats.norm(0, 10)
    cdfs = (oracles.mean_cdf(edges, given, concentration, base) for given in (rows, []))
    return oracles.augmented(edges, *cdfs, stats.norm(3, 2))


@pytest.mark.parametrize("sampler", ["auto", "grid"])
def test_one_row(sampler):
    edges = np.linspace(-6.95, 13.05, 201)
    posterior = tajax.fit({"y": [4.1]}, MEAN, PRIOR, proposal=PROPOSAL, sampler=sampler)
    assert_moments(posterior, "mean", *exact_mean([4.1], 0.5, edges), 0.03)


@pytest.mark.slow
def test_ten_equal_values():
    posterior = tajax.fit({"y": [4.0] * 10}, MEAN, PRIOR, proposal=PROPOSAL, draws=100_000)
    assert_moments(posterior, "mean", *exact_mean([4.0] * 10, 0.5, np.linspace(-4.02, 12.02, 402)), 0.03)
    with pytest.raises(TajaxError, match="same value in every row.*base="):
        tajax.fit({"y": [4.0] * 10}, MEAN, PRIOR)
    with pytest.warns(TajaxWarning, match="no uncertainty"):
        assert tajax.bayesian_bootstrap({"y": [4.0] * 10}, fn.MeanVariance("y")).summary().notna().all(axis=None)


def under_a_tiny_concentration(concentration, base, of_mean, of_variance, count=100_000):
    """Draws of the mean and variance of TEN, with weights p/q. To first order in φ, a prior draw has two atoms."""
    generator = np.random.default_rng(0)
    atoms = np.column_stack([np.tile(TEN, (count, 1)), base.rvs(count, random_state=generator)])
    shares = generator.dirichlet([1] * len(TEN) + [concentration], count)
    mean = np.sum(shares * atoms, axis=1)
    variance = np.sum(shares * (atoms - mean[:, None]) ** 2, axis=1)
    q = 0
    for logit in np.arange(-16, 16, 0.5):  # of one atom's weight w, which is uniform on this scale
        w = 1 / (1 + np.exp(-logit))
        gap = np.sqrt(variance / (w * (1 - w)))
        q += base.pdf(mean - w * gap) * base.pdf(mean + (1 - w) * gap) * gap / variance
    return (mean, variance), of_mean.pdf(mean) * of_variance.pdf(variance) / q


@pytest.mark.slow
def test_a_tiny_concentration():
    proposal = DirichletProcess(0.01, {"y": dist.Normal(0, 10)})
    # The prior of the mean is within 1% of the base itself.
    edges = np.linspace(-3, 10, 131)
    exact = oracles.augmented(
        edges, oracles.mean_cdf(edges, TEN, 0.01, stats.norm(0, 10)), stats.norm.cdf(edges, 0, 10), stats.norm(3, 2)
    )
    assert_moments(tajax.fit(Y, MEAN, PRIOR, proposal=proposal), "mean", *exact, 0.03)
    joint = tajax.fit(Y, fn.MeanVariance("y"), PRIOR | {"variance": dist.InverseGamma(6, 60)}, proposal=proposal)
    theta, weights = under_a_tiny_concentration(0.01, stats.norm(0, 10), stats.norm(3, 2), stats.invgamma(6, scale=60))
    for name, values in zip(("mean", "variance"), theta, strict=True):
        mean, sd = oracles.moments(values, weights)
        error = np.hypot(joint.mcse()[name], np.linalg.norm(weights * (values - mean)) / weights.sum())
        assert_moments(joint, name, mean, sd, 4 * error / sd)


def test_a_posterior_in_the_tail_of_q_warns():
    with pytest.warns(TajaxWarning) as caught:
        tajax.fit(
            {"y": TEN + 20},
            MEAN,
            {"mean": dist.Normal(23, 2)},
            proposal=DirichletProcess(0.5, {"y": dist.Normal(0, 2)}),
            prior_draws=10_000,
        )
    assert any("tail of q" in str(warning.message) for warning in caught)


def test_a_count_of_three_is_three_rows():
    counts = np.array([3, 0, 1, 2, 1, 1, 4, 1, 0, 2])
    counted = tajax.fit({"y": TEN, "n": counts}, MEAN, PRIOR, counts="n")
    repeated = tajax.fit({"y": np.repeat(TEN, counts)}, MEAN, PRIOR)
    assert counted.settings["proposal"] == repeated.settings["proposal"] and counted.settings["rows"] == 15
    assert_moments(counted, "mean", repeated.mean()["mean"], repeated.sd()["mean"], 0.04)
    with pytest.raises(TajaxError, match="whole numbers.*survey weight"):
        tajax.fit({"y": TEN, "n": counts / 2}, MEAN, counts="n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"maen": dist.Normal()}}, "Unknown parameter 'maen'. Did you mean 'mean'"),
        ({"prior": lambda: numpyro.sample("mu", dist.Normal())}, "Unknown parameter 'mu'"),
        ({"prior": dist.Normal()}, "must name its parameters"),
        ({"prior": {}}, "names no parameter"),
        ({"prior": {"mean": stats.norm()}}, "must be a NumPyro distribution"),
        ({"prior": {"mean": dist.Normal(0, -1, validate_args=False)}}, "impossible scale"),
        ({"prior": {"mean": dist.Normal(np.zeros(3))}}, "has the shape"),
        ({"prior": {"mean": dist.Uniform(100, 200)}}, "no mass where the posterior lies"),
        ({"prior": {"mean": dist.Poisson(3)}}, "prior is discrete, but 'mean' is continuous"),
        ({"log_m": lambda theta: jnp.log(theta["mean"] - 3)}, "NaN or infinite at"),
        ({"log_m": lambda theta: theta["mu"]}, "Unknown parameter in log_m"),
        ({"prior": PRIOR, "log_m": lambda theta: 0.0}, "replaces both"),
        ({"prior": PRIOR, "log_q": lambda theta: 0.0}, "needs a proposal"),
        ({"sampler": "gird"}, "Did you mean 'grid'"),
        ({"missing": "ignore"}, "'error', 'drop'"),
        ({"draws": 1e4}, "whole number"),
        ({"seed": -1}, "whole number"),
        ({"draws": 10**13}, r"At most draws=[\d,]+ would fit"),
        ({"proposal": "dp"}, "must be a tajax.DirichletProcess"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(TajaxError, match=message):
        tajax.fit(Y, MEAN, **options)
