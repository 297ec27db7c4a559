"""An expression is allowed wherever a column is."""

import numpy as np
import pandas as pd
import pytest

from tajax import DataFile, TajaxError, plug_in
from tajax import functionals as fn
from tajax.data.table import Needs
from tajax.expressions.expression import parse_expression
from tajax.io.loading import Selection, load_table, open_source

DATA = {
    "y": [1, 4, 9, 0],
    "status": [2, 1, 2, None],
    "arm": ["drug", None, "placebo", "drug"],
    "smoker": ["yes", "no", "no", "yes"],
    "blood-pressure": [1, 2, 3, 4],
}


def load(needs, data=DATA, **options):
    return load_table(open_source(data, needs.columns), needs, Selection(**options))


@pytest.mark.parametrize("role", ["numbers", "factors", "either", "binary"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(status == 2)", [1, 0, 1]),
        ("I(arm != 'drug')", [0, 1, 0]),
        ("I(smoker == 'yes')", [1, 0, 0, 1]),
        ("sqrt(Y) * status", [2, 2, 6]),
        ("`blood-pressure` > 2", [0, 0, 1, 1]),
    ],
)
def test_an_expression_becomes_a_column(text, expected, role):
    table = load(Needs(**{role: (text,)}), missing="drop")
    assert (list(table.columns), table.levels, table.dropped) == ([text], {}, 4 - len(expected))
    assert table.columns[text].tolist() == expected


def test_a_missing_input_makes_the_row_missing():
    with pytest.raises(TajaxError, match="empty or NaN in row 3"):
        load(Needs(("I(status == 2)",)))
    table = load(Needs(("I(status == 2)",), may_be_empty=("I(status == 2)",)))
    np.testing.assert_array_equal(table.columns["I(status == 2)"], [1, 0, 1, np.nan])


@pytest.mark.parametrize("text", ["log(y)", "sqrt(y - 1)"])
def test_a_row_where_it_has_no_value_is_refused_unless_left_out_anyway(text):
    with pytest.raises(TajaxError, match="undefined, infinite.* in row 3"):
        load(Needs((text,)), missing="drop")
    assert len(load(Needs((text, "status")), missing="drop")) == 3


def test_counts_may_be_an_expression():
    table = load(Needs(("y",)), counts="2 * y")
    assert (table.columns["y"].tolist(), table.counts.tolist()) == ([1, 4, 9], [2, 8, 18])


def test_a_column_of_that_name_wins():
    assert load(Needs(("log(y)",)), {"y": [1], "log(y)": [7]}).columns["log(y)"].tolist() == [7]


def test_its_inputs_find_the_header_and_lose_their_codes(tmp_path):
    (path := tmp_path / "data.csv").write_text("site,year\nOslo,2020\ny,x\n4,-9\n-9,1\n")
    table = load(Needs(("I(-2.25 * y)",)), DataFile(path, missing_values=["-9"]), missing="drop")
    assert table.columns["I(-2.25 * y)"].tolist() == [-9]


def test_a_term_can_compare_a_yes_no_column_with_its_words():
    expression = parse_expression("smoker == 'no'")
    table = load(Needs.of(expression) | Needs(binary=("smoker",)))
    assert table.columns["smoker"].tolist() == [1, 0, 0, 1]
    assert table.evaluate(expression, "The term").tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("staus", "Unknown column 'staus'. Did you mean 'status'"),
        ("log(staus)", "Unknown column 'staus'. Did you mean 'status'"),
        ("blood-presure", "Did you mean 'blood-pressure'"),
        ("lg(y)", "Unknown function 'lg'"),
        ("2", "Unknown column '2'"),
        ("log(arm)", "'arm' must hold numbers"),
        ("I(arm == 'drugs')", "Did you mean 'drug'"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(TajaxError, match=message):
        load(Needs((text,)), missing="drop")


def test_functionals_take_expressions_and_series():
    t, status = pd.Series(range(1, 7)), pd.Series([2, 2, 1, 2, 1, 1])
    survival = fn.SurvivalProbability("t", "I(status == 2)", 4)
    assert plug_in({"t": t, "status": status.sort_values()}, survival) == pytest.approx({"survival": 4 / 9})
    assert plug_in(t, fn.Statistic(lambda atoms, w: w @ atoms["anything"])) == pytest.approx({"statistic": 3.5})
