"""Data that lack an outcome have no bootstrap to compare with, so the generated cases leave them out."""

import warnings

import numpy as np
import pandas as pd
import pytest

import tajax
from tajax import functionals as fn
from tests.crossed import answers

ROWS = np.arange(200)
ARM = ROWS % 2


def recall(frame, weights):
    return np.average(frame.found, weights=weights * frame.ill)


CASES = {
    "two gains and no loss": ({"a": 1.0 * (ROWS < 52), "b": 1.0 * (ROWS < 50)}, fn.Mean("a - b"), "mean"),
    "an arm with no early event": (
        {"arm": ARM, "t": np.where(ARM, 1, 60) + ROWS // 2, "d": 1.0 * (ROWS % 3 > 0)},
        fn.ByGroup(fn.SurvivalProbability("t", "d", 20), "arm"),
        "difference",
    ),
    "a judge that has not erred": (
        {"y": np.where(ROWS < 20, 0.5 * (ROWS % 3 > 0), np.nan), "judge": 0.5 * (ROWS % 3 > 0)},
        fn.PredictionPowered(fn.Mean("y"), {"y": "judge"}),
        "mean",
    ),
    "a perfect score": (
        {"ill": 1 * (ROWS < 6), "found": 1 * ((ROWS < 6) | (ROWS % 9 == 0))},
        fn.PythonEstimator(
            lambda frame, w: (recall(frame, w) + np.average(1 - frame.found, weights=w * (1 - frame.ill))) / 2
        ),
        "estimate",
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")
@pytest.mark.parametrize("case", CASES)
def test_every_door_allows_for_them_alike(case):
    columns, functional, name = CASES[case]
    frame, prior, draws = pd.DataFrame(columns), {name: "Normal(0, 1)"}, 500
    alone = tajax.fit(frame, functional, prior, draws=draws)

    both = pd.concat([frame.assign(site="here"), frame.assign(site="there")], ignore_index=True)
    group = tajax.fit_each(both, functional, prior, by="site", draws=draws)["here"]
    assert not [*answers.law_differences(group, alone), *answers.warning_differences(group.warnings, alone.warnings)]

    scenario = tajax.Scenario("shuffled", lambda rng, n: frame.iloc[rng.permutation(n)], {name: 0}, functional, prior)
    row = tajax.study(scenario, len(frame), "tab", datasets=2, draws=draws).results.iloc[0]
    assert not row.failure and not list(answers.study_differences(row, alone, name))


@pytest.mark.slow
@pytest.mark.parametrize("missed", [0, 100])
def test_among_many_merged_rows_only_a_perfect_score_is_warned_of(missed):
    rows, ill = np.arange(12_000), 6 + 3 * missed
    frame = pd.DataFrame({"ill": 1 * (rows < ill), "found": 1 * ((rows >= missed) & ((rows < ill) | (rows % 9 == 0)))})
    with warnings.catch_warnings(action="ignore"):
        posterior = tajax.fit(frame, CASES["a perfect score"][1], draws=100)
    assert any("Another value of" in each for each in posterior.warnings) == (not missed)
