"""The default proposal: exact where an answer is known, and as wide as the bootstrap where the rows are many."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import tajax
from tajax import DirichletProcess, TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.draws.stream import DrawStream
from tajax.proposals.pseudo_values.base import NormalPseudoValues, PseudoValueBase, squared_sticks
from tajax.proposals.pseudo_values.link import Link
from tajax.proposals.pseudo_values.probes import Changes
from tests import oracles
from tests.examples import EXAMPLES, make_data, model_of, table_of
from tests.oracles import TEN, assert_moments

R, MEAN, DATA = np.random.default_rng, fn.Mean("y"), make_data()
LINE = fn.LinearRegression("y ~ x")


def width(posterior, name):
    low, high = posterior.interval()[name]
    return high - low


def has_pseudo_values(posterior):
    return isinstance(posterior.proposal.base, PseudoValueBase)


def normal_pseudo_values(concentration, sd):
    law = NormalPseudoValues(np.zeros(1), np.full((1, 1), float(sd)), Link.none(1))
    return DirichletProcess(concentration, PseudoValueBase(("mean",), law, MEAN.describe()))


@pytest.mark.parametrize("sampler", ["auto", "mh", "importance", "grid", "smc"])
@pytest.mark.parametrize(("concentration", "base_sd", "mean", "sd"), [(0.5, 10, 3.550, 0.903), (2, 3, 3.740, 0.749)])
def test_for_a_mean_they_are_the_papers_normal_base(concentration, base_sd, mean, sd, sampler):
    proposal = normal_pseudo_values(concentration, base_sd)
    posterior = tajax.fit({"y": TEN}, MEAN, {"mean": "Normal(3, 2)"}, proposal=proposal, sampler=sampler, draws=25_000)
    assert_moments(posterior, "mean", mean, sd, 0.03)
    assert posterior.diagnostics["q"] == "exact"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The prior and the data disagree")
def test_tempering_reaches_the_exact_answer_of_a_conflict():
    posterior = tajax.fit(
        {"y": TEN}, MEAN, {"mean": "Normal(9, 0.3)"}, proposal=normal_pseudo_values(0.5, 10), sampler="smc"
    )
    assert_moments(posterior, "mean", 8.924, 0.301, 0.05)


def test_the_default_gives_the_exact_posterior_of_the_base_that_it_chose():
    posterior = tajax.fit({"y": TEN}, MEAN, {"mean": "Normal(3, 2)"}, draws=25_000)
    law, edges = posterior.proposal.base.law, np.linspace(-3, 10, 131)
    base = stats.norm(law.centre[0], law.root[0, 0])
    after, before = (oracles.mean_cdf(edges, rows, 2, base) for rows in (TEN, TEN[:0]))
    assert_moments(posterior, "mean", *oracles.augmented(edges, after, before, stats.norm(3, 2)), 0.03)
    middles = (edges[1:] + edges[:-1]) / 2
    np.testing.assert_allclose(np.exp(posterior.log_q({"mean": middles})) * 0.1, np.diff(before), rtol=0.02)


@pytest.mark.parametrize("phi", [0.05, 0.5, 2, 30, 3000])
def test_the_squared_sticks_have_their_exact_moments(phi):
    squares = squared_sticks(phi)
    assert squares.mean() == pytest.approx(1 / (phi + 1), rel=0.01)
    assert np.mean(squares**2) == pytest.approx((phi + 6) / ((phi + 1) * (phi + 2) * (phi + 3)), rel=0.02)


def test_q_of_bounded_parameters_is_the_law_of_the_bases_mean():
    model = model_of(DATA, fn.MeanVariance("y"))
    law, generator = model.law, R(0)
    left = np.cumprod(generator.beta(2, 1, (200_000, 30)), axis=1)
    sticks = -np.diff(left, prepend=1, append=0)
    eta = law.centre[:, None] + law.root @ (generator.normal(size=(2, 200_000)) * np.linalg.norm(sticks, axis=1))
    # The mean of any density over q, under q's draws, is 1. This one is normal in the mean and in the variance's
    # η, which is its log up to twice the estimate, and linear beyond.
    knee = 2 * np.var(DATA["y"])
    beyond = eta[1] > np.log(knee)
    variance = np.where(beyond, knee * (1 + eta[1] - np.log(knee)), np.exp(eta[1]))
    spreads = np.linalg.norm(law.root, axis=1, keepdims=True) / 4
    log_p = stats.norm(law.centre[:, None] + spreads, spreads).logpdf(eta).sum(axis=0) - np.log(
        np.minimum(variance, knee)
    )
    ratios = np.exp(log_p - model.closed_form((0, 1)).on_host(np.array([eta[0], variance])))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) + 0.005  # and the table's own error


def test_the_probes_find_the_closed_forms_of_a_mean():
    """Its influences are the residuals, and it has no curvature and no leverage of its own."""
    y, n = R(0).lognormal(size=40), 40
    r, law = y - y.mean(), model_of({"y": y}, MEAN).law
    u, excess = r @ r / n**2, np.sum(r**4) / (r @ r) ** 2 - 3 / n
    offset = np.sqrt(u) * np.sum(r**3) / (r @ r) ** 1.5 / 2 * (n + 2) / 1.3
    assert law.centre[0] == pytest.approx(y.mean() + offset, rel=1e-3)
    share = stats.beta(2, n)
    variance = stats.beta(n, 2).moment(2) * u * n / (n + 1) + share.moment(2) * law.root[0, 0] ** 2 / 3
    wanted = u * (n / (n - 0.5)) ** 2 * (1 + 2.5 / (n - 1) + 1.5 * excess / (1 + excess))
    assert variance + share.var() * offset**2 == pytest.approx(wanted, rel=1e-3)


@settings(max_examples=8)
@given(st.floats(-40, 40), st.floats(-1e6, 1e6), st.floats(-10, 10), st.floats(-1e3, 1e3))
def test_units_and_origins_change_no_draw(log_unit, origin, log_x_unit, x_origin):
    unit, x_unit = 10.0**log_unit, 10.0**log_x_unit
    moved = {"y": unit * (DATA["y"] + origin), "x": x_unit * (DATA["x"] + x_origin)}
    plain, found = (tajax.fit(data, LINE, draws=100).draws["x"] for data in (DATA, moved))
    np.testing.assert_allclose(found * x_unit / unit, plain, atol=2e-3 * plain.std())


@pytest.mark.slow
def test_a_users_equation_gets_the_built_in_posterior():
    def line(row, theta):
        return (row["y"] - theta["Intercept"] - theta["x"] * row["x"]) * jnp.array([1, row["x"]])

    data, own = {name: DATA[name][:20] for name in "xy"}, fn.EstimatingEquation(line, {"Intercept": 0.0, "x": 0.0})
    ours, theirs = (tajax.fit(data, functional, draws=500).draws["x"] for functional in (LINE, own))
    np.testing.assert_allclose(theirs, ours, atol=0.02 * ours.std())


def test_a_gamma_regression_is_as_wide_as_its_bootstrap():
    x = np.tile([0, 1], 100)
    data = {"x": x, "y": R(0).gamma(0.5, 1000 * np.exp(0.5 * x))}
    posterior = tajax.fit(data, fn.GeneralizedLinear("y ~ x", "gamma"), {"x": "Normal(0, 10)"})
    assert_moments(posterior, "x", 0.549, 0.181, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("predict", [False, True])
def test_an_oversampled_group_is_not_swamped(predict):
    data = {"y": np.repeat([1, 0], 150), "w": np.repeat([1, 500], 150)}
    data["x"] = np.concatenate([np.arange(150) < 75, np.arange(150) < 40])
    options = {"design": tajax.Design(strata="y", weights="w"), "predict": predict}
    posterior = tajax.fit(data, fn.LogisticRegression("y ~ x"), {"x": "Normal(0, 10)"}, **options)
    assert_moments(posterior, "x", 1.012, 0.247, 0.1)


F1 = fn.Derived({"tp": fn.Mean("y*p"), "s": fn.Mean("y+p")}, {"f1": "2*tp/s"}, bounds={"f1": (0, 1)})


@pytest.mark.parametrize(("seed", "share"), [(0, 0.5), (1, 0.5), (2, 0.5), (2, 0.12)])
@pytest.mark.parametrize("prior", [None, {"f1": "Uniform(0, 1)"}])
def test_f1_keeps_its_range_and_its_identity(seed, share, prior):
    generator = R(seed)
    y = generator.random(40) < share
    draws = tajax.fit({"y": y, "p": y ^ (generator.random(40) < 0.1)}, F1, prior, draws=2000).draws
    assert draws["f1"].min() >= 0 and draws["f1"].max() <= 1
    np.testing.assert_allclose(draws["f1"], 2 * draws["tp"] / draws["s"], rtol=1e-9)


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_bounds_that_the_real_rows_break_are_still_refused(share):
    y = np.arange(40) < 40 * share
    with pytest.raises(TajaxError, match="must lie between 0 and 0.5"):
        tajax.fit({"y": y, "p": y | (np.arange(40) > 37)}, dataclasses.replace(F1, bounds={"f1": (0, 0.5)}), draws=500)


@pytest.mark.parametrize("sampler", ["importance", pytest.param("smc", marks=pytest.mark.slow)])
def test_a_derived_parameter_has_the_posterior_that_it_has_alone(sampler):
    """Through the logits of two shares, q of their difference would have a spike at 0."""
    data, prior = {"a": np.arange(200) % 2, "y": R(3).random(200) < 0.3}, {"difference": "Normal(0, 0.1)"}
    alone = tajax.fit(data, fn.MeanDifference("y", "a"), prior)
    both = tajax.fit(data, fn.ByGroup(MEAN, "a"), prior, sampler=sampler)
    assert_moments(both, "difference", alone.mean()["difference"], alone.sd()["difference"], 0.04)
    np.testing.assert_allclose(both.draws["difference"], both.draws["mean[1]"] - both.draws["mean[0]"], atol=1e-12)
    assert both.diagnostics["q"] == "exact"


def test_a_joint_prior_on_a_part_and_two_derived_parameters():
    functional = fn.Derived(
        fn.Mean(["x", "t", "cost"]), {"first": "mean[t] / mean[x]", "second": "mean[cost] / mean[x]"}
    )
    plain, names = tajax.fit(DATA, functional), ["mean[x]", "first", "second"]
    prior = {name: f"Normal({plain.mean()[name] + plain.sd()[name]}, {2 * plain.sd()[name]})" for name in names}
    posterior, draws = tajax.fit(DATA, functional, prior), np.array([plain.draws[name].ravel() for name in names])
    precision = np.diag((2 * draws.std(axis=1)) ** -2.0)
    shifts = np.linalg.solve(np.linalg.inv(np.cov(draws)) + precision, precision @ draws.std(axis=1))
    for name, row, shift in zip(names, draws, shifts, strict=True):  # as for normal draws, but for skew and q's slope
        assert abs(posterior.mean()[name] - row.mean() - shift) < 0.12 * row.std()
    np.testing.assert_allclose(posterior.draws["first"] * posterior.draws["mean[x]"], posterior.draws["mean[t]"])


NO_EVENTS = {"a": np.repeat([0, 1], 40), "y": np.arange(80) < 6, "t": np.arange(80) % 40 + 1.0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "functional",
    [
        fn.LogisticRegression("y ~ a"),
        fn.GeneralizedLinear("y ~ a", "binomial", "probit"),
        fn.PoissonRegression("y ~ a"),
        fn.CoxRegression("~ a", "t", "y"),
    ],
)
def test_an_arm_with_no_events_needs_a_prior_and_then_has_a_posterior(functional):
    posterior = tajax.fit(NO_EVENTS, functional, {"a": "Normal(0, 1.5)"}, draws=2000)
    # Six events against none have a one-sided p of 0.013, and the prior leaves 2.5% below −2.94.
    assert 0.9 < posterior.probability("a < 0") < 0.999 and -4.5 < posterior.interval()["a"][0] < -2
    for method in (tajax.fit, tajax.bayesian_bootstrap, tajax.plug_in):
        with pytest.raises(TajaxError, match="infinite.*with a prior on it"):
            method(NO_EVENTS, functional)


@pytest.mark.slow
def test_an_arm_with_no_events_has_the_exact_posterior_of_its_coins():
    """The four cells are Dirichlet(1, 1, 1, 1), so each arm's share is uniform before the data."""
    posterior = tajax.fit(NO_EVENTS, fn.LogisticRegression("y ~ a"), {"a": "Normal(0, 2.5)"}, draws=25_000)
    slopes, level = np.linspace(-14, 6, 501), np.linspace(-20, 20, 1001)[:, None]
    before = stats.logistic.pdf(level) * stats.logistic.pdf(level + slopes)
    likelihood = special.expit(level) ** 6 * special.expit(-level) ** 34 * special.expit(-level - slopes) ** 40
    weights = stats.norm(0, 2.5).pdf(slopes) * np.sum(before * likelihood, axis=0) / before.sum(axis=0)
    assert_moments(posterior, "a", *oracles.moments(slopes, weights), 0.04)
    with pytest.raises(TajaxError, match="infinite"):
        tajax.fit(NO_EVENTS, fn.LogisticRegression("y ~ a"), {"Intercept": "Normal(0, 2.5)"})


def test_a_vague_prior_on_a_variance_is_worth_little():
    posterior = tajax.fit({"y": R(0).normal(size=40)}, fn.MeanVariance("y"), {"variance": "LogNormal(0, 5)"})
    assert abs(posterior.prior_worth()["variance"]) < 1 and not posterior.warnings


def test_a_few_units_with_most_of_the_variance_are_warned_of():
    y = R(0).normal(size=200)
    assert not tajax.fit({"y": y}, MEAN, draws=500).warnings
    with pytest.warns(TajaxWarning, match="A few of the 200 rows carry most of the variance of 'mean'"):
        tajax.fit({"y": y + 20 * (np.arange(200) < 2)}, MEAN, draws=500)
    with pytest.warns(TajaxWarning, match="A few of the 2,000 rows"):  # which are probed in groups
        tajax.fit({"y": np.tile(y, 10) + 90 * (np.arange(2000) == 7)}, MEAN, draws=500)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")
def test_a_weak_instrument_does_not_make_the_weights_explode():
    functional, ratios = fn.InstrumentalVariables("y ~ d", "~ z"), []
    for seed in range(60):
        z, hidden, noise = R(seed).normal(size=(3, 100))
        data = {"z": z, "d": 0.3 * z + hidden, "y": 0.3 * z + 2 * hidden + noise}
        posterior = tajax.fit(data, functional, {"d": "Normal(0, 100)"}, draws=2000, sampler="importance")
        ratios.append(width(posterior, "d") / width(tajax.bayesian_bootstrap(data, functional, draws=2000), "d"))
        assert posterior.ess()["d"] > 400
    assert np.median(ratios) < 1.25 and max(ratios) < 3


@pytest.mark.parametrize(
    ("functional", "options", "has_rows"),
    [
        (fn.Mean("d"), {}, True),
        (fn.Mean("d"), {"design": tajax.Design(weights="cost")}, False),
        (fn.Mean("x > 72"), {"design": tajax.Design(weights="cost")}, True),
        (fn.LogisticRegression("d ~ x"), {}, False),
        (fn.LogisticRegression("d ~ I(x > 64)"), {}, True),
        (fn.Skewness("y"), {}, True),
        (fn.MeanVariance("y"), {}, False),
        (fn.Quantile("y"), {}, True),
        (fn.AUC("a + x / 1000", "a"), {}, True),
        (MEAN, {"proposal": DirichletProcess(grid=0.01)}, True),
        (MEAN, {"proposal": DirichletProcess(5)}, False),
    ],
)
def test_rows_are_made_up_only_where_the_weights_cannot_show_what_is_missing(functional, options, has_rows):
    assert model_of(DATA, functional, **options).describe()["default_base"]
    assert (model_of(DATA, functional, **options).base is not None) == has_rows


@pytest.mark.slow
def test_the_proposal_and_q_serve_another_fit():
    prior, few = {"x": "Normal(0.3, 0.1)"}, {"draws": 500}
    first, other = tajax.fit(DATA, LINE, prior, **few), make_data(1)
    for reuse in ({"proposal": first.proposal}, {"log_q": first.log_q}):
        np.testing.assert_array_equal(tajax.fit(DATA, LINE, prior, **reuse, **few).draws["x"], first.draws["x"])
        assert tajax.fit(other, LINE, prior, **reuse, **few).settings["proposal"] == first.settings["proposal"]
    for functional, options in ((MEAN, {}), (fn.Quantile("y"), {}), (LINE, {"predict": True})):
        again, fresh = (tajax.fit(DATA, functional, proposal=p, **options, **few) for p in (first.proposal, None))
        assert again.mean() == fresh.mean()
    with pytest.raises(TajaxError, match="another functional"):
        tajax.fit(DATA, fn.LinearRegression("cost ~ x"), prior, log_q=first.log_q)
    with pytest.raises(TajaxError, match="another functional or proposal"):
        tajax.fit(DATA, LINE, prior, log_q=first.log_q, proposal=DirichletProcess(3))


@pytest.mark.slow
def test_a_further_functional_shares_the_draws_and_changes_none():
    alone = tajax.fit(DATA, LINE, draws=500).draws
    joint = tajax.fit(DATA, LINE, also={"again": LINE, "ties": fn.Quantile("a")}, draws=500).draws
    np.testing.assert_allclose(joint["x"], alone["x"], atol=1e-3 * alone["x"].std())
    np.testing.assert_allclose(joint["again[x]"], alone["x"], atol=1e-2 * alone["x"].std())
    assert set(np.unique(joint["ties"])) == {0, 1}


@pytest.mark.slow
def test_a_joint_prior_on_a_hundred_coefficients():
    generator = R(0)
    x = generator.normal(size=(99, 2000))
    data = {f"x{j}": row for j, row in enumerate(x)} | {"y": generator.normal(size=2000)}
    functional = fn.LinearRegression("y ~ " + " + ".join(list(data)[:-1]))
    plain = tajax.fit(data, functional, draws=5000)
    posterior = tajax.fit(data, functional, dict.fromkeys(plain.draws, "Normal(0, 0.07)"), draws=5000)
    draws = np.array([each.ravel() for each in plain.draws.values()])
    expected = np.linalg.solve(np.eye(100) + np.cov(draws) / 0.07**2, draws.mean(axis=1))
    found, sd = np.array(list(posterior.mean().values())), draws.std(axis=1).mean()
    # The prior shrinks each mean by a tenth, and the error must be well within that.
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.04 * sd < np.std(expected - draws.mean(axis=1)) / 2


CENTRED = [(values := R(seed).normal(size=100)) - values.mean() for seed in (2, 3)]
TWO_MEANS = {"a": fn.Mean("z"), "b": fn.Mean("y")}


@pytest.mark.filterwarnings("ignore:A few of the")
@pytest.mark.parametrize("events", [1, 4])
def test_a_flat_prior_does_not_blow_up_the_tail_away_from_a_bound(events):
    """With no censoring this is a share. On a plain logit scale, one death in 60 would allow a survival of 0.34."""
    rows = {"t": np.arange(1.0, 61), "e": np.ones(60)}
    posterior = tajax.fit(rows, fn.SurvivalProbability("t", "e", events + 0.5), {"survival": "Beta(1, 1)"}, draws=2000)
    exact = stats.beta(1 + events, 61 - events).ppf(0.975)
    assert exact * 0.9 < 1 - np.quantile(posterior.draws["survival"], 0.025) < exact * 1.5


def test_a_flat_prior_on_a_variance_gives_about_the_normal_models_upper_limit():
    y = R(1).normal(size=10)
    posterior = tajax.fit({"y": y}, fn.MeanVariance("y"), {"variance": "HalfNormal(1000)"}, draws=2000)
    assert 0.5 < np.quantile(posterior.draws["variance"], 0.975) / (10 * y.var() / stats.chi2(7).ppf(0.025)) < 2


@pytest.mark.filterwarnings("ignore:The denominator", "ignore:Only .* draws are effective")
@pytest.mark.parametrize(
    ("formula", "prior", "shifts", "name"),
    [
        ("b * b", "HalfNormal(10)", (0.01, 0), "f"),
        ("a * b", "Normal(0, 1)", (0.01, 0.01), "f"),
        ("a / b", "Normal(0, 100)", (0.03, 1), "a"),
    ],
)
def test_where_a_formula_has_no_slope_or_a_pole_a_vague_prior_stays_near_the_bootstrap(formula, prior, shifts, name):
    rows, functional = (
        dict(zip("yz", CENTRED + np.c_[list(shifts)], strict=True)),
        fn.Derived(TWO_MEANS, {"f": formula}),
    )
    found = tajax.fit(rows, functional, {"f": prior}, draws=2000).draws[name]
    plain = tajax.bayesian_bootstrap(rows, functional, draws=2000).draws[name]
    ends = np.quantile(plain, [0.025, 0.975])
    assert np.abs(np.quantile(found, [0.025, 0.975]) - ends).max() < np.ptp(ends) / 4


def test_the_shares_of_a_factor_add_up_to_one_under_a_design():
    level = R(0).integers(3, size=120)
    rows = {name: level == index for index, name in enumerate("abc")} | {"w": R(1).lognormal(0, 0.5, 120)}
    posterior = tajax.fit(rows, fn.Mean(list("abc")), design=tajax.Design(weights="w"), draws=500)
    np.testing.assert_allclose(sum(posterior.draws.values()), 1, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The draws of .* are all equal")
def test_a_stratum_that_is_sampled_whole_has_no_uncertainty():
    rows = {"y": R(0).normal(size=80), "s": np.repeat(["all", "some"], [20, 60]), "N": np.repeat([20, 900], [20, 60])}
    posterior = tajax.fit(rows, fn.ByGroup(MEAN, "s"), design=tajax.Design(strata="s", population="N"), draws=500)
    census, sample = list(posterior.draws.values())[:2]
    assert census.std() < 1e-6 and sample.std() > 0.08


@pytest.mark.filterwarnings("ignore:At most two of the 20 clusters")
@pytest.mark.parametrize("reused", ["proposal", "log_q"])
def test_an_earlier_fits_pseudo_values_give_way_where_there_are_no_events(reused):
    def fit(events, **more):
        rows = {"y": R(0).permutation(100) < events, "g": np.arange(100) % 20}
        return tajax.fit(rows, MEAN, {"mean": "Beta(1, 1)"}, design=tajax.Design("g"), draws=1000, **more)

    np.testing.assert_array_equal(fit(0, **{reused: getattr(fit(20), reused)}).draws["mean"], fit(0).draws["mean"])


@pytest.mark.parametrize(
    "functional",
    [fn.Mean("y"), *(pytest.param(EXAMPLES[k].functional, marks=pytest.mark.slow) for k in ("ate", "cox", "auc"))],
)
def test_many_rows_are_probed_in_a_kernel_as_their_written_out_weights_would(functional):
    data = make_data(rows=2500) | {"n": R(0).integers(1, 4, 2500)}
    data["count"] = data["count"] + R(1).random(2500)  # or the equal rows would be merged into a few
    stream = DrawStream.bootstrap(functional.bind(table_of(data, functional, counts="n")), 0)
    changes = Changes.of(stream.table, 1)
    written_out = stream.under(changes.factors, len(changes))
    gaps = np.abs(stream.under_grouped(changes.grouped()) - written_out)
    assert len(stream.table) > 2048 and np.all(gaps.max(axis=1) < 1e-3 * written_out.std(axis=1))
