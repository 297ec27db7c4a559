"""The likelihood's curve, and all that rests on it, against exact answers for a mean and for a share."""

import pickle
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoLaplaceApproximation
from scipy import interpolate, special, stats

import tajax
from tajax import Design, DirichletProcess, TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.density.curve import Axis, fit_curve
from tajax.results.decisions.bayes_factor import bayes_factor
from tajax.results.decisions.borrowing import prior_worth
from tests import oracles
from tests.examples import ROOT
from tests.likelihoods import log_likelihood_of_a_mean
from tests.oracles import assert_moments

R, MEAN, slow = np.random.default_rng, fn.Mean("y"), pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The prior and the data disagree")
SKEWED, THOUSAND = R(1).lognormal(size=30), R(0).normal(size=1000)
SHARE = {"y": np.arange(80) < 23}


class Case:
    """A mean whose likelihood is known. `at` turns standard errors from the estimate into values."""

    def __init__(self, y, concentration=None, sd=None):
        self.y, self.error = y, y.std() / np.sqrt(len(y))
        self.proposal = concentration and DirichletProcess(concentration, {"y": f"Normal(0, {sd})"})
        self.posterior, points = self.fit("Normal(0, 5)"), self.at(np.arange(-10, 14.1, 0.5))
        if self.proposal:
            logs = log_likelihood_of_a_mean(points, y, concentration, 0, sd)
        else:  # whose m takes q to be flat far out
            law, q = self.posterior.proposal.base.law, self.posterior.log_q.estimate.density
            logs = log_likelihood_of_a_mean(points, y, 2, law.centre[0], law.root[0, 0])
            logs += q.on_host(points[None]) - q.floored().on_host(points[None])
        self.log, self.grid = interpolate.CubicSpline(points, logs), np.linspace(points[0], points[-1], 4801)

    def at(self, scores):
        return self.y.mean() + self.error * np.asarray(scores)

    def fit(self, prior, **options):
        return tajax.fit({"y": self.y}, MEAN, {"mean": prior}, proposal=self.proposal, **options)

    def masses(self, prior):
        return prior.pdf(self.grid) * np.exp(self.log(self.grid)) * (self.grid[1] - self.grid[0])


@pytest.fixture(scope="module")
def skewed():
    return Case(SKEWED)


@pytest.fixture(
    scope="module",
    params=[None, pytest.param((THOUSAND,), marks=slow), pytest.param((THOUSAND, 0.5, 10), marks=slow)],
    ids=["30 skewed rows", "1,000 rows", "a wide base"],
)
def case(request, skewed):
    """The rows take the mean far out in the second, and the base does in the others."""
    return skewed if request.param is None else Case(*request.param)


@slow
def test_the_oracle_agrees_with_fourier_inversion():
    edges, base = np.linspace(-1, 8, 91), stats.norm(0, 3)
    after, before = (np.diff(oracles.mean_cdf(edges, rows, 2, base)) for rows in (oracles.TEN, []))
    found = log_likelihood_of_a_mean((edges[1:] + edges[:-1])[::8] / 2, oracles.TEN, 2, 0, 3)
    np.testing.assert_allclose(found, np.log(after / before)[::8], atol=0.02)


def test_a_curve_of_weighted_draws_has_the_error_that_it_states():
    """Draws of sd 3 stand for a standard normal, so the weights span 20 orders of magnitude."""
    points, scores = np.arange(-8.0, 9), []
    for seed in range(40):
        draws = 3 * R(seed).normal(size=10_000)
        logs = stats.norm.logpdf(draws) - stats.norm.logpdf(draws, 0, 3) - np.log(len(draws))
        curve = fit_curve(draws, logs, Axis())
        scores.append((curve(points) - stats.norm.logpdf(points)) / curve.error(points))
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25 and np.abs(np.mean(scores, axis=0)).max() < 1


def test_the_curve_is_right_to_eight_standard_errors_even_after_saving(case, tmp_path):
    case.posterior.save(tmp_path / "saved")
    curve, points = tajax.load(tmp_path / "saved").log_likelihood("mean"), case.at(np.arange(-8, 9))
    assert curve.error(points).max() < 0.07
    assert np.all(np.abs(curve(points) - case.log(points)) < 4 * curve.error(points))
    np.testing.assert_array_equal(curve(points), case.posterior.log_likelihood("mean")(points))
    found = case.posterior.effective_likelihood({"mean": points})
    np.testing.assert_allclose(np.log(found), case.log(points), atol=0.2)


@pytest.mark.parametrize("score", [-6, 0, 2, 6])
def test_bayes_factors_out_to_six_sds(case, score):
    point = float(case.at(score * case.posterior.sd()["mean"] / case.error))
    found, exact = (
        bayes_factor(case.posterior, {"mean": point}),
        case.log(point) - np.log(case.masses(stats.norm(0, 5)).sum()),
    )
    assert abs(found.log - exact) < min(4 * found.error, 0.2)


def test_a_conflict_of_eight_standard_errors(case):
    """With 100,000 draws, 0.02 sd is four Monte Carlo errors."""
    prior = f"Normal({case.at(8)}, {case.error})"
    mean, sd = oracles.moments(case.grid, case.masses(stats.norm(case.at(8), case.error)))
    posterior = case.fit(prior, draws=25_000)
    assert posterior.settings["sampler"] == "curve" and "disagree" in posterior.warnings[0]
    assert_moments(posterior, "mean", mean, sd, 0.02)
    assert posterior.r_hat()["mean"] < 1.01
    moved = tajax.reweight(case.posterior, {"mean": prior})
    assert_moments(moved, "mean", mean, sd, 4 * moved.ess()["mean"] ** -0.5)
    assert moved.ess()["mean"] > 1000


@pytest.mark.parametrize(("score", "width"), [(1, 1e-2), (-1, 1e-9), (6, 1e-4)])
def test_a_prior_of_any_narrowness(skewed, score, width):
    centre, sd = skewed.at(score), width * skewed.error
    for posterior in (
        skewed.fit(prior := f"Normal({centre}, {sd})"),
        tajax.reweight(skewed.posterior, {"mean": prior}),
    ):
        assert_moments(posterior, "mean", centre + sd**2 * skewed.log(centre, 1), sd, 0.02)


@pytest.mark.parametrize(
    "spike",
    [
        "Delta({})",
        pytest.param("Normal({}, 1e-7)", marks=slow),
        *(pytest.param(x, marks=slow) for x in ("Normal({}, 1e-30)", "Uniform({0}, {0} + 1e-7)")),
    ],
)
@pytest.mark.parametrize(("score", "weight"), [(-2, 0.5), pytest.param(7, 0.9999, marks=slow)])
def test_a_spike_and_a_slab(skewed, spike, score, weight):
    value, slab = round(float(skewed.at(score)), 3), skewed.masses(stats.norm(0, 5))
    prior = f"Mixture([{weight}, {1 - weight}], [{spike.format(value)}, Normal(0, 5)])"
    evidence = weight * np.exp(skewed.log(value)) + (1 - weight) * slab.sum()
    exact = weight * np.exp(skewed.log(value)) / evidence
    for posterior in (skewed.fit(prior), tajax.reweight(skewed.posterior, {"mean": prior})):
        share, error = np.mean(np.abs(posterior.draws["mean"] - value) < 1e-6), posterior.ess()["mean"] ** -0.5
        assert abs(share - exact) < 4 * error * np.sqrt(exact * (1 - exact)) < 0.05
        assert posterior.to_dict()["prior_components"]["mean"][0]["posterior"] == pytest.approx(share, abs=0.001)
        assert np.log(posterior.bayes_factor({"mean": value})) == pytest.approx(np.log(exact / weight), abs=0.1)


def student(df, centre, scale):
    return f"StudentT({df}, {centre}, {scale})", stats.t(df, centre, scale)


def cauchy_in_a_model(centre, scale):
    return lambda: numpyro.sample("mean", dist.Cauchy(centre, scale)), stats.cauchy(centre, scale)


FAR_PEAKS = {
    "Cauchy": lambda: ("Cauchy(4.5, 0.001)", stats.cauchy(4.5, 0.001)),
    "Cauchy, far narrower": lambda: ("Cauchy(-7, 1e-8)", stats.cauchy(-7, 1e-8)),
    "truncated Cauchy": lambda: ("TruncatedCauchy(4.5, 0.001, low=-8)", stats.cauchy(4.5, 0.001)),
    "Student t": lambda: student(3, 5, 0.05),
    "a broad Student t": lambda: student(12, 8, 0.25),
    "a model": lambda: cauchy_in_a_model(4.5, 0.001),
}


@pytest.fixture(scope="module")
def standard():
    """The estimate is 0 and its standard error 1."""
    y = R(0).normal(size=400)
    return Case(20 * (y - y.mean()) / y.std())


@slow
@pytest.mark.parametrize("kind", FAR_PEAKS)
def test_a_peak_where_there_are_no_draws(standard, kind):
    given, law = FAR_PEAKS[kind]()
    prior, points = given if callable(given) else {"mean": given}, standard.grid
    masses = np.diff(law.cdf(points)) * np.exp(standard.log((points[1:] + points[:-1]) / 2))
    exact = masses[np.abs(points[1:]) > 4].sum() / masses.sum()
    fitted, moved = tajax.fit({"y": standard.y}, MEAN, prior), tajax.reweight(standard.posterior, prior)
    twice = {"y": np.tile(standard.y, 2), "g": np.arange(800) // 400}
    with warnings.catch_warnings(action="ignore"):
        each = tajax.fit_each(twice, MEAN, prior, by="g")
    assert 0.05 < exact < 0.999
    for posterior in (fitted, moved, each[0]):
        share = np.mean(np.abs(posterior.draws["mean"]) > 4)
        # The curve's log errs by up to 0.07 out there, which is the error of the log odds.
        assert abs(special.logit(share) - special.logit(exact)) < 4 * 0.07
    assert each.summary()["mean"].iloc[0] == each[0].mean()["mean"]
    worth, ratio = prior_worth(moved)["mean"], (standard.posterior.sd()["mean"] / moved.sd()["mean"]) ** 2
    assert abs(worth.rows - 400 * (ratio - 1)) < 4 * worth.error + 0.05 * 400 * ratio  # the first prior is worth 4%


@slow
def test_a_tipping_point_sees_a_peak_where_there_are_no_draws(standard):
    spike, slab = np.exp(standard.log(5.0)), standard.masses(stats.norm(0, 1e4)).sum()
    posterior = tajax.reweight(standard.posterior, {"mean": "Mixture([0.5, 0.5], [Normal(5, 1e-3), Normal(0, 1e4)])"})
    assert abs(special.logit(posterior.tipping_point("mean > 4", 0.5)) - np.log(slab / spike)) < 4 * 0.07


@slow
@pytest.mark.parametrize("prior", ["Laplace(12, 0.2)", "Normal(-6, 0.5)", "Cauchy(4.5, 1e-5)", "Normal(1, 2)"])
def test_reweighting_warns_as_a_fit_does(standard, prior):
    """The first prior's own warning must go."""
    fitted, moved = standard.fit(prior), tajax.reweight(standard.fit("Normal(4, 0.5)"), {"mean": prior})
    assert [each[:60] for each in moved.warnings] == [each[:60] for each in fitted.warnings]
    assert len(fitted.warnings) == (prior != "Normal(1, 2)")


@slow
def test_a_far_peak_beside_another_prior_is_reported(standard):
    data, functional = {"y": standard.y, "x": R(1).normal(size=400)}, fn.Mean(["y", "x"])
    prior = {"mean[y]": "Cauchy(4.5, 0.001)", "mean[x]": "Normal(0, 1)"}
    vague = tajax.fit(data, functional, prior | {"mean[y]": "Cauchy(4.5, 2)"})
    for call in (lambda: tajax.fit(data, functional, prior), lambda: tajax.reweight(vague, prior)):
        with pytest.warns(TajaxWarning):
            assert any("so high near mean[y] = 4.5" in message for message in call().warnings)


@slow
def test_a_point_mass_has_a_probability_a_tipping_point_and_a_picture(tmp_path):
    posterior = tajax.fit(SHARE, MEAN, {"mean": "Mixture([0.5, 0.5], [Delta(0.4), Beta(1, 1)])"})
    posterior.save(tmp_path / "saved")
    factor = np.exp(23 * np.log(0.4) + 57 * np.log(0.6) - special.betaln(24, 58))
    for each in (posterior, tajax.load(tmp_path / "saved")):
        assert each.probability("mean == 0.4") == pytest.approx(factor / (1 + factor), abs=1e-3)
        assert each.tipping_point("mean == 0.4", 0.9) == pytest.approx(9 / (9 + factor), abs=1e-3)
    assert [text.get_text() for text in posterior.plot().axes[0].texts] == [f"{factor / (1 + factor):.0%}"]
    with pytest.raises(TajaxError, match="no width to vary"):
        posterior.plot_sensitivity()


SPIKE = "Mixture([0.5, 0.5], [Delta(1), Normal(0, 5)])"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tajax.fit({"y": SKEWED}, MEAN, {"mean": SPIKE}, sampler="mh"), 'sampler="auto"'),
        (lambda: tajax.fit({"y": SKEWED}, MEAN, {"mean": "Delta(1)"}), "nothing to infer"),
        (lambda: tajax.general_bayes({"y": SKEWED}, MEAN, {"mean": SPIKE}), "Only tajax.fit"),
        pytest.param(
            lambda: tajax.fit({"y": SKEWED}, fn.MeanVariance("y"), {"mean": SPIKE, "variance": "Gamma(2, 1)"}),
            "the only parameter",
            marks=slow,
        ),
        pytest.param(lambda: tajax.fit({"y": SKEWED}, fn.Quantile("y"), {"quantile": SPIKE}), "smooth", marks=slow),
    ],
)
def test_a_point_mass_is_never_ignored(call, message):
    with pytest.raises(TajaxError, match=message):
        call()


@slow
@pytest.mark.parametrize("prior", ["Mixture([0.9, 0.1], [Delta(0), Normal(0, 1)])", "Normal(0.5, 0.001)"])
def test_the_other_parameters_follow(prior):
    """With many normal rows, each arm's mean is linear in the difference."""
    arm = np.arange(400) % 2
    data, functional = {"a": arm, "y": R(2).normal(0.3 * arm, 1 + arm)}, fn.ByGroup(MEAN, "a")
    plain, posterior = tajax.fit(data, functional), tajax.fit(data, functional, {"difference": prior})
    draws = posterior.draws
    np.testing.assert_allclose(draws["difference"], draws["mean[1]"] - draws["mean[0]"], atol=1e-9)
    slope, intercept = np.polyfit(plain.draws["difference"].ravel(), plain.draws["mean[0]"].ravel(), 1)
    spread = np.std(plain.draws["mean[0]"] - slope * plain.draws["difference"])
    residuals = (draws["mean[0]"] - slope * draws["difference"] - intercept) / spread
    assert posterior.settings["sampler"] == "curve"
    assert abs(residuals.mean()) < 0.15 and 0.9 < residuals.std() < 1.1


ROWS = {"x": R(3).normal(size=200), "w": R(4).uniform(1, 3, 200), "g": np.arange(200) // 5, "k": np.arange(200) % 3 + 1}
ROWS |= {"y": ROWS["x"] + R(5).normal(size=200), "pairs": np.arange(200) // 10, "four": np.arange(200) // 50}


@slow
@pytest.mark.parametrize(
    ("functional", "name", "options"),
    [
        (fn.LogisticRegression("I(y > 0) ~ x"), "x", {}),
        (fn.MeanVariance("y"), "variance", {"counts": "k"}),
        (MEAN, "mean", {"design": Design(clusters="g")}),
        (MEAN, "mean", {"design": Design(clusters="g", strata="four", weights="w")}),
        (MEAN, "mean", {"design": Design(clusters="g", strata="pairs", weights="w")}),
        (fn.Mean("I(y > 2.8)"), None, {"design": Design(clusters="g", strata="four", weights="w")}),
        (fn.PythonEstimator(lambda frame, weights: np.average(frame["y"].to_numpy(), weights=weights)), None, {}),
    ],
    ids=["logistic", "counts", "clusters", "survey", "half samples", "made-up rows", "Python"],
)
def test_tilted_draws_weigh_the_tails_as_plain_ones_do(functional, name, options):
    name = name or next(iter(tajax.plug_in(ROWS, functional)))
    posterior = tajax.fit(ROWS, functional, {name: "Normal(0, 5)"}, draws=5000, **options)
    index = list(posterior.draws).index(name)
    plain, tilted = posterior._cache.unweighted[index], posterior._tails.along(index)
    for side in (-1, 1):
        for share in (0.1, 0.01):
            weights = np.exp(tilted.log_weights) * (side * tilted.theta[index] > np.quantile(side * plain, 1 - share))
            assert abs(weights.sum() - share) < 4 * np.sqrt(weights @ weights + share / len(plain)) < share / 2
    assert posterior.log_likelihood(name).range[1] > np.median(plain) + 8 * plain.std()


@slow
def test_the_curve_and_tempering_agree_on_a_logistic_slope():
    functional, prior = fn.LogisticRegression("I(y > 0) ~ x"), {"x": "Normal(0, 0.2)"}
    curve, tempered = (tajax.fit(ROWS, functional, prior, sampler=s, draws=2000) for s in ("auto", "smc"))
    assert curve.settings["sampler"] == "curve"
    for name, mean in tempered.mean().items():
        error = np.hypot(curve.mcse()[name], tempered.mcse()[name]) / tempered.sd()[name]
        assert_moments(curve, name, mean, tempered.sd()[name], 4 * error)


@slow
def test_it_serves_in_a_numpyro_model(skewed):
    log_likelihood = skewed.posterior.log_likelihood("mean")

    def model():
        numpyro.factor("data", log_likelihood(numpyro.sample("mean", dist.Normal(skewed.at(5), skewed.error))))

    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    log_likelihood.check(draws := np.asarray(mcmc.get_samples()["mean"]))
    mean, sd = oracles.moments(skewed.grid, skewed.masses(stats.norm(skewed.at(5), skewed.error)))
    error = numpyro.diagnostics.effective_sample_size(draws[None]) ** -0.5 + 0.01  # the chain's, and the curve's
    assert abs(draws.mean() - mean) < 4 * error * sd and abs(draws.std() / sd - 1) < 4 * error


@slow
def test_its_gradient_in_jax(skewed):
    slope = jax.grad(skewed.posterior.log_likelihood("mean"))(float(skewed.at(3)))
    assert slope == pytest.approx(skewed.log(skewed.at(3), 1), rel=0.1)


def test_beyond_its_range_it_says_so(skewed):
    near = pickle.loads(pickle.dumps(skewed.fit("Normal(0, 5)")))
    curve = near.log_likelihood("mean")
    with pytest.warns(TajaxWarning, match="only continued in a straight line"):
        assert curve(skewed.at(30)) < curve(curve.range[1])
    with pytest.warns(TajaxWarning, match="50% of these values"):
        curve.check(skewed.at([0, 30]))
    assert curve.error(skewed.at(30)) == np.inf and np.isnan(near.effective_likelihood({"mean": skewed.at(30)}))
    with pytest.warns(TajaxWarning) as caught:
        skewed.fit("Mixture([0.5, 0.5], [Delta(500), Normal(600, 1)])")
    assert any("of the posterior lies beyond" in str(warning.message) for warning in caught)


@slow
def test_without_its_tails_a_vague_prior_still_gives_the_right_answers(skewed):
    prior = stats.norm(0, 1e4)
    mean, sd = oracles.moments(skewed.grid, masses := skewed.masses(prior))
    for seed in range(6):
        near = pickle.loads(pickle.dumps(skewed.fit("Normal(0, 5)", draws=1000, seed=seed)))
        vague = tajax.reweight(near, {"mean": "Normal(0, 1e4)"})
        assert_moments(vague, "mean", mean, sd, 5 * vague.ess()["mean"] ** -0.5)
        found = bayes_factor(vague, {"mean": mean})
        assert abs(found.log - skewed.log(mean) + np.log(masses.sum())) < 4 * found.error < 0.3


@slow
def test_further_functionals_and_predictions_follow_a_distant_prior():
    options = {"also": {"median": fn.Quantile("y")}, "predict": True, "draws": 2500}
    posterior = tajax.fit({"y": SKEWED}, MEAN, {"mean": "Normal(2.6, 0.05)"}, **options)
    rows, (_, median) = posterior.predictive.observations["y"], posterior.draws.values()
    assert posterior.settings["sampler"] == "curve" and np.mean(np.isin(median, SKEWED)) > 0.8
    assert abs(rows.mean() - posterior.mean()["mean"]) < 4 * rows.std() / np.sqrt(len(rows)) + 0.02


def test_an_ordinary_fit_and_its_summary_draw_no_tails(skewed):
    posterior = skewed.fit("Normal(0, 5)")
    (
        posterior.to_dict(),
        posterior.bayes_factor({"mean": skewed.at(1)}),
        tajax.reweight(posterior, {"mean": "Normal(1, 1)"}),
    )
    assert not posterior._tails.found


def test_format_2_keeps_its_tails_and_its_point_mass():
    stored = tajax.load(ROOT / "tests/stored/posterior-2.npz")
    points = np.array([-4.0, 3, 12])
    curve, exact = stored.log_likelihood("mean"), log_likelihood_of_a_mean(points, oracles.TEN, 0.5, 0, 10)
    assert np.all(np.abs(curve(points) - exact) < 4 * curve.error(points)) and curve.error(points).max() < 0.3
    assert stored.probability("mean == 2") == stored.to_dict()["prior_components"]["mean"][0]["posterior"] > 0.2


def test_its_curvature_is_that_of_the_exact_likelihood():
    """A Laplace approximation reads the sd from the second derivative."""
    curve = tajax.fit(SHARE, MEAN, {"mean": "Beta(1, 1)"}, draws=500).log_likelihood("mean")
    points = np.array([0.1, 0.2, 23 / 80, 0.3, 0.5])
    found = jax.jit(jax.vmap(jax.hessian(curve)))(points)
    np.testing.assert_allclose(found, -23 / points**2 - 57 / (1 - points) ** 2, rtol=0.002)


@slow
def test_a_laplace_approximation_has_the_right_sd():
    y = stats.norm.ppf((np.arange(100) + 0.5) / 100)
    case = Case(y)
    curve = case.posterior.log_likelihood("mean")

    def model():
        numpyro.factor("data", curve(numpyro.sample("mean", dist.Normal(0, 5))))

    guide = AutoLaplaceApproximation(model)
    params = (
        SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO()).run(jax.random.key(0), 800, progress_bar=False).params
    )
    sd = float(guide.get_posterior(params).scale_tril[0, 0])
    assert sd == pytest.approx((1 / 25 - case.log(0.0, 2)) ** -0.5, rel=0.05)


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (-3e6, 1), (0, 1e-42), (0, 1e40)])
def test_float32_that_cannot_resolve_the_parameter_is_reported(shift, scale):
    y = shift + scale * SKEWED
    posterior = tajax.fit({"y": y}, MEAN, {"mean": f"Normal({shift}, {5 * scale})"})
    curve = pickle.loads(pickle.dumps(posterior)).log_likelihood("mean")
    with pytest.warns(TajaxWarning, match="float32 cannot resolve"), np.errstate(over="ignore"):
        jax.eval_shape(curve, jax.ShapeDtypeStruct((), np.float32))
    if scale == 1:
        with jax.enable_x64():
            assert jax.jit(curve)(y.mean()) == pytest.approx(float(curve(y.mean())), abs=1e-5)


def test_a_models_starting_point_raises_no_warning(skewed):
    curve = skewed.posterior.log_likelihood("mean")

    def model():
        numpyro.factor("data", curve(numpyro.sample("mean", dist.Normal(0, 1e4))))

    start = jax.numpy.asarray(-5000.0)
    assert np.isfinite(numpyro.infer.util.log_density(model, (), {}, {"mean": start})[0])
    with pytest.warns(TajaxWarning, match="only continued"):
        curve(start)
