import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tajax import TajaxError
from tajax.data.expressions import parse_expression
from tajax.data.formula import parse_formula
from tajax.data.loading import load_table, open_source

generator = np.random.default_rng(0)
FRAME = pd.DataFrame({
    "y": generator.normal(size=60), "x": generator.random(60) + 1, "âge µ": generator.random(60),
    "g": generator.choice(["b", "a", "c"], 60), "k": generator.integers(1, 3, 60),
})  # fmt: skip


def design(text):
    formula = parse_formula(text)
    table = load_table(open_source(FRAME, ()), formula.needs)
    found = formula.design(table)
    return dict(zip(found.names, found.matrix(table.columns), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        *("y ~ x + I(x**2) + np.log(x)", "y ~ g * x", "y ~ 0 + g + C(k)", "y ~ C(k) * g", "y ~ g / x", "y ~ x:g"),
        *("y ~ `âge µ` - 1", "y ~ I(x > 1.5)"),
    ],
)
def test_terms_match_formulaic(text):
    theirs, ours = formulaic.model_matrix(text, FRAME).rhs, design(text)
    assert list(ours) == list(theirs.columns)
    np.testing.assert_allclose(np.array(list(ours.values())).T, theirs.to_numpy(float))


def test_odd_names_work_inside_expressions():
    np.testing.assert_array_equal(design("y ~ I(`âge µ` * 2)")["I(`âge µ` * 2)"], 2 * FRAME["âge µ"])


def test_a_label_can_be_compared():
    np.testing.assert_array_equal(design("y ~ I(g == 'c')")["I(g == 'c')"], FRAME.g == "c")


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
        ("y ~ " + "x + " * 5000 + "x", "at most 10,000 characters"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_formulas(text, message):
    with pytest.raises(TajaxError, match=message):
        design(text)


@pytest.mark.parametrize(
    "term", ["I(open({!r}, 'w'))", "I(__import__('pathlib').Path({!r}).touch())", "{{(lambda: open({!r}, 'w'))()}}"]
)
def test_text_is_never_executed(term, tmp_path):
    with pytest.raises(TajaxError):
        design("y ~ " + term.format(str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


@given(st.text("xy~+-*:/() `'0123.IC,[]^", max_size=14))
def test_any_text_gives_terms_or_a_clear_error(text):
    try:
        assert all(len(values) == len(FRAME) for values in design("y ~ " + text).values())
    except TajaxError as error:
        assert "\n" not in str(error)


@given(st.floats(0.1, 9), st.floats(-9, 9))
def test_arithmetic(a, b):
    value = parse_expression("-a**2 + sqrt(a) * (b > 1) / 2 + maximum(a, `m[b]`) + a**0.5").evaluate(
        {"a": a, "b": b, "m[b]": b}, np
    )
    assert value == pytest.approx(-(a**2) + a**0.5 * (b > 1) / 2 + max(a, b) + a**0.5)
