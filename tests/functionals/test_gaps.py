"""A user's function on rows with missing values, rows outside its domain, and headers in another case."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest

import tajax
from tajax import TajaxError
from tajax import functionals as fn
from tests.examples import rows_model_of, table_of
from tests.oracles import TEN, assert_moments

FOUR = {"y": [1, 2, np.nan, 4], "c": [1, 1, 0, 1]}
GAPPY = {"y": np.append(TEN, [np.nan] * 4), "c": np.arange(14) < 10}


def residual(row, theta):
    return jnp.where(row["c"] == 1, row["y"] - theta["m"], 0)


def square(row, theta):
    return jnp.where(row["c"] == 1, (row["y"] - theta["m"]) ** 2, 0)  # whose reverse-mode gradient is NaN


def ratio(atoms, weights):
    return weights @ jnp.where(atoms["c"] == 1, atoms["y"], 0) / (weights @ atoms["c"])


EQUATION = fn.EstimatingEquation(residual, {"m": 0.0}, may_be_missing=["y"])
LOSS = fn.LossMinimizer(square, {"m": 0.0}, may_be_missing="y")
STATISTIC = fn.Statistic(ratio, "m", may_be_missing=["y"])
DESCENT = fn.LossMinimizer(square, {"m": 0.0}, may_be_missing="y", optimizer=optax.sgd(0.3), steps=50)


@pytest.mark.parametrize("functional", [EQUATION, LOSS, STATISTIC, DESCENT])
def test_a_function_may_deal_with_missing_values(functional):
    assert tajax.plug_in(FOUR, functional)["m"] == pytest.approx(7 / 3)


@pytest.mark.parametrize("functional", [LOSS, STATISTIC])
def test_the_bootstrap_is_that_of_the_observed_rows(functional):
    posterior = tajax.bayesian_bootstrap(GAPPY, functional)
    assert_moments(posterior, "m", TEN.mean(), TEN.std() / np.sqrt(11), 4 / np.sqrt(40_000))


@pytest.mark.slow
@pytest.mark.parametrize("method", [tajax.fit, tajax.empirical_likelihood, tajax.general_bayes])
def test_what_stands_in_an_unused_cell_does_not_matter(method):
    def harmless(row, theta):
        return row["c"] * (jnp.nan_to_num(row["y"]) - theta["m"]) ** 2

    prior, options = {"m": dist.Normal(3, 2)}, {}
    filled, plain = GAPPY | {"y": np.nan_to_num(GAPPY["y"], nan=1.5)}, fn.LossMinimizer(harmless, {"m": 0.0})
    ours = method(GAPPY, LOSS, prior)
    if method is tajax.fit:
        options["proposal"] = ours.proposal
    theirs = method(filled, plain, prior, **options)
    assert_moments(ours, "m", theirs.mean()["m"], theirs.sd()["m"], 1e-3)


def test_the_default_base_keeps_gaps_and_whole_numbers_and_needs_no_complete_row():
    data = {"a": [0.5, 2.5, np.nan, np.nan], "b": [np.nan, np.nan, 1.5, 7.5], "k": [1, np.nan, 2, 4]}

    def mean_of_seen(atoms, weights):
        return weights @ jnp.nan_to_num(atoms["a"])

    functional = fn.Statistic(mean_of_seen, columns=list(data), may_be_missing=list(data))
    base = rows_model_of(data, functional).base
    np.testing.assert_array_equal(base.centres, list(data.values()))
    np.testing.assert_allclose(
        np.linalg.norm(base.noise, axis=1) * base.stretch[0], np.array([1, 3, 0]) * 4 ** (-1 / 6)
    )
    alone = fn.Statistic(mean_of_seen, columns="a", may_be_missing="a")
    np.testing.assert_array_equal(rows_model_of(data, alone).base.centres, [data["a"]])


def test_only_the_named_columns_may_have_gaps():
    with pytest.raises(TajaxError, match="'c' is empty or NaN in row 1"):
        tajax.plug_in(FOUR | {"c": [1, np.nan, 0, 1]}, EQUATION)
    assert tajax.plug_in(FOUR | {"c": [1, np.nan, 0, 1]}, EQUATION, missing="drop")["m"] == pytest.approx(2.5)
    with pytest.raises(TajaxError, match="may_be_missing: 'yy'. Did you mean 'y'"):
        tajax.plug_in(FOUR, fn.Statistic(ratio, may_be_missing="yy"))


@pytest.mark.parametrize(
    ("function", "y", "message"),
    [
        (lambda y, m: jnp.log(y) - m, [1, 0, 2], r"in row 1 .*whatever parameters.*y = 0\. Mend or remove"),
        (lambda y, m: jnp.log(y / m), [1, 0, 2], "in row 1 .*whatever parameters"),  # though the start is bad too
        (lambda y, m: y - m, [1, np.nan, 2], "in row 1 .*y = nan.*jnp.where"),
        (lambda y, m: jnp.log(m - y), [1e6, 2e6, -3], "at its start, in rows 0, 1 .*starting values"),
    ],
)
def test_the_row_is_blamed_only_if_no_start_would_help(function, y, message):
    equation = fn.EstimatingEquation(lambda row, theta: function(row["y"], theta["m"]), {"m": 0.0}, may_be_missing="y")
    with pytest.raises(TajaxError, match=message):
        tajax.plug_in({"y": y}, equation)


def test_a_name_finds_the_one_column_that_differs_in_case():
    assert tajax.plug_in({"Y": FOUR["y"], "C": FOUR["c"]}, STATISTIC)["m"] == pytest.approx(7 / 3)
    twice = fn.Statistic(lambda atoms, weights: weights @ (atoms["ab"] + atoms["Ab"]))
    assert list(table_of({"AB": [1, 3]}, twice).columns) == ["ab"]
    assert tajax.plug_in({"ab": [1, 3], "Ab": [10, 10]}, twice)["statistic"] == 12
    with pytest.raises(TajaxError, match="Unknown column 'ab'"):
        tajax.plug_in({"AB": [1, 3], "Ab": [10, 10]}, twice)
