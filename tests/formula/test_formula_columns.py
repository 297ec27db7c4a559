"""Which columns a functional's formulas read, and as what."""

import numpy as np
import pandas as pd
import pytest

import tajax
from tajax import TajaxError
from tajax import functionals as fn
from tajax.io.loading import Selection
from tajax.methods.analysis import read_data
from tajax.studies.plan import Plan
from tajax.studies.setup import Setup
from tests.examples import table_of


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ .", "y ~ x + `a b` + g"),
        ("log(y)~.-1", "log(y) ~ 0 + x + `a b` + g"),
        ("Y ~ . - g - `a b`", "Y ~ x"),
        ("I(y - x) ~ . - x + {x * 0.5}", "I(y - x) ~ `a b` + g + {x * 0.5}"),
        ("y ~ .^2 - x:g", "y ~ x + `a b` + g + x:`a b` + `a b`:g"),
        ("y ~ g * .", "y ~ g + x + `a b` + g:x + g:`a b`"),
        ("y ~ . - g + I((x | `a b`) == 0.)", "y ~ x + `a b` + I((x | `a b`) == 0.)"),
    ],
)
def test_a_dot_is_the_other_columns(text, expected):
    assert fn.LinearRegression(text).with_columns(["x", "y", "a b", "", "g"]).formula == expected


@pytest.mark.parametrize(
    ("text", "available", "message"),
    [("y ~ . - idd", ["y", "x", "id"], "removes idd"), ("y ~ .", ["y"], "there are none"), (". ~ x", [], "response")],
)
def test_bad_dots(text, available, message):
    with pytest.raises(TajaxError, match=message):
        fn.LinearRegression(text).with_columns(available)


@pytest.mark.parametrize(
    ("functional", "expected"),
    [
        (fn.AverageTreatmentEffect("y ~ . - a", "a ~ ."), fn.AverageTreatmentEffect("y ~ x", "a ~ x")),
        (fn.EffectOnTheTreated("y ~ 1", "I(a > 0) ~ ."), fn.EffectOnTheTreated("y ~ 1", "I(a > 0) ~ x")),
        (fn.WeightedEffect("log(y)", "a ~ ."), fn.WeightedEffect("log(y)", "a ~ x")),
        (fn.AIPWMean("y ~ .", "a ~ ."), fn.AIPWMean("y ~ x", "a ~ x")),
        (fn.AIPWMean("y ~ .", "~ ."), fn.AIPWMean("y ~ a + x", "~ a + x")),
    ],
)
def test_a_dot_is_neither_the_treatment_nor_the_outcome(functional, expected):
    assert functional.with_columns(["y", "a", "x"]) == expected


def test_a_dot_is_not_the_counts_in_any_functional():
    data = {"x": [0, 1, 2], "n": [2, 1, 4], "y": [1, 3, 5]}
    also = read_data(data, fn.Mean("y"), Selection(counts="n"), also={"fit": fn.PoissonRegression("y ~ .")})[2]
    assert also == {"fit": fn.PoissonRegression("y ~ x")}
    assert tajax.plug_in(data, fn.LinearRegression("y ~ ."), counts="n") == pytest.approx({"Intercept": 1, "x": 2})


def test_a_study_writes_out_its_dots():
    def simulate(generator, n):
        return {name: generator.normal(size=n) for name in ("y", "x", "id")}

    scenario = tajax.Scenario("dot", simulate, {"x": 0}, fn.LinearRegression("y ~ . - id"))
    setup = Setup.of(Plan.of(scenario, 20, "bb", 2, 100, 1, 0, "mh", 0.9), scenario)
    assert setup.scenario.functional.formula == "y ~ x"
    assert setup.estimator.names == ("Intercept", "x")


@pytest.mark.parametrize(
    "functional",
    [
        fn.LogisticRegression("arm ~ y"),
        fn.AverageTreatmentEffect("y ~ 1", "arm ~ 1"),
        fn.MatchedEffect("y", "arm ~ 1"),
        fn.AIPWMean("y ~ 1", "arm ~ 1"),
        fn.SurvivalProbability("y", "arm", 2),
    ],
    ids=lambda functional: functional.kind,
)
def test_two_labels_are_0_and_1_in_their_declared_order(functional):
    data = {"y": [1, 2, 3, 4], "arm": ["placebo", "drug", "drug", "placebo"]}
    declared = pd.DataFrame(data).astype({"arm": pd.CategoricalDtype(["placebo", "drug"])})
    np.testing.assert_array_equal(table_of(declared, functional).columns["arm"], [0, 1, 1, 0])
    with pytest.raises(TajaxError, match=r"I\(arm == 'drug'\)"):
        table_of(data, functional)
