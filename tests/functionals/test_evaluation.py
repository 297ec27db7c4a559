"""Scores of classifiers, and estimates that lean on an automatic judge."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tajax
from tajax import functionals as fn
from tajax.density.interface import log_density
from tests.examples import EXAMPLES, ROOT, make_data, model_of, table_of
from tests.oracles import assert_moments, moments

SCORES, DATA = fn.Classification("y", "p"), make_data()
slow = pytest.mark.slow


def confusion(*counts):
    """True and false positives, and then false and true negatives."""
    return {"y": np.repeat([1, 0, 1, 0], counts), "p": np.repeat([1, 1, 0, 0], counts)}


def test_q_of_each_share_is_a_beta_density():
    model, points = model_of(confusion(30, 9, 8, 50), SCORES), np.linspace(0.01, 0.99, 9)
    expected = [stats.beta(2, 2).logpdf(points), *[0 * points] * 3]  # each of the four cells has a mass of 1
    expected.append(stats.beta(1, 2).logpdf(points / (2 - points)) + np.log(2 / (2 - points) ** 2))
    for index, logs in enumerate(expected):
        np.testing.assert_allclose(log_density(model.closed_form((index,)), points[None]), logs, atol=1e-9)


@slow
@pytest.mark.parametrize("counts", [(12, 0, 0, 8), (0, 0, 5, 15), (300, 40, 20, 640)])
def test_a_beta_prior_on_a_share_gives_the_exact_posterior_at_a_perfect_score_too(counts):
    tp, fp, fn_, tn = counts
    trials = {"accuracy": (tp + tn, fp + fn_), "precision": (tp, fp), "recall": (tp, fn_), "specificity": (tn, fp)}
    for name, (hits, misses) in trials.items():
        posterior = tajax.fit(confusion(*counts), SCORES, {name: "Beta(3, 1.5)"})
        exact = stats.beta(hits + 3, misses + 1.5)
        assert_moments(posterior, name, exact.mean(), exact.std(), 5 / posterior.ess()[name] ** 0.5)
    f1 = (np.arange(20_000) + 0.5) / 20_000
    likelihood = stats.binom.pmf(tp, tp + fp + fn_, f1 / (2 - f1))
    posterior = tajax.fit(confusion(*counts), SCORES, {"f1": "Beta(1, 1)"})
    assert_moments(posterior, "f1", *moments(f1, likelihood), 5 / posterior.ess()["f1"] ** 0.5)


@slow
def test_two_models_are_compared_on_the_same_items():
    data = confusion(60, 20, 20, 100)
    data["q"] = np.where(np.arange(200) % 80 < 6, 1 - data["p"], data["p"])  # so it mends 6 errors, and makes 12
    both = fn.Derived({"a": SCORES, "b": fn.Classification("y", "q")}, {"gain": "b[accuracy] - a[accuracy]"})
    # The posterior is Dirichlet, and a quarter of the base's mass lies on each kind of disagreement.
    posterior = tajax.fit(data, both)
    mass = 4  # as for two plain shares, though each model has three
    mended, made = np.array([6 + mass / 4, 12 + mass / 4]) / (200 + mass)
    assert_moments(
        posterior, "gain", mended - made, ((mended + made - (mended - made) ** 2) / (201 + mass)) ** 0.5, 0.025
    )


def judged(seed, noise, labels=200, rows=1000):
    generator = np.random.default_rng(seed)
    y, x = generator.normal(size=(2, rows))
    return {
        "y": np.where(np.arange(rows) < labels, y, np.nan),
        "judge": 3 + y + noise * generator.normal(size=rows),
        "x": x,
    }


MEAN = fn.PredictionPowered(fn.Mean("y"), {"y": "judge"})


def weight_of(data, functional, **options):
    return next(iter(functional.bind(table_of(data, functional, **options)).facts()["lambda"].values()))


@pytest.mark.parametrize("scale", [1, -0.01])
def test_the_weight_is_the_labels_slope_on_the_judge_whatever_its_scale(scale):
    data = judged(0, 0.5)
    slope = np.polyfit(data["judge"][:200], data["y"][:200], 1)[0]
    # The judge's spread in the unlabelled rows, which counts for a fifth, is seen through 128 groups.
    assert scale * weight_of(data | {"judge": scale * data["judge"]}, MEAN) == pytest.approx(slope, rel=0.08)


def test_a_constant_judge_leaves_the_labelled_rows_alone():
    data = judged(0, 0.5) | {"judge": np.ones(1000)}
    assert weight_of(data, MEAN) == 0


@slow
@pytest.mark.parametrize("design", [None, tajax.Design(clusters="g")])
def test_it_is_never_wider_than_the_labelled_rows_and_a_good_judge_narrows_it(design):
    for noise, least, most in ((0.3, 0.45, 0.6), (3, 0.85, 1.03), (1e3, 0.95, 1.03)):  # sds are known to 1% each
        data = judged(1, noise) | {"g": np.arange(1000) // 2}
        ours = tajax.fit(data, MEAN, design=design, draws=5000).sd()["mean"]
        alone = tajax.fit(data, fn.Mean("y"), design=design, missing="drop", draws=5000).sd()["mean"]
        assert least < ours / alone < most


@slow
def test_clusters_decide_the_weight():
    """The judge sees what differs between clusters, and none of what differs within them."""
    generator, g = np.random.default_rng(0), np.arange(4000) // 20
    effect, within = generator.normal(size=200)[g], generator.normal(0, 2, (2, 4000))
    data = {"g": g, "y": np.where(g < 80, effect + within[0], np.nan), "judge": effect + within[1]}
    means = [data[name].reshape(200, 20).mean(axis=1)[:80] for name in ("judge", "y")]
    assert weight_of(data, MEAN, design=tajax.Design(clusters="g")) == pytest.approx(np.polyfit(*means, 1)[0], rel=0.2)
    assert weight_of(data, MEAN) < 0.3


@slow
@pytest.mark.parametrize(
    ("kind", "column"), [("logistic_regression", "a"), ("linear_regression", "x"), ("rmst", "t"), ("win_ratio", "d")]
)
def test_any_column_of_any_smooth_functional_can_be_predicted(kind, column):
    example, is_labelled = EXAMPLES[kind], np.arange(120) % 3 > 0
    guessed = DATA | {column: np.where(np.arange(120) % 4, DATA[column], DATA[column][::-1])}
    data = DATA | {column: np.where(is_labelled, DATA[column], np.nan), "guess": guessed[column]}
    on_labels, on_guesses = (
        np.array(example.reference({name: x[is_labelled] for name, x in each.items()}, np.ones(80)))
        for each in (DATA, guessed)
    )
    expected = on_labels + 0.7 * (example.reference(guessed, np.ones(120)) - on_guesses)
    functional = fn.PredictionPowered(example.functional, {column: "guess"}, weight=0.7)
    np.testing.assert_allclose(list(tajax.plug_in(data, functional).values()), expected, rtol=1e-4)


@slow
def test_a_python_function_gets_the_predictions_in_its_frame():
    own = fn.PythonEstimator(lambda frame, weights: {"mean": np.average(frame.y.to_numpy(), weights=weights)})
    data = judged(0, 0.5)
    assert tajax.plug_in(data, fn.PredictionPowered(own, {"y": "judge"})) == pytest.approx(tajax.plug_in(data, MEAN))


@slow
def test_a_judge_that_has_not_yet_erred_is_not_taken_to_be_perfect():
    judge = np.arange(1000) % 3 > 0
    posterior = tajax.fit({"y": np.where(np.arange(1000) < 20, judge, np.nan), "judge": judge}, MEAN, draws=1000)
    # One error in 20 is quite plausible. The judge's own share is known to 0.015.
    assert 0.035 < posterior.sd()["mean"] < (2 / 9 / 20) ** 0.5


@slow
def test_local_readings_sharpen_the_central_laboratorys_share():
    data = pd.read_csv(ROOT / "configs/data/wilms.csv")
    known = data.dropna()
    slope = np.polyfit(known.local, known.central, 1)[0]
    expected = known.central.mean() + slope * (data.local.mean() - known.local.mean())
    error = ((known.central - slope * known.local).var() / len(known) + slope**2 * data.local.var() / len(data)) ** 0.5
    posterior = tajax.fit(data, fn.PredictionPowered(fn.Mean("central"), {"central": "local"}), {"mean": "Beta(1, 1)"})
    assert_moments(posterior, "mean", expected, error, 0.15)


GAPPY = DATA | {"none": np.full(120, np.nan), "one": np.where(np.arange(120), np.nan, 1), "p": DATA["x"] / 100}
GAPPY |= {"b": np.where(DATA["d"], DATA["a"], np.nan), "zero": np.zeros(120), "cells": np.resize(["u", "v"], 120)}


def powered(of, **predictions):
    return fn.PredictionPowered(of, predictions)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fn.Classification("a", "p"), r"a probability or a score.*I\(p > 0.5\)"),
        (lambda: fn.Classification("cause", "a"), "must be binary"),
        (lambda: fn.Classification("a", "zero"), "precision is 0/0"),
        (lambda: fn.Classification("a", "a"), "different columns"),
        (lambda: powered(fn.Mean("none"), none="x"), "no labelled rows"),
        (lambda: powered(fn.Mean("one"), one="x"), "Only one row is labelled"),
        (lambda: powered(fn.Mean("gappy"), gappy="b"), "'b' is empty"),
        (lambda: powered(fn.Mean("2 * gappy"), gappy="x"), "as it is written there"),
        (lambda: powered(fn.Mean(["gappy", "b"]), gappy="x", b="p"), "all its labels or none"),
        (lambda: powered(fn.Classification("b", "I(x > 50)"), b="p"), "With 'p' in the place of 'b'.*a probability"),
        (lambda: powered(fn.LinearRegression("y ~ b"), b="cells"), "Give both the same labels"),
        (lambda: powered(fn.Quantile("gappy"), gappy="x"), "needs a smooth functional"),
        (lambda: powered(fn.Derived({"q": fn.Quantile("b"), "m": fn.Mean("b")}, {"r": "q - m"}), b="a"), "smooth"),
        (lambda: powered(fn.Mean("gappy"), gappy="gappy"), "both a label and a prediction"),
        (lambda: powered(fn.Mean("gappy")), "predictions must be like"),
    ],
)
def test_input_with_no_answer_is_refused(make, message):
    with pytest.raises(tajax.TajaxError, match=message):
        tajax.plug_in(GAPPY, make())


def test_categories_in_opposite_orders_are_refused():
    orders = {"y": ["ham", "spam"], "p": ["spam", "ham"]}
    frame = pd.DataFrame({name: pd.Categorical(["ham", "spam"] * 3, order) for name, order in orders.items()})
    with pytest.raises(tajax.TajaxError, match="in the other order"):
        tajax.plug_in(frame, SCORES)
