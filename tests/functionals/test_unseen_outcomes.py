"""A user's function that rests on an outcome that never occurs is warned of, and an ordinary one is not."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import tajax
from tajax import TajaxWarning
from tajax import functionals as fn
from tajax.errors import collecting_warnings
from tests.examples import table_of

pytestmark = pytest.mark.filterwarnings("ignore:A few of the", "ignore:Only .* draws are effective")
R, UNSEEN = np.random.default_rng, "Weights cannot show unseen outcomes"


def screened(cases, found, controls=100):
    y = np.arange(cases + controls) < cases
    p = np.where(y, np.arange(len(y)) < found, np.arange(len(y)) % 8 == 0)
    return pd.DataFrame({"y": y * 1, "p": p * 1, "unused": R(0).normal(size=len(y))})


def balanced_accuracy(rows, w):
    y, p = rows["y"], rows["p"]
    return ((w * y * p).sum() / (w * y).sum() + (w * (1 - y) * (1 - p)).sum() / (w * (1 - y)).sum()) / 2


def of_arrays(frame, weights):
    return balanced_accuracy({name: frame[name].to_numpy() for name in "yp"}, weights)


def of_scores(frame, weights):
    return balanced_accuracy({"y": frame.y.to_numpy() == "ill", "p": frame.score.to_numpy() > 0.5}, weights)


def games(wins_of_the_newcomer):
    pairs = [*itertools.permutations("abc", 2)] * 4
    pairs += [("d", other) if j < wins_of_the_newcomer else (other, "d") for j, other in enumerate("abc")]
    return pd.DataFrame(pairs, columns=["winner", "loser"])


def abilities(frame, weights):
    """Bradley and Terry's, against the first player, with a ridge."""
    winner, loser = (frame[role].to_numpy(str)[:, None] == np.array(list("bcd")) for role in ("winner", "loser"))
    x, theta = winner * 1.0 - loser, np.zeros(3)
    for _ in range(25):
        upsets = special.expit(-x @ theta)
        curvature = (x.T * weights * upsets * (1 - upsets)) @ x + 1e-6 * np.eye(3)
        theta += np.linalg.solve(curvature, x.T @ (weights * upsets) - 1e-6 * theta)
    return {"d": theta[2]}


def by_sides(frame, weights):
    first, second, won = frame["first"].to_numpy(str), frame["second"].to_numpy(str), frame["won"].to_numpy()
    sides = {"winner": np.where(won, first, second), "loser": np.where(won, second, first)}
    return abilities(pd.DataFrame(sides), weights)


def as_sides(frame):
    won = np.arange(len(frame)) % 5 < 3
    first, second = (np.where(won, frame[a], frame[b]) for a, b in (("winner", "loser"), ("loser", "winner")))
    return pd.DataFrame({"first": first, "second": second, "won": won})


def gap(frame, weights):
    y, arm = frame.y.to_numpy(), frame.arm.to_numpy()
    first, second = (np.average(y[arm == each], weights=weights[arm == each]) for each in (0, 1))
    return {"first": first, "gap": second - first, "log_odds": special.logit(np.average(arm, weights=weights))}


PERFECT = screened(6, 6)
SCORED = pd.DataFrame({"y": np.where(PERFECT.y, "ill", "well"), "score": (PERFECT.p + R(1).random(106)) / 2})
ARMS = pd.DataFrame({"arm": np.arange(60) % 2, "y": np.arange(60) % 2 * 100 + R(2).normal(size=60)})


def check(data, function, **options):
    functional = fn.PythonEstimator(function)
    functional.bind(table_of(data, functional, **options), may_be_separated=True).facts()


@pytest.mark.parametrize(
    ("data", "function"),
    [
        (PERFECT, of_arrays),
        (screened(6, 6, 3000), of_arrays),
        (SCORED, of_scores),
        (games(3), abilities),
        (games(0).astype("category"), abilities),
        (as_sides(games(3)), by_sides),
    ],
)
def test_a_perfect_score_or_an_unbeaten_player_is_warned_of(data, function):
    with pytest.warns(TajaxWarning, match=UNSEEN):
        check(data, function)


@pytest.mark.slow
def test_so_is_a_perfect_score_in_a_table_of_counts():
    with pytest.warns(TajaxWarning, match=UNSEEN):
        tajax.fit(
            {"y": [1, 0, 0], "p": [1, 1, 0], "n": [6, 12, 88]}, fn.PythonEstimator(of_arrays), counts="n", draws=150
        )


@pytest.mark.parametrize(
    ("data", "function"),
    [
        (screened(20, 16), of_arrays),
        (screened(200, 200), of_arrays),  # where one missed case would change little
        (games(2), abilities),
        (as_sides(games(1)), by_sides),
        (ARMS.assign(again=ARMS.arm), gap),
    ],
)
def test_an_ordinary_function_is_not(data, function):
    with collecting_warnings(quiet=True) as messages:
        check(data, function)
    assert not messages


@pytest.mark.slow
def test_a_function_in_jax_is_warned_of_too():
    statistic = fn.Statistic(balanced_accuracy, columns=["y", "p"])
    with pytest.warns(TajaxWarning, match=UNSEEN):
        tajax.fit(PERFECT, statistic, draws=200)
