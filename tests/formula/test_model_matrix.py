import itertools

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tajax import TajaxError
from tajax import functionals as fn
from tajax.formula.formula import parse_formula
from tests.examples import table_of

SPELLINGS = [
    ["x", "np.log(x)", "I(x**2)", "I(x > 1.5)"],
    ["z", "`z µ`", "{z * 2}"],
    ["g", "C(g)", "C(g, Treatment('b'))", "C(g, contr.treatment(base='a'))", "C(g, Sum)", "C(g, contr.sum())"],
    ["h", "C(h, levels=['v', 'u'])", "C(h, Treatment(reference='v'))"],
    ["C(k)", "C(k, Treatment(10))", "C(k, contr.sum, levels=[10, -1, 2])"],
]


def build(text, data):
    table = table_of(data, fn.LinearRegression(text))
    return parse_formula(text).model_matrix(table), table


def coefficients(text, data):
    model, table = build(text, data)
    fitted = np.linalg.lstsq(model.matrix(table.columns).T, table.columns["y"])[0]
    return dict(zip(model.names, fitted, strict=True))


def make_frame(seed, labels="cab", declared=False):
    generator = np.random.default_rng(seed)
    cells = generator.permutation(list(itertools.product(range(len(labels)), range(2), [-1, 2, 10])) * 8)
    g = np.array(list(labels))[cells[:, 0]]
    numbers = {name: 1 + generator.random(len(cells)) for name in ("y", "x", "z", "z µ")}
    factors = {"g": pd.Categorical(g, list(labels)) if declared else g, "h": np.array(["v", "u"])[cells[:, 1]]}
    return pd.DataFrame(numbers | factors | {"k": cells[:, 2]})


@st.composite
def formulas(draw):
    variables = [draw(st.sampled_from(options)) for options in SPELLINGS]
    terms = []
    for _ in range(draw(st.integers(1, 4))):
        first, *others = draw(st.lists(st.sampled_from(variables), min_size=1, max_size=3, unique=True))
        joiner = draw(st.sampled_from([":", ":", "*", "/", "+"]))
        term = joiner.join([first, *others])
        terms.append(f"({term})**2" if joiner == "+" and others else term)
    return "y ~ " + " + ".join(terms) + draw(st.sampled_from(["", "", " - 1", " + 0"]))


frames = st.builds(make_frame, st.integers(0, 99), st.sampled_from(["ab", "cab", "bdac"]), st.booleans())


@settings(derandomize=True, deadline=None, max_examples=100)
@given(formulas(), frames)
@example("y ~ g:h", make_frame(0))
@example("y ~ x + x:g:h", make_frame(0))
@example("y ~ g:h + g:C(k) + h:C(k)", make_frame(0))
def test_the_matrix_is_formulaics(text, frame):
    theirs, (ours, table) = formulaic.model_matrix(text, frame).rhs, build(text, frame)
    assert sorted(ours.names) == sorted(theirs.columns)
    np.testing.assert_allclose(ours.matrix(table.columns).T, theirs[list(ours.names)].to_numpy(float), rtol=1e-12)
    assert ours.has_intercept == (ours.names[0] == "Intercept") == ("Intercept" in theirs.columns)


def test_the_last_factor_of_a_term_varies_fastest():
    names = build("y ~ g * C(k)", make_frame(0))[0].names
    assert names[5:] == tuple(f"g[T.{g}]:C(k)[T.{k}]" for g in "bc" for k in (2, 10))


CELLS = {"g": list("aaaabbbb"), "h": list("uuvvuuvv"), "y": [1, 2, 3, 4, 6, 7, 11, 12]}


def test_an_interaction_alone_fits_the_cell_means():
    model, table = build("y ~ g:h", CELLS)
    fitted = np.array(list(coefficients("y ~ g:h", CELLS).values())) @ model.matrix(table.columns)
    assert len(model.names) == 4
    np.testing.assert_allclose(fitted[::2], [1.5, 3.5, 6.5, 11.5])


@pytest.mark.parametrize(
    ("factor", "labels"),
    [
        *((f"C(g, {coding})", "abc") for coding in ("Treatment('b')", 'Treatment(reference="b")')),
        *((f"C(g, {coding})", "abc") for coding in ("contr.treatment('b')", "contrasts=contr.treatment(base='b')")),
        ("C(g, levels=['b', 'a', 'c'])", "abc"),
        ("C(g, Treatment(0))", [-1, 0, 1]),
        ("C(g, Treatment(2.0))", ["1", "2", "3"]),
        ("C(g, Treatment('(1, 5]'))", ["(0, 1]", "(1, 5]", "(5, 9]"]),
        ("C(g, Treatment('é & |'))", ["a", "é & |", "ü"]),
    ],
)
def test_a_reference_level(factor, labels):
    found = coefficients(f"y ~ {factor}", {"g": np.repeat(list(labels), 2), "y": [1, 2, 3, 4, 6, 7]})
    assert list(found.values()) == pytest.approx([3.5, -2, 3])
    assert [name.rpartition("[T.")[2] for name in list(found)[1:]] == [f"{labels[0]}]", f"{labels[2]}]"]


@pytest.mark.parametrize("text", ["y ~ g * h", "y ~ 0 + g:h", "y ~ g / C(h, levels=['v', 'u'])"])
def test_an_empty_cell_is_named(text):
    table = table_of({name: values[:6] for name, values in CELLS.items()}, functional := fn.LinearRegression(text))
    with pytest.raises(TajaxError, match=r"no row for g = b, \S*h.* = v, and an empty cell"):
        functional.bind(table)


def test_a_level_that_one_arm_lacks_is_named():
    functional = fn.AverageTreatmentEffect("y ~ g", "a ~ 1")
    table = table_of(CELLS | {"a": [0, 0, 0, 0, 0, 0, 1, 1]}, functional)
    with pytest.raises(TajaxError, match="no row among the treated for g = a"):
        functional.bind(table)


@pytest.mark.parametrize(
    ("text", "is_linear"), [("y ~ x * g * C(k, Sum)", True), ("y ~ x:z", False), ("y ~ log(x)", False)]
)
def test_linearity(text, is_linear):
    assert build(text, make_frame(0))[0].is_linear == is_linear


def test_the_largest_factor_is_coded_once_for_all_data_with_its_levels():
    first, second = (build("y ~ C(k)", {"y": np.full(500, y), "k": np.arange(500)}) for y in (0, 1))
    assert first[0] is second[0]
    np.testing.assert_array_equal(first[0].matrix(first[1].columns)[1:], np.eye(500)[1:])
