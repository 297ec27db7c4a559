"""Probabilities, Bayes factors, mixture priors, the prior's worth and tipping points, against the beta-binomial."""

import dataclasses
import html
import json
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.cli import main
from tajax.distributions.models import describe
from tajax.distributions.text import parse_distributions
from tajax.results.decisions.bayes_factor import bayes_factor
from tajax.results.decisions.borrowing import prior_worth
from tajax.results.weighted_draws import Tails
from tests.examples import ROOT

EVENTS, ROWS = 23, 80
DATA = {"y": (np.arange(ROWS) < EVENTS) * 1}
SHAPES, WEIGHTS = np.array([[30.0, 50], [1, 1]]), np.array([0.8, 0.2])
ROBUST = "Mixture([0.8, 0.2], [Beta(30, 50), Beta(1, 1)])"


def evidence(shapes, events=EVENTS, rows=ROWS):
    a, b = np.transpose(shapes)
    return np.exp(special.betaln(a + events, b + rows - events) - special.betaln(a, b))


def after(weights, shapes=SHAPES):
    return weights * evidence(shapes) / (weights @ evidence(shapes))


def updated(shapes):
    return stats.beta(*(shapes + np.array([EVENTS, ROWS - EVENTS])).T)


def chance_above(value, weights=WEIGHTS):
    return after(weights) @ updated(SHAPES).sf(value)


def likelihood(share, events=EVENTS, rows=ROWS):
    return share**events * (1 - share) ** (rows - events)


def reloaded(posterior, folder):
    posterior.save(folder / "saved.npz")
    return tajax.load(folder / "saved.npz")


@pytest.fixture(scope="module")
def robust(tmp_path_factory):
    return reloaded(tajax.fit(DATA, fn.Mean("y"), {"mean": ROBUST}, draws=16_000), tmp_path_factory.mktemp("robust"))


def assert_share(found, exact, posterior):
    assert abs(found - exact) < 4 * np.sqrt(exact * (1 - exact) / min(posterior.ess().values()))


def assert_factor(posterior, values, exact, most_error):
    found = bayes_factor(posterior, values)
    assert found.error < most_error
    assert abs(found.log - np.log(exact)) < 4 * found.error + 0.01  # and the local fit's bias
    assert posterior.bayes_factor(values) == pytest.approx(np.exp(found.log))


def test_probabilities(robust):
    assert_share(robust.probability("mean > 0.3"), chance_above(0.3), robust)
    assert_share(robust.probability("0.3 < mean <= 0.35"), chance_above(0.3) - chance_above(0.35), robust)
    assert_share(robust.probability("not log(mean / (1 - mean)) > -1"), 1 - chance_above(special.expit(-1)), robust)


@given(st.floats(0.2, 0.45), st.floats(0, 0.1))
def test_probabilities_add_up(robust, low, width):
    high = low + width
    parts = (f"mean < {low}", f"{low} <= mean < {high}", f"mean >= {high}")
    assert sum(map(robust.probability, parts)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("mean", "must compare"),
        ("1 > 0", "must compare"),
        ("mean & mean > 0", "must compare"),
        ("mean == 'a'", "must compare"),
        (0.5, "must be text"),
        ("meen > 0", "Did you mean 'mean'"),
        ("log(mean - 0.3) > -3", "has no value in"),
        ("mean == 0.3", "bayes_factor"),
        ("__import__('os').getcwd() > 0", "plain function names"),
    ],
)
def test_a_condition_with_no_answer_is_refused(robust, condition, message):
    with pytest.raises(TajaxError, match=message):
        robust.probability(condition)


def test_a_mixtures_weights_after_the_data(robust):
    first, second = robust.to_dict()["prior_components"]["mean"]
    assert (first["prior"], second["component"]) == (0.8, "Beta(concentration1=1, concentration0=1)")
    assert_share(first["posterior"], after(WEIGHTS)[0], robust)
    assert f"weight 0.8 before the data and {first['posterior']:.3f} after" in repr(robust)


@pytest.mark.slow
def test_numpyros_own_mixtures_are_read_like_text(robust):
    mixing = dist.Categorical(WEIGHTS)
    expected = robust.to_dict()["prior_components"]["mean"][0]
    for prior in (
        dist.MixtureSameFamily(mixing, dist.Beta(*SHAPES.T)),
        dist.MixtureGeneral(mixing, [dist.Beta(30, 50), dist.Beta(1, 1)]),
        "Mixture(components=[Beta(30, 50), Uniform(0, 1)], weights=[0.8, 0.2])",
        "Mixture([0.8, 0.2], [Beta(30, 50), TruncatedNormal(0, 100, low=0, high=1)])",
    ):
        found = tajax.reweight(robust, {"mean": prior}).to_dict()["prior_components"]["mean"][0]
        assert found == expected | {"posterior": pytest.approx(expected["posterior"], abs=0.003)}


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(-5, 5), st.integers(1, 4)), min_size=1, max_size=3))
def test_a_mixtures_description_is_read_back(parts):
    weights, centres, scales = np.transpose(parts)
    normals = ", ".join(f"Normal({centre}, {scale})" for centre, scale in zip(centres, scales, strict=True))
    text = describe(
        parse_distributions({"x": f"Mixture({(weights / weights.sum()).tolist()}, [{normals}])"}, "prior")["x"]
    )
    found = parse_distributions({"x": text}, "prior")["x"].log_prob(0.7)
    assert found == pytest.approx(np.log(np.average(stats.norm.pdf(0.7, centres, scales), weights=weights)), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Mixture([0.8, 0.3], [Normal(0, 1), Normal(0, 5)])", "add up to 1"),
        ("Mixture([1.2, -0.2], [Normal(0, 1), Normal(0, 5)])", "0 or more"),
        ("Mixture([1], [Normal(0, 1), Normal(0, 5)])", "a weight for each of its 2"),
        ("Mixture(0.8, Normal(0, 1), Normal(0, 5))", "write a mixture like"),
        ("Mixture([0.5, 0.5], [Normal(0, 1), 3])", "write a distribution like"),
        ("Mixture([0.5, 0.5], [Normal(0, 1), Nromal(0, 5)])", "Did you mean 'Normal'"),
        ("Mixture([0.5, 0.5], [Normal(0, 1), Normal(0, -5)])", "impossible scale"),
        ("Mixture([0.5, 0.5], [Normal(0, 1), Poisson(3)])", "both point masses and a density"),
    ],
)
def test_a_bad_mixture_is_refused(robust, text, message):
    with pytest.raises(TajaxError, match=message):
        tajax.reweight(robust, {"mean": text})


@pytest.mark.parametrize(("share", "most_error"), [(0.3, 0.01), (0.2, 0.03), (0.45, 0.1)])
def test_bayes_factors(robust, share, most_error):
    assert_factor(robust, {"mean": share}, likelihood(share) / (WEIGHTS @ evidence(SHAPES)), most_error)


def test_a_bayes_factor_at_the_edge_of_a_one_sided_prior_and_beside_a_spike(robust):
    one_sided = tajax.reweight(robust, {"mean": "Uniform(0.25, 1)"})
    assert_factor(
        one_sided, {"mean": 0.25}, likelihood(0.25) * 0.75 / (evidence([1, 1]) * updated(SHAPES[1]).sf(0.25)), 0.02
    )
    spike = tajax.reweight(robust, {"mean": "Mixture([0.5, 0.5], [Beta(2500, 7500), Beta(1, 1)])"})
    assert_factor(spike, {"mean": 0.25}, likelihood(0.25) / evidence([[2500, 7500], [1, 1]]).mean(), 0.02)


def test_a_bayes_factor_near_the_edge_of_the_range():
    posterior = tajax.fit({"y": np.zeros(30)}, fn.Mean("y"), {"mean": "Beta(1, 4)"})
    for share in (0.003, 0.1):
        assert_factor(posterior, {"mean": share}, likelihood(share, 0, 30) / evidence([1, 4], 0, 30), 0.1)
    assert_factor(posterior, {"mean": 0}, 1 / evidence([1, 4], 0, 30), 0.1)
    with pytest.raises(TajaxError, match="between 0 and 1"):
        posterior.bayes_factor({"mean": -0.1})


def test_prior_mass_on_impossible_values_is_warned_of(robust):
    with pytest.warns(TajaxWarning, match="of the prior lies outside the range"):
        assert_factor(
            tajax.reweight(robust, {"mean": "Uniform(-1, 1)"}),
            {"mean": 0.3},
            2 * likelihood(0.3) / evidence([1, 1]),
            0.01,
        )


def test_a_spike_that_falls_between_the_draws_is_warned_of():
    with pytest.warns(TajaxWarning, match="so narrow"):
        tajax.fit(
            DATA, fn.Mean("y"), {"mean": "Mixture([0.5, 0.5], [Normal(0.25, 1e-8), Uniform(0, 1)])"}, sampler="mh"
        )


def test_a_bayes_factor_beyond_the_draws_of_an_old_file_is_a_bound_with_a_warning(robust):
    exact = likelihood(0.7) / (WEIGHTS @ evidence(SHAPES))
    assert robust.bayes_factor({"mean": 0.7}) == pytest.approx(exact, rel=1e-3)
    with pytest.warns(TajaxWarning, match="cannot tell.*upper bound.*without its tails"):
        found = bayes_factor(tajax.load(ROOT / "tests/stored/posterior-1-mixture.npz"), {"mean": 0.7})
    there = np.log(likelihood(found.at[0]) / (WEIGHTS @ evidence(SHAPES)))
    assert np.log(exact) < found.log == pytest.approx(there, abs=4 * found.error)


@pytest.mark.slow
def test_a_bayes_factor_under_a_prior_far_from_the_data():
    with pytest.warns(TajaxWarning, match="disagree"):
        posterior = tajax.fit(DATA, fn.Mean("y"), {"mean": "Beta(600, 400)"}, draws=4000, sampler="smc")
    # As a file of format 1 has it, with only the draws to go by.
    posterior = dataclasses.replace(
        posterior, _arrays=dataclasses.replace(posterior._cache, binomial=None).arrays(), _tails=Tails()
    )
    assert_factor(posterior, {"mean": 0.59}, likelihood(0.59) / evidence([600, 400]), 0.1)
    with pytest.warns(TajaxWarning, match="cannot tell"):
        posterior.bayes_factor({"mean": 0.3})
    with warnings.catch_warnings(action="ignore", category=TajaxWarning):
        moved = tajax.reweight(posterior, {"mean": "Beta(590, 410)"})
    assert_factor(moved, {"mean": 0.58}, likelihood(0.58) / evidence([590, 410]), 0.1)


@pytest.mark.slow
def test_bayes_factors_for_some_and_for_all_of_several_parameters(tmp_path):
    data = {"y": np.append(DATA["y"], np.arange(40) < 20), "arm": ["a"] * ROWS + ["b"] * 40}
    prior = {"mean[a]": ROBUST, "mean[b]": "Beta(4, 2)"}
    posterior = reloaded(tajax.fit(data, fn.ByGroup(fn.Mean("y"), "arm"), prior), tmp_path)
    first, second = likelihood(0.25) / (WEIGHTS @ evidence(SHAPES)), likelihood(0.4, 20, 40) / evidence([4, 2], 20, 40)
    # q is estimated here, within a few per cent, and ties the arms a little through their sizes.
    assert posterior.bayes_factor({"mean[a]": 0.25}) == pytest.approx(first, rel=0.1)
    assert posterior.bayes_factor({"mean[b]": 0.4, "mean[a]": 0.25}) == pytest.approx(first * second, rel=0.1)
    one_sided = tajax.reweight(posterior, prior | {"mean[a]": "Uniform(0.25, 1)"})
    exact = likelihood(0.25) * 0.75 / (evidence([1, 1]) * updated(SHAPES[1]).sf(0.25))
    assert one_sided.bayes_factor({"mean[a]": 0.25}) == pytest.approx(exact, rel=0.1)
    each = tajax.reweight(posterior, {"mean": "Mixture([0.8, 0.2], [Beta([30, 4], [50, 2]), Beta(1, 1)])"}).to_dict()
    assert each["prior_components"]["mean[a]"][0]["posterior"] == pytest.approx(after(WEIGHTS)[0], abs=0.01)
    normals = (f"MultivariateNormal([0.3, 0.5], [[{v}, 0], [0, {v}]])" for v in (0.01, 1))
    joint = tajax.reweight(posterior, {"mean": f"Mixture([0.5, 0.5], [{', '.join(normals)}])"}).to_dict()
    assert joint["prior_components"]["mean[a], mean[b]"][0]["posterior"] > 0.95  # its density there is 100 times more
    assert posterior.probability("mean[b] > mean[a]") == posterior.probability("difference > 0")
    with pytest.raises(TajaxError, match="not on 'difference'"):
        posterior.bayes_factor({"difference": 0})
    with pytest.raises(TajaxError, match="several parameters"):
        posterior.probability("mean > 0")


@pytest.mark.slow
def test_decisions_about_a_discrete_parameter():
    y, prior = np.random.default_rng(0).poisson(4, 25), stats.poisson(5)
    posterior = tajax.fit({"y": y}, fn.Quantile("y"), {"quantile": "Poisson(5)"})
    mass = posterior.probability("quantile == 4")
    assert mass == np.mean(posterior.draws["quantile"] == 4)
    assert_factor(posterior, {"quantile": 4}, mass / prior.pmf(4), 0.02)


def test_a_prior_of_unknown_total_has_no_bayes_factor(robust):
    def power_prior():
        share = numpyro.sample("mean", dist.Beta(1, 1))
        numpyro.factor("past", 2 * np.log(2) + 0 * share)

    with pytest.raises(TajaxError, match="integrate to 1"):
        tajax.reweight(robust, power_prior).bayes_factor({"mean": 0.3})
    for values in ({}, {"mean": "0"}, {"mean": np.nan}, 0.3):
        with pytest.raises(TajaxError, match="a number for each name"):
            robust.bayes_factor(values)


@pytest.mark.parametrize("shapes", [[1, 1], [12, 30], [115, 285], [30, 50]])
def test_the_priors_worth(robust, shapes):
    posterior = tajax.reweight(robust, {"mean": dist.Beta(*shapes)})
    exact = ROWS * (updated(SHAPES[1]).var() / updated(np.array(shapes)).var() - 1)
    found = prior_worth(posterior)["mean"]
    assert abs(found.rows - exact) < 4 * found.error + 1e-9 < 0.1 * exact + 0.01
    assert posterior.prior_worth() == posterior.to_dict()["prior_worth"] == {"mean": found.rows}


def test_a_prior_that_agrees_with_the_data_is_worth_its_own_rows(robust):
    assert tajax.reweight(robust, {"mean": "Beta(12, 30)"}).prior_worth()["mean"] == pytest.approx(40, rel=0.08)


def test_the_tipping_point(robust):
    def chance(weight):
        return chance_above(0.25, np.array([weight, 1 - weight]))

    exact = optimize.brentq(lambda weight: chance(weight) - 0.95, 0, 1)
    assert_share(chance(found := robust.tipping_point("mean > 0.25", 0.95)), chance(exact), robust)
    assert robust.tipping_point("mean <= 0.25", 0.05) == found
    assert robust.tipping_point("mean > 0.15") is robust.tipping_point("mean > 0.4") is None
    # Neither the order of the components nor the prior's own weight matters.
    turned = tajax.reweight(robust, {"mean": "Mixture([1, 0], [Beta(1, 1), Beta(30, 50)])"})
    assert_share(chance(turned.tipping_point("mean > 0.25", 0.95)), 0.95, robust)

    left, right = robust.plot_tipping_point("mean > 0.25", 0.95).axes
    weights, drawn = left.lines[0].get_data()
    np.testing.assert_allclose(drawn, list(map(chance, weights)), atol=4 * np.sqrt(0.25 / robust.ess()["mean"]))
    assert right.lines[0].get_ydata()[-1] == pytest.approx(updated(SHAPES[0]).median(), abs=0.001)
    assert right.lines[-1].get_xdata()[0] == found


@pytest.mark.slow
def test_a_heavy_tailed_component_is_the_vague_one(robust):
    shares = np.linspace(0, 1, 2001)
    parts = likelihood(shares) * np.array([stats.norm.pdf(shares, 0.35, 0.05), stats.cauchy.pdf(shares, 0.35, 0.03)])
    posterior = tajax.reweight(robust, {"mean": "Mixture([0.8, 0.2], [Normal(0.35, 0.05), Cauchy(0.35, 0.03)])"})
    left, _ = posterior.plot_tipping_point("mean > 0.25").axes
    assert left.lines[2].get_xdata()[0] == 0.8
    assert_share(left.lines[0].get_ydata()[-1], parts[0, shares > 0.25].sum() / parts[0].sum(), robust)


def test_what_a_result_cannot_answer_it_says(robust):
    bootstrap = tajax.bayesian_bootstrap(DATA, fn.Mean("y"))
    assert_share(bootstrap.probability("mean > 0.3"), stats.beta(EVENTS, ROWS - EVENTS).sf(0.3), bootstrap)
    for ask in (
        bootstrap.prior_worth,
        lambda: bootstrap.bayes_factor({"mean": 0.3}),
        lambda: bootstrap.tipping_point("mean > 0"),
    ):
        with pytest.raises(TajaxError, match="Fit with a prior"):
            ask()
    with pytest.raises(TajaxError, match="needs a mixture prior"):
        tajax.reweight(robust, {"mean": "Beta(2, 2)"}).tipping_point("mean > 0.3")
    with pytest.raises(TajaxError, match="threshold"):
        robust.tipping_point("mean > 0.3", 97.5)


def test_a_released_file_answers_as_far_as_its_twenty_draws_can():
    old = tajax.load(ROOT / "tests/stored/posterior-1.npz")
    assert old.probability("mean > 3") == np.mean(old.draws["mean"] > 3) > 0
    with pytest.warns(TajaxWarning, match="cannot tell"):
        assert old.bayes_factor({"mean": 3}) > 0
    with pytest.warns(TajaxWarning, match="cannot tell"):
        old.prior_worth()


def test_a_released_file_with_a_mixture_prior():
    """Its prior is ROBUST as a NumPyro object, whose components that release did not record."""
    old = tajax.load(ROOT / "tests/stored/posterior-1-mixture.npz")
    assert_share(old.probability("mean > 0.3"), chance_above(0.3), old)
    assert_factor(old, {"mean": 0.3}, likelihood(0.3) / (WEIGHTS @ evidence(SHAPES)), 0.1)
    assert "components are not recorded" in repr(old)
    with pytest.raises(TajaxError, match="tajax.reweight"):
        old.tipping_point("mean > 0.25")
    with warnings.catch_warnings(action="ignore", category=TajaxWarning):  # of its few draws
        weight = tajax.reweight(old, {"mean": ROBUST}).tipping_point("mean > 0.25", 0.95)
    assert_share(chance_above(0.25, np.array([weight, 1 - weight])), 0.95, old)


@pytest.mark.slow
def test_the_command_line_a_config_and_the_report_give_the_same_answers(tmp_path, capsys):
    (tmp_path / "trial.csv").write_text("y\n" + "\n".join(map(str, DATA["y"])))
    start = ["fit", str(tmp_path / "trial.csv"), "--functional", "mean", "--column", "y", "--prior", f"mean={ROBUST}"]
    questions = ["--probability", "mean > 0.25", "--probability", "mean < 0.9", "--bayes-factor", "mean=0.17"]
    main([*start, *questions, "--threshold", "0.95", "--out", str(tmp_path / "out")])
    printed, summary = capsys.readouterr().out, json.loads((tmp_path / "out/summary.json").read_text())
    posterior, page = tajax.load(tmp_path / "out"), (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert summary["probability"]["mean > 0.25"]["value"] == posterior.probability("mean > 0.25")
    assert summary["bayes_factor"]["value"] == posterior.bayes_factor({"mean": 0.17})
    assert summary["tipping_point"]["weight"] == posterior.tipping_point("mean > 0.25", 0.95)
    for words in (
        "P(mean > 0.25) = 0.9",
        "P(mean < 0.9) > 0.999",
        "to 1 against",
        "holds above a weight of",
        "is worth",
    ):
        assert words in printed and words in html.unescape(page)
    assert "<h2>The tipping point</h2>" in page and "P(mean &lt; 0.9)" in page

    (tmp_path / "again.toml").write_text(html.unescape(page.split("<pre>")[1].split("</pre>")[0]))
    main(["run", str(tmp_path / "again.toml"), "--json"])
    assert json.loads(capsys.readouterr().out) == summary


def test_a_misspelt_question_does_not_cost_the_fit(tmp_path, capsys):
    (tmp_path / "trial.csv").write_text("y\n" + "\n".join(map(str, DATA["y"])))
    start = ["fit", str(tmp_path / "trial.csv"), "--functional", "mean", "--column", "y"]
    with pytest.raises(SystemExit, match="1"):
        main([*start, "--probability", "meen > 0", "--out", str(tmp_path / "out")])
    assert "Did you mean 'mean'" in capsys.readouterr().err
    assert_share(
        (saved := tajax.load(tmp_path / "out")).probability("mean > 0.3"), stats.beta(23.5, 57.5).sf(0.3), saved
    )
    with pytest.raises(SystemExit, match="1"):
        main([*start, "--bayes-factor", "mean=0"])
    assert "needs a prior" in capsys.readouterr().err
