import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tajax import TajaxError
from tajax.expressions.expression import parse_expression
from tajax.formula.formula import parse_formula
from tajax.io.loading import Selection, load_table, open_source

generator = np.random.default_rng(0)
FRAME = pd.DataFrame({
    "y": generator.normal(size=60), "x": generator.random(60) + 1, "âge µ": generator.random(60),
    "g": generator.choice(["b", "a", "c"], 60), "k": generator.integers(1, 3, 60),
})  # fmt: skip


def columns(text):
    formula = parse_formula(parse_formula(text).written_out(list(FRAME)))
    table = load_table(open_source(FRAME, ()), formula.needs, Selection())
    found = formula.model_matrix(table)
    return dict(zip(found.names, found.matrix(table.columns), strict=True))


def test_odd_names_work_inside_expressions():
    np.testing.assert_array_equal(columns("y ~ I(`âge µ` * 2)")["I(`âge µ` * 2)"], 2 * FRAME["âge µ"])


def test_a_label_can_be_compared():
    np.testing.assert_array_equal(columns("y ~ I(g == 'c')")["I(g == 'c')"], FRAME.g == "c")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ I(x^2)", r"power as \*\*"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ x +", "Cannot read"),
        ("x + k", "left of the ~"),
        ("y + x ~ k", "one response"),
        ("y ~ x | k", "one list of terms"),
        ("y ~ log(x - 1.5)", "NaN or infinite in rows"),
        ("y ~ I(g == 'z')", "Unknown value of column 'g'"),
        ("y ~ I(g * 2)", "must hold numbers"),
        ("y ~ C(x > 0)", "only one level"),
        ("y ~ I(9**9**9**9 * x)", "NaN or infinite"),
        ("y ~ (" + " + ".join(f"x{i}" for i in range(40)) + ")**12", "more than 500 terms"),
        ("y ~ " + " * ".join(f"x{i}" for i in range(40)), "more than 500 terms"),
        ("y ~ " + " + ".join(f"C(x > 1.{i}):C(x > 1.{i}5):C(x):g" for i in range(2, 4)), "more than 500 terms"),
        ("y ~ C(g, Treatment('z'))", "Unknown level.*'a', 'b', 'c'"),
        ("y ~ C(g, Treatment(b))", "text in quotes"),
        ("y ~ C(g, Helmert)", r"write C\(g\), C\(g, Treatment"),
        ("y ~ C(g, Sum('a'))", r"write C\(g\)"),
        ("y ~ C(g, ref='a')", r"write C\(g\)"),
        ("y ~ C()", r"write C\(g\)"),
        ("y ~ C(g, levels=['a', 'b'])", "each value in the data once"),
        ("y ~ I(~x > 1)", r"~\(x > 0\)"),
        ("y ~ I((x | k) == 1) + I(x | k == 1)", "Two terms have the name"),
        ("y ~ " + "x + " * 5000 + "x", "at most 10,000 characters"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_formulas(text, message):
    with pytest.raises(TajaxError, match=message):
        columns(text)


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        *((f"y ~ x + {square}", "I(x**2)") for square in ("x**2", "x^2", "x*x", "x:x", "x:k:x", "x*(x + k)", "x:`x`")),
        ("y ~ . + x**2", "I(x**2)"),
        ("y ~ x**0.5", "I(x**0.5)"),
        ("y ~ g:x**3", "I(x**3)"),
        ("y ~ log(x)**2", "I(log(x)**2)"),
        ("y ~ `âge µ`^2", "I(`âge µ`**2)"),
        ("y ~ (x*k)**2", "I((x * k)**2)"),
        ("y ~ x - k", "I(x - k)"),
        ("y ~ -x", "I(-x)"),
        ("y ~ k + (-x)", "I(-x)"),
        ("y ~ - k + x + k", "not among the terms before it"),
        ("y ~ x + k - x:k", "removes x:k"),
        ("y ~ (x - 1)", "Move them outside"),
        ("y ~ (0 + g)", "Move them outside"),
        ("y ~ x + y", "response y is also a term"),
        ("log(y) ~ x * np.log(y)", "response log(y) is also a term"),
        *((text, "inside I(...)") for text in ("y - x ~ k", "y**2 ~ x", "y*y ~ x", "y - 1 ~ x", "y ~ k + x:(k - k)")),
        *((text, "inside I(...)") for text in ("y ~ 2*x", "y ~ 1/x", "y ~ x/2", "y ~ x + 2")),
    ],
)
def test_what_the_algebra_would_discard_is_refused(text, mend):
    with pytest.raises(TajaxError, match=re.escape(mend)):
        parse_formula(text)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("y ~ (x + k)**2", "Intercept x k x:k"),
        ("y ~ (x + k)^3 - 1", "x k x:k"),
        ("y ~ (x + k) * (x + k)", "Intercept x k x:k"),
        ("y ~ x*k + x*log(x)", "Intercept x k log(x) x:k x:log(x)"),
        ("y ~ 0 + x + x*k - `k` - 1", "x x:k"),
        ("I(y - x) ~ x", "Intercept x"),
    ],
)
def test_algebra_that_loses_nothing_is_accepted(text, names):
    assert list(columns(text)) == names.split()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y > 0 & k", "y > 0"),
        ("y > 0 & k == 2 | x < 1.2", "((y > 0) & (k == 2)) | (x < 1.2)"),
        ("g == 'a' | 'b' == g & y > 0", "(g == 'a') | ((g == 'b') & (y > 0))"),
        ("((y > 0) | k - 1) == 0", "(y <= 0) & (k == 1)"),
        ("x > (1.5 & k)", "x > 1"),
        ("1.2 < x <= 1.7 != y", "(x > 1.2) & (x <= 1.7)"),
        ("y > 0 and not k == 2 or x < 1.2", "((y > 0) & (k != 2)) | (x < 1.2)"),
        ("~(y > 0) & k == 1", "(y <= 0) & (k == 1)"),
        ("y < 0 & x > 1.5", "(y < 0) & (x > 1.5)"),
    ],
)
def test_comparisons_bind_tighter_than_logic(text, expected):
    (values,) = columns(f"y ~ 0 + I({text})").values()
    np.testing.assert_array_equal(values, FRAME.eval(expected))


@pytest.mark.parametrize(
    "term",
    [
        *("I(open({!r}, 'w'))", "I(__import__('pathlib').Path({!r}).touch())", "{{(lambda: open({!r}, 'w'))()}}"),
        *("C(g, open({!r}, 'w'))", "C(g, Treatment(open({!r}, 'w')))", "C(g, levels=[open({!r}, 'w')])"),
    ],
)
def test_text_is_never_executed(term, tmp_path):
    with pytest.raises(TajaxError):
        columns("y ~ " + term.format(str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


@settings(derandomize=True, deadline=None)
@given(st.text("xyg~+-*:/() `'0123.IC,[]^&|{}%", max_size=14))
def test_any_text_gives_terms_or_a_clear_error(text):
    try:
        assert all(len(values) == len(FRAME) for values in columns("y ~ " + text).values())
    except TajaxError as error:
        assert "\n" not in str(error)


@given(st.floats(0.1, 9), st.floats(-9, 9))
def test_arithmetic(a, b):
    value = parse_expression("-a**2 + sqrt(a) * (b > 1) / 2 + maximum(a, `m[b]`) + a**0.5").evaluate(
        {"a": a, "b": b, "m[b]": b}, np
    )
    assert value == pytest.approx(-(a**2) + a**0.5 * (b > 1) / 2 + max(a, b) + a**0.5)


@pytest.mark.parametrize(
    ("text", "mend"),
    [
        ("y ~ x + cluster(id)", "Design(clusters="),
        ("y ~ x + (1 | id)", "Design(clusters="),
        ("y ~ x + strata(g)", "ByGroup"),
        ("Surv(t, d) ~ x", "CoxRegression("),
        ("y ~ as.factor(g)", "C(g)"),
        ("y ~ relevel(factor(g), ref='b')", "Treatment('b')"),
        ("y ~ splines::ns(x, df=3)", "cr(x, df=4"),
        ("y ~ bs(x, knots=c(1, 2))", "[1, 2]"),
        ("y ~ I(ifelse(x > 0, x, 0))", "where(condition"),
        ("y ~ I(g %in% c('a', 'b'))", "g in ['a', 'b']"),
        ("y ~ `cluster(id)` + lg(x)", "Unknown function 'lg'"),
    ],
)
def test_the_habits_of_r_get_their_mend(text, mend):
    with pytest.raises(TajaxError) as caught:
        parse_formula(text)
    assert mend in str(caught.value)
