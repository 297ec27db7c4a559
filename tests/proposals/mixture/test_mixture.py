import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import lax
from scipy import optimize, stats

import tajax
from tajax import DirichletProcessMixture, TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.augmentation.induced import Effort
from tajax.augmentation.priors import TracedDensity, build_prior
from tajax.augmentation.weighting import Weighting
from tajax.engine import random
from tajax.engine.kernel import Kernel
from tajax.proposals.mixture import augmented_gibbs
from tajax.proposals.mixture.chains import MixtureSolver, MixtureSweeper
from tajax.proposals.mixture.model import MixtureModel
from tajax.proposals.mixture.prediction import solve_on
from tests.examples import EXAMPLES, ROOT, make_data, table_of
from tests.oracles import assert_moments

DATA = make_data()
FAITHFUL = pd.read_csv(ROOT / "configs/data/faithful.csv")
SMALL = DirichletProcessMixture(components=4)


def mixture_model(functional, proposal=SMALL, data=DATA):
    return MixtureModel.of(functional, proposal, table_of(data, functional))


@Kernel
def prior_draws(mixture, *, count):
    return jax.vmap(mixture.prior.draw)(random.word(random.stream("prior"), jnp.arange(count)))


@Kernel
def joint_chains(solver, m, start, *, rows, steps):
    """Geweke's successive conditionals: new data given F, then one sweep given those data. Returns the last F."""

    mixture, indices = solver.mixture, np.arange(len(solver.report.entries))

    def step(now, number):
        state = random.word(random.stream("geweke"), number)
        columns = mixture.new_rows(
            jax.tree.map(lambda values: values[0], now.parameters), random.words(random.branch(state, "data"), rows)
        )
        path = augmented_gibbs.sweeps(
            MixtureSweeper(solver, mixture.observations(columns, jnp.ones(rows), jnp), m, indices),
            now,
            state,
            0,
            jnp.array(True),
            length=1,
        )[0]
        return jax.tree.map(lambda values: values[0], path), None

    def chain(first, index):
        first = jax.tree.map(lambda values: values[None], first)
        theta, log_m, _ = MixtureSweeper(solver, None, m, indices).evaluate(first, jnp.zeros(1, jnp.uint64))
        return lax.scan(step, augmented_gibbs.Position(first, theta, log_m), index * steps + jnp.arange(steps))[0]

    return jax.tree.map(lambda values: values[:, 0], jax.vmap(chain)(start, jnp.arange(len(start.weights))))


def summaries(parameters):
    """Weights, and one column of every other array of the first component."""
    arrays = [values[:, 0].reshape(len(values), -1) for values in jax.tree.leaves(parameters)]
    columns = [column for array in arrays for column in array.T if np.ptp(column) > 0]
    return [*columns, parameters.weights.max(axis=1)]


@pytest.mark.slow
@pytest.mark.parametrize("tilted", [False, True], ids=["without m", "with m"])
@pytest.mark.parametrize(
    ("functional", "responses"),
    [(fn.Mean(["x", "y"]), None), (fn.Mean(["y", "x", "d", "a"]), ["a", "y"])],
    ids=["gaussians", "regressions"],
)
def test_the_joint_distribution_is_kept(functional, responses, tilted):
    """Geweke's test, on independent chains. They start from the prior and must end in it, times m if there is one."""
    model = mixture_model(functional, DirichletProcessMixture(components=3, responses=responses))
    centre, scale = (float(moment(DATA[functional.column[0]])) for moment in (np.mean, np.std))
    m = TracedDensity.of(lambda theta: -tilted * ((theta[0] - centre) / scale - 0.5) ** 2, len(functional.column))
    draws = prior_draws(model.mixture, count=40_000)
    start = jax.tree.map(lambda values: values[:1500], draws)
    ends = joint_chains(
        MixtureSolver.of(model.prior_process(), model.estimator), m, start, rows=3, steps=150
    ).parameters
    weights = np.exp(
        -tilted * ((solve_on(model.prior_process(), model.estimator, draws)[0] - centre) / scale - 0.5) ** 2
    )
    assert np.mean(ends.weights[:, 0] == start.weights[:, 0]) < 0.01
    for ours, reference in zip(summaries(ends), summaries(draws), strict=True):
        cuts = np.quantile(reference, np.linspace(0.1, 0.9, 9))
        gaps = np.mean(ours[:, None] <= cuts, axis=0) - np.average(reference[:, None] <= cuts, axis=0, weights=weights)
        assert np.abs(gaps).max() < 2.3 / np.sqrt(1500)  # Kolmogorov's bound at the level 5e-5


@pytest.mark.slow
def test_with_no_data_the_chain_has_the_marginal_p():
    model = mixture_model(fn.Mean("y"))
    weighting = Weighting.of(
        model, build_prior({"mean": dist.Normal(2, 2)}, ["mean"]), seed=0, effort=Effort(first_draws=200_000)
    )
    sweeper = MixtureSweeper(
        MixtureSolver.of(model.prior_process(), model.estimator),
        model.mixture.observations(np.zeros((1, 0)), np.zeros(0)),
        weighting.m,
        np.arange(1),
    )
    start = augmented_gibbs.Position(
        prior_draws(model.mixture, count=3000), np.zeros((3000, 1)), np.full(3000, -np.inf)
    )
    path = augmented_gibbs.sweeps_kernel(
        sweeper, start, random.stream("empty"), np.int64(0), np.bool_(True), length=50
    )[0]
    assert stats.kstest(path.theta[-1, :, 0], stats.norm(2, 2).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_moments_and_regressions_are_exact_and_a_quantile_is_close():
    model = mixture_model(fn.LinearRegression("y ~ x"))
    drawn, (y, x) = prior_draws(model.mixture, count=50), (list(model.reference.columns).index(name) for name in "yx")
    centres, scales = (
        np.array([values[name] for name in model.mixture.continuous])
        for values in (model.mixture.centres, model.mixture.scales)
    )
    means, roots = centres + scales * drawn.means, scales[:, None] * drawn.roots
    mean = np.einsum("dk,dki->di", drawn.weights, means)
    spread = (
        np.einsum("dk,dkij->dij", drawn.weights, roots @ roots.swapaxes(2, 3) + means[..., None] * means[:, :, None])
        - mean[..., None] * mean[:, None]
    )
    slope = spread[:, y, x] / spread[:, x, x]
    np.testing.assert_allclose(
        solve_on(model.prior_process(), model.estimator, drawn), [mean[:, y] - slope * mean[:, x], slope], atol=1e-4
    )

    model = mixture_model(fn.Quantile("y", 0.8))
    drawn = prior_draws(model.mixture, count=50)
    exact = [
        optimize.brentq(lambda t: weights @ stats.norm.cdf(t, mean[:, 0], root[:, 0, 0]) - 0.8, -99, 99)  # noqa: B023
        for weights, mean, root in zip(drawn.weights, drawn.means, drawn.roots, strict=True)
    ]
    found = (solve_on(model.prior_process(), model.estimator, drawn)[0] - DATA["y"].mean()) / DATA["y"].std()
    assert np.median(np.abs(found - exact)) < 0.005  # in standard deviations of the column


@pytest.fixture(scope="module")
def geyser():
    options = {
        "proposal": DirichletProcessMixture(),
        "predict": True,
        "also": {"q90": fn.Quantile("eruptions", 0.9)},
        "draws": 2500,
    }
    return {
        sampler: tajax.fit(FAITHFUL, fn.Mean("eruptions"), {"mean": dist.Normal(3.4, 0.1)}, sampler=sampler, **options)
        for sampler in ("auto", "importance", "grid")
    }


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["importance", "grid"])
@pytest.mark.slow
def test_weighting_the_plain_chain_agrees_with_the_augmented_one(geyser, sampler):
    augmented, weighted = geyser["auto"], geyser[sampler]
    assert 0.3 < augmented.acceptance_rate < 1
    assert weighted.diagnostics["pareto_k"] < 0.7 and "pareto_k" not in augmented.diagnostics
    for name in ("mean", "q90"):
        assert abs(augmented.mean()[name] - weighted.mean()[name]) < 4 * np.hypot(
            augmented.mcse()[name], weighted.mcse()[name]
        )
        assert augmented.sd()[name] == pytest.approx(weighted.sd()[name], rel=0.08)


@pytest.mark.slow
def test_old_faithful_has_two_modes_and_its_predictions_agree(geyser):
    predictive = geyser["auto"].predictive
    density, cdf = predictive.density_band(), predictive.cdf_band()
    height = density["mean"].to_numpy()
    peaks = density.value[1:-1][(height[1:-1] > height[:-2]) & (height[1:-1] > height[2:]) & (height[1:-1] > 0.05)]
    assert list(peaks) == pytest.approx([2.0, 4.4], abs=0.15)
    np.testing.assert_allclose(np.gradient(cdf["mean"], cdf.value), height, atol=0.02)
    assert (
        np.abs(
            np.mean(predictive.observations.eruptions.to_numpy()[:, None] <= cdf.value.to_numpy(), axis=0) - cdf["mean"]
        ).max()
        < 0.025
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean_difference", "logistic_regression", "ate", "aipw_mean"])
def test_mixed_columns_give_about_the_bootstraps_answer(kind):
    functional = EXAMPLES[kind].functional
    smooth, plain = (
        tajax.fit(
            DATA, functional, proposal=DirichletProcessMixture(components=14, warmup=250), draws=1000, predict=True
        ),
        tajax.fit(DATA, functional),
    )
    for name in plain.draws:
        assert_moments(smooth, name, plain.mean()[name], plain.sd()[name], 0.6)
    assert smooth.diagnostics["quadrature_error"] < 0.05 and smooth.predictive.observations.notna().any().all()


@pytest.mark.slow
def test_a_short_truncation_and_stuck_chains_warn():
    with pytest.warns(TajaxWarning) as caught:
        tajax.fit(
            FAITHFUL,
            fn.Mean("eruptions"),
            {"mean": dist.Normal(3.5, 1e-5)},
            proposal=DirichletProcessMixture(components=2),
            draws=250,
        )
    text = " ".join(str(warning.message) for warning in caught)
    assert "truncated too early" in text and "chains disagree" in text


@pytest.mark.parametrize(
    ("functional", "options", "message"),
    [
        (EXAMPLES["rmst"].functional, {}, "reach every real number.*negative times"),
        (fn.LinearRegression("y ~ log(t)"), {}, r"reach every real number.*log\(t\)"),
        (fn.Mean("y"), {"sampler": "smc"}, "For a mixture"),
        (fn.Mean("y"), {"proposal": DirichletProcessMixture(responses=["z"])}, "Unknown column in responses"),
    ],
)
def test_pairings_that_cannot_work(functional, options, message):
    with pytest.raises(TajaxError, match=message):
        tajax.fit(DATA, functional, **{"proposal": SMALL} | options)
