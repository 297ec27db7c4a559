"""A statistic must be a function of the distribution, and so see the atoms only through their weights."""

import jax.numpy as jnp
import numpy as np
import pytest

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tests.examples import table_of

Y = {"y": np.array([3, 1, 4, 15, 9, 2, 6, 5, 8, 7.0])}
UNWEIGHTED = {
    "mean": lambda a, w: jnp.mean(a["y"]),
    "median": lambda a, w: jnp.median(a["y"]),
    "least": lambda a, w: jnp.min(a["y"]),
    "times the total": lambda a, w: jnp.std(a["y"]) * w.sum(),
    "one of two": lambda a, w: {"good": w @ a["y"], "statistic": jnp.mean(a["y"])},
    "mean of products": lambda a, w: jnp.mean(w * a["y"]),
    "mean of centred products": lambda a, w: jnp.mean(w * (a["y"] - 6)),
    "unweighted centre": lambda a, w: w @ a["y"] - jnp.mean(a["y"]),
}


@pytest.mark.parametrize("case", UNWEIGHTED)
def test_a_statistic_that_ignores_the_weights_is_refused(case):
    for method in (tajax.fit, tajax.bayesian_bootstrap):
        with pytest.raises(TajaxError, match=r"""statistic 'statistic' does not follow the weights.*w @ a\["y"\]"""):
            method(Y, fn.Statistic(UNWEIGHTED[case]))


def test_one_that_partly_does_warns():
    partly = fn.Statistic(lambda a, w: w @ a["y"] + jnp.mean(a["y"]) / 4)
    with pytest.warns(TajaxWarning, match="does not follow the weights"):
        partly.bind(table_of(Y, partly))


def test_its_plain_estimate_needs_no_weights_unless_there_are_counts():
    assert tajax.plug_in(Y, fn.Statistic(UNWEIGHTED["mean"])) == {"statistic": pytest.approx(6)}
    with pytest.raises(TajaxError, match="does not follow the weights"):
        tajax.plug_in(Y | {"n": np.arange(1, 11)}, fn.Statistic(UNWEIGHTED["mean"]), counts="n")


def interpolated_median(a, w):
    order = jnp.argsort(a["y"])
    return jnp.interp(0.5, jnp.cumsum(w[order]) - w[order] / 2, a["y"][order])


@pytest.mark.parametrize(
    ("function", "value", "is_padded"),
    [
        (lambda a, w: w @ a["y"] ** 2, 51, True),
        (interpolated_median, 5.5, False),
        (lambda a, w: w @ (a["y"] - w @ a["y"]) ** 2 * len(w) / (len(w) - 1), np.var(Y["y"], ddof=1), False),
        (lambda a, w: w @ a["y"] - w @ jnp.log(w), 6 + np.log(10), False),
    ],
)
def test_rows_are_padded_only_where_that_changes_nothing(function, value, is_padded):
    estimator = (functional := fn.Statistic(function)).bind(table_of(Y, functional))
    assert (estimator.on_data()[0], estimator.allows_padding) == (pytest.approx(value), is_padded)


def test_a_row_that_spoils_it_is_named():
    with pytest.raises(TajaxError, match="NaN or infinite, because of row 1 "):
        tajax.plug_in(Y, fn.Statistic(lambda a, w: w @ jnp.log(a["y"] - 1)))
