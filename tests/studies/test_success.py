"""Power and type I error, against the beta-binomial, where they are sums over the number of events."""

import dataclasses
import json
import tomllib

import numpy as np
import pytest
from scipy import special, stats

import tajax
from tajax import TajaxError
from tajax import functionals as fn
from tajax.config.reading import validated
from tajax.config.study import Study, read_study
from tajax.studies.curves import curve_names
from tajax.studies.success import success_frame
from tests.examples import ROOT

CONFIG = """
sizes = [30]
methods = ["tab"]
datasets = 150
draws = 1000
sampler = "importance"
success = ["mean > 0.3", 0.9]
functional = { kind = "mean", column = "y" }
prior.mean = "Mixture([0.7, 0.3], [Beta(9, 11), Beta(1, 1)])"
proposal = { concentration = 2, base.y = "Bernoulli(0.5)" }

[[scenarios]]
name = "one arm"
vary.gain = [0, 0.15]
data.y = "Bernoulli(0.3 + gain)"
truth.mean = "0.3 + gain"
"""


def exact_probabilities(n):
    events, a, b = np.arange(n + 1)[:, None], np.array([9, 1]), np.array([11, 1])
    weights = special.softmax(np.log([0.7, 0.3]) + special.betaln(a + events, b + n - events) - special.betaln(a, b), 1)
    return np.sum(weights * stats.beta.sf(0.3, a + events, b + n - events), axis=1)


@pytest.mark.slow
def test_power_and_type_one_error(tmp_path):
    validated(Study, tomllib.loads(CONFIG)).run(tmp_path)
    result, exact = tajax.load_study(tmp_path), exact_probabilities(30)
    assert list(result.metrics.scenario) == ["one arm, gain = 0", "one arm, gain = 0.15"]
    for cell, share in zip(result.metrics.itertuples(), (0.3, 0.45), strict=True):
        chance = stats.binom.pmf(np.arange(31), 30, share) @ (exact > 0.9)
        assert abs(cell.success - chance) < 3.5 * np.sqrt(chance * (1 - chance) / 150)
        assert cell.success_se == pytest.approx(np.sqrt(cell.success * (1 - cell.success) / 149))
    gaps = np.abs(result.results.probability.to_numpy()[:, None] - exact).min(axis=1)
    assert np.all(gaps < 4.5 * np.sqrt(0.25 / result.results.effective_draws))
    assert [line.split()[-1] for line in repr(result).splitlines()[-2:]] == ["error", "power"]
    [axes] = result.plot_success().axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), np.column_stack([[0.3, 0.45], result.metrics.success]))
    assert (tmp_path / "success.png").exists() and "success_se" in (tmp_path / "metrics.csv").read_text()


def test_a_config_takes_a_design():
    config = validated(
        Study, tomllib.loads(CONFIG + 'data.school = "DiscreteUniform(1, 12)"\ndesign.clusters = "school"')
    )
    assert [each.design for each in config.scenarios[0].variants(config)] == [tajax.Design(clusters="school")] * 2


COIN = tajax.Scenario("coin", lambda rng, n: {"y": rng.random(n) < 0.5}, {"mean": 0.5}, fn.Mean("y"))
SMALL = {"sizes": 30, "methods": "bb", "datasets": 3}


@pytest.mark.parametrize(
    ("truth", "condition", "meaning"),
    [(0.2 + 0.1, "mean > 0.3", "type I error"), (0.31, "mean >= 0.3", "power"), (0.3, "mean >= 0.3", "")],
)
def test_a_truth_on_the_boundary_is_no_effect(truth, condition, meaning):
    result = tajax.study(dataclasses.replace(COIN, truth={"mean": truth}, success=(condition, 0.9)), **SMALL)
    assert success_frame(result.metrics, result.settings)["which is"].item() == meaning


@pytest.mark.parametrize(
    ("names", "truths", "curves"),
    [
        ("sd 1, null|sd 3, null|sd 3, effect|sd 1, effect", [0, 0, 1, 1], "sd 1|sd 3|sd 3|sd 1"),
        ("null_sd1|null_sd3|effect_sd3|effect_sd1", [0, 0, 1, 1], "sd1|sd3|sd3|sd1"),
        ("sd 0.5 no effect|sd 1.5 no effect|sd 1.5 effect|sd 0.5 effect", [0, 0, 3, 1], "sd 0.5|sd 1.5|sd 1.5|sd 0.5"),
        ("t, d = 0, sd = 1|t, d = 0, sd = 2|t, d = 1, sd = 2", [0, 0, 1], "t, sd = 1|t, sd = 2|t, sd = 2"),
        ("null|small effect|large effect", [0, 1, 2], "||"),
        ("sd 1, null|sd 3, effect", [0, 1], "sd 1, null|sd 3, effect"),
        ("a|b|c|d", [0, 0, 1, 1], "a|b|c|d"),
    ],
)
def test_names_decide_which_scenarios_share_a_curve(names, truths, curves):
    assert curve_names(names.split("|"), truths) == curves.split("|")


def test_each_null_is_drawn_with_its_own_effect():
    def scenario(sd, name, mean):
        def simulate(rng, n):
            return {"y": rng.normal(mean, sd, n)}

        return tajax.Scenario(f"sd {sd}, {name}", simulate, {"mean": mean}, fn.Mean("y"), success=("mean > 0", 0.9))

    cases = [(1, "null", 0), (3, "null", 0), (3, "effect", 0.5), (1, "effect", 0.5)]
    result = tajax.study([scenario(*case) for case in cases], 30, "bb", datasets=50, draws=500)
    shares = result.metrics.set_index("scenario").success
    for sd, axes in zip((1, 3), result.plot_success().axes, strict=True):
        assert axes.get_title().startswith(f"sd {sd}: ")
        assert list(axes.lines[0].get_ydata()) == [shares[f"sd {sd}, null"], shares[f"sd {sd}, effect"]]


def test_a_rule_cannot_be_added_to_a_study_half_done(tmp_path):
    result = tajax.study(COIN, **SMALL, out=tmp_path)
    assert "success" not in result.metrics
    with pytest.raises(TajaxError, match="No scenario has a rule"):
        result.plot_success()
    with pytest.raises(TajaxError, match="other settings.*success"):
        tajax.study(dataclasses.replace(COIN, success=("mean > 0.3", 0.9)), **SMALL, out=tmp_path)


def test_a_checkpoint_that_did_not_record_a_mixtures_components_resumes(tmp_path):
    def run(weights):
        prior = {"mean": f"Mixture({weights}, [Beta(9, 11), Beta(1, 1)])"}
        return tajax.study(dataclasses.replace(COIN, prior=prior), **SMALL, out=tmp_path).metrics

    first, path = run([0.7, 0.3]), tmp_path / "checkpoint/study.json"
    header = json.loads(path.read_text())
    header["settings"]["scenarios"][0]["prior"]["mean"] = "MixtureGeneral()"
    path.write_text(json.dumps(header))
    assert run([0.7, 0.3]).equals(first)
    with pytest.raises(TajaxError, match="other numbers"):
        run([0.6, 0.4])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["mean > 0.3", 0.9]', '["mean > 0.3"]', "a condition and a probability"),
        ("0.9]", "97.5]", "between 0 and 1"),
        ('"mean > 0.3"', '"ate > 0"', "Unknown parameter 'ate'"),
        ("[0, 0.15]", "[]", "a list of numbers"),
        ("[0, 0.15]", "[0, 0]", "none twice"),
        ("vary.gain", "vary.y", "both in vary and a column"),
        ('= "0.3 + gain"', '= "0.3 + gian"', "Did you mean 'gain'"),
    ],
)
def test_bad_rules_and_variants_are_refused(old, new, message):
    with pytest.raises(TajaxError, match=message):
        validated(Study, tomllib.loads(CONFIG.replace(old, new))).run()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")
def test_the_trials_config_agrees_with_normal_theory():
    """With 200 rows the adjusted difference is nearly normal, with the sd 2σ/√n, and the mixture is conjugate to it."""
    config = read_study(ROOT / "configs/trial_design.toml")
    scenario = config.scenarios[0].model_copy(update={"vary": {"effect": [0.0, 2.0]}})
    metrics = config.model_copy(update={"sizes": [200], "datasets": 200, "scenarios": [scenario]}).run().metrics
    error, centres, scales = 2 * 6 / np.sqrt(200), np.array([2, 0]), np.array([0.7, 6])
    estimates = np.linspace(-4, 6, 10_001)[:, None]
    weights = special.softmax(np.log([0.7, 0.3]) + stats.norm.logpdf(estimates, centres, np.hypot(scales, error)), 1)
    precision = scales**-2 + error**-2
    chance = np.sum(weights * stats.norm.cdf((centres / scales**2 + estimates / error**2) / precision**0.5), axis=1)
    exact = stats.norm.sf(estimates[np.argmax(chance > 0.975), 0], [0, 2], error)
    np.testing.assert_array_less(np.abs(metrics.success - exact), 3.5 * np.sqrt(exact * (1 - exact) / 200))
