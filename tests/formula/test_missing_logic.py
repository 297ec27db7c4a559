"""Logic has three values, and a row is dropped only for a value that is needed."""

import itertools
import sqlite3

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tajax
from tajax import TajaxError
from tajax import functionals as fn
from tajax.data.inputs import Input, Program
from tajax.data.table import Needs
from tajax.engine.kernel import Kernel
from tajax.expressions.expression import Expression, parse_expression
from tajax.formula.formula import parse_formula
from tajax.io.loading import Selection, load_table, open_source

WORK = {"retired": [1, 1, 1, 0, 0, 0, 0], "hours": [None, None, None, 10, 15, 40, 45], "y": [1, 2, 3, 10, 12, 30, 32]}
GRID = pd.DataFrame(itertools.product([None, 0, 1, 2], [None, 0, 1], [None, "u", "v"]), columns=["a", "b", "g"])
GRID["row"] = range(len(GRID))


def load(data, needs, **options):
    return load_table(open_source(data, needs.columns), needs, Selection(**options))


def written(templates, *parts):
    """Pairs of our text and SQL's. A template with a ; has the two apart."""

    def fill(template, *pairs):
        sides = template.split(";")
        return tuple(f"({sides[-side].format(*(pair[side] for pair in pairs))})" for side in (0, 1))

    return st.builds(fill, st.sampled_from(templates), *parts)


TEMPLATES = [
    "{0} | {1};{0} or {1}", "{0} & {1};{0} and {1}", "{0} or {1}", "{0} and {1}", "not {0}", "~{0};not {0}",
    "{0} == {1}", "{0} != {1}", "{0} < {1}", "{0} >= {1}", "{0} + {1}", "{0} * {1}", "{0} == {0}",
    "{0} <= {1} <= {2};{1} between {0} and {2}", "{0} in (0, 2)", "{0} not in [1, {1}, 3];{0} not in (1, {1}, 3)",
    "where({0}, {1}, {2});case when {0} then {1} when not {0} then {2} end", "maximum({0}, {1});max({0}, {1})",
]  # fmt: skip
LEAVES = written(["a", "b", "a > 1", "g == 'u'", "g != 'v'", "g in ('u', 'v')", "g not in ['u'];g not in ('u')"])
TEXTS = st.recursive(LEAVES, lambda inner: written(TEMPLATES, inner, inner, inner), max_leaves=9)


def in_sql(text):
    database = sqlite3.connect(":memory:")
    GRID.to_sql("grid", database)
    values = np.array(database.execute(f"select {text} from grid order by row").fetchall(), float).ravel()
    database.close()
    return values


@given(TEXTS)
def test_columns_conditions_and_terms_agree_with_sql(texts):
    text, expected = f"I{texts[0]}", in_sql(texts[1])
    known = np.flatnonzero(~np.isnan(expected))
    np.testing.assert_array_equal(load(GRID, Needs((text,), may_be_empty=(text,))).columns[text], expected)
    if np.nansum(expected):
        table = load(GRID, Needs(("row",)), where=f"{text} != 0", missing="drop")
        np.testing.assert_array_equal(table.columns["row"], known[expected[known] != 0])
        assert table.dropped == len(GRID) - len(known)
    if parse_expression(text).plain_name is None:
        table = load(GRID, parse_formula(f"row ~ {text}").needs, missing="drop")
        np.testing.assert_array_equal(table.columns["row"], known)


run_program = Kernel(lambda program, columns: program(jnp.asarray(columns))[0])


def test_the_interpreter_agrees_with_sql():
    pairs = [template.split(";") for template in TEMPLATES]
    columns = GRID[["a", "b"]].to_numpy(float).T[:, :, None]
    for sides in pairs:
        wanted = Input((parse_expression(sides[0].format("a", "b", "1")),), 1)
        found = run_program(Program.of([wanted], ["a", "b"], 2), columns)
        np.testing.assert_array_equal(np.ravel(found), in_sql(sides[-1].format("a", "b", "1")), err_msg=sides[0])


def test_a_recipe_can_still_ask_whether_a_value_is_present():
    y = Expression.name("y")
    assert Expression("equal", (y, y)).evaluate({"y": np.array([np.nan, 2])}, np).tolist() == [0, 1]


@pytest.mark.parametrize("missing", ["drop", "error"])
def test_true_or_missing_is_true(missing):
    found = tajax.plug_in(WORK, fn.Mean("y"), where="retired == 1 | hours < 20", missing=missing)
    assert found == pytest.approx({"mean": 5.6})
    found = tajax.plug_in(WORK, fn.LinearRegression("y ~ I(retired == 0 & hours > 20)"), missing=missing)
    assert list(found.values()) == pytest.approx([5.6, 31 - 5.6])


def test_a_column_that_is_also_used_by_itself_is_needed_in_every_row():
    term = parse_formula("y ~ I(retired | hours < 20)").needs
    for needs in (term | Needs(("hours",)), Needs(("hours",)) | term, term | parse_formula("y ~ log(hours)").needs):
        assert load(WORK, needs, missing="drop").dropped == 3


def test_an_undefined_comparison_is_not_false():
    data = {"x": [-1, 1, 9], "y": [1, 2, 4]}
    with pytest.raises(TajaxError, match="undefined in row 0"):
        load(data, Needs(("y",)), where="log(x) < 1", missing="drop")
    with pytest.raises(TajaxError, match="NaN or infinite in row 0"):
        tajax.plug_in(data, fn.LinearRegression("y ~ I(log(x) < 1)"))
    assert load(data, Needs(("y",)), where="x > 0 & log(x) < 1").columns["y"].tolist() == [2]


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ {}", "{} ~ y"])
def test_a_fit_keeps_the_rows_whose_terms_are_known(formula):
    generator, term = np.random.default_rng(0), "I(retired == 1 | hours < 20)"
    data = pd.DataFrame({"retired": np.arange(300) % 3 == 0, "hours": generator.uniform(0, 60, 300)})
    data["y"] = (data.retired | (data.hours < 20)) + generator.normal(size=300)
    functional, gappy = fn.LinearRegression(formula.format(term)), data.assign(hours=data.hours.mask(data.retired))
    found, expected = (tajax.fit(rows, functional, draws=1000, seed=0, missing="drop") for rows in (gappy, data))
    assert found.mean() == pytest.approx(expected.mean(), rel=1e-6)
