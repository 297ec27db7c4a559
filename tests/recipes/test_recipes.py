"""Recipes compose, and what follows from them is right."""

import dataclasses
import json
import re

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tajax
from tajax import functionals as fn
from tajax.cli import main
from tajax.config.flags import functional_flags
from tajax.config.model import KINDS
from tajax.data.inputs import Input, Program
from tajax.data.table import Needs
from tajax.engine.kernel import Kernel
from tajax.expressions.expression import ARITIES, Expression, parse_expression
from tajax.formula.formula import Variable
from tajax.functionals.interface import Functional
from tajax.recipes.values import apply
from tests.examples import EXAMPLES, ROOT, make_data, rows_model_of, table_of

DATA = make_data() | {"half": np.arange(120) // 3 % 2}


@dataclasses.dataclass(frozen=True)
class InHalf(Functional):
    kind = "in_half"
    of: Functional

    def needs(self, available):
        return self.of.needs(available) | Needs(numbers=("half",))

    def prepare(self, table):
        return self.of.prepare(table)

    def recipe(self, sample):
        parameters = self.of.recipe(sample.among(sample.indicator(Variable.column("half"), "group"), "half"))
        return {name: apply("tanh", value / 100) for name, value in parameters.items()}


QUICK = ("mean_ratio", "quantile", "linear_regression")


@pytest.mark.parametrize("kind", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in EXAMPLES])
def test_any_recipe_works_within_a_group_and_under_a_transformation(kind):
    example, half = EXAMPLES[kind], {name: values[DATA["half"] == 1] for name, values in DATA.items()}
    ours = InHalf(example.functional).bind(table_of(DATA, InHalf(example.functional))).on_data()
    np.testing.assert_allclose(100 * np.arctanh(ours), example.reference(half, np.ones(60)), rtol=5e-5)


def test_the_manuals_example_is_a_whole_estimator(monkeypatch, tmp_path, capsys):
    page, scope = (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), {}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], scope)  # noqa: S102
    functional = (cls := scope["MeanByRegression"])("y ~ x", "d")
    fitted = np.polyval(np.polyfit(DATA["x"][DATA["d"] == 1], DATA["y"][DATA["d"] == 1], 1), DATA["x"])
    assert tajax.plug_in(DATA, functional)["mean"] == pytest.approx(fitted.mean())
    base = rows_model_of(DATA, functional).describe()["base"]
    assert base["y"].startswith("Normal(the value in a random row") and base["d"] == base["x"] == "as in a random row"
    monkeypatch.setitem(KINDS, cls.kind, cls)
    assert functional_flags()["source"].help == f"The 0/1 column of the rows to fit on. For {cls.kind}."
    np.savetxt(tmp_path / "data.csv", np.c_[DATA["y"], DATA["x"], DATA["d"]], header="y x d", comments="")
    config = f'data = "data.csv"\nmethod = "bb"\n[functional]\nkind = "{cls.kind}"\nformula = "y ~ x"\nsource = "d"'
    (tmp_path / "config.toml").write_text(config)
    main(["run", str(tmp_path / "config.toml"), "--json"])
    found = json.loads(capsys.readouterr().out)["parameters"]["mean"]
    assert abs(found["mean"] - fitted.mean()) < 0.1 * found["sd"]


def test_flags_take_their_types_from_the_fields():
    flags = functional_flags()
    assert (flags["column"].type, flags["bandwidth"].type, flags["event"].type) == (list[str], float, str)
    assert all(not flag.help.startswith("For ") for flag in flags.values())


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_beyond_float32_give_the_same_draws(unit):
    usual, scaled = (
        tajax.bayesian_bootstrap(DATA | {"y": each * DATA["y"]}, fn.LinearRegression("y ~ x"), draws=200).draws["x"]
        for each in (1, unit)
    )
    np.testing.assert_allclose(scaled / unit, usual, atol=1e-3 * usual.std())


def test_the_range_of_a_parameter_follows_from_its_arithmetic():
    def bounds(functional, low, high):
        return functional.bind(table_of(DATA, functional)).bounds(lambda _: (low, high)).tolist()

    assert bounds(fn.MeanDifference("d", "a"), 0, 1) == [[-1, 1]]
    assert bounds(fn.MeanRatio("d", "a"), 0, 1) == [[0, np.inf]]
    assert bounds(fn.MeanRatio("d", "a"), 2, 4) == [[0.5, 2]]
    assert bounds(fn.MeanRatio("d", "a"), -1, 1) == [[-np.inf, np.inf]]


LEAVES = st.sampled_from([*map(parse_expression, ("u", "v", "1", "2", "3", "0.5", "0"))])
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: st.sampled_from(sorted(ARITIES)).flatmap(
        lambda name: st.tuples(*[inner] * ARITIES[name]).map(lambda operands: Expression(name, operands))
    ),
    max_leaves=4,
)
run_program = Kernel(lambda program, columns: program(jnp.asarray(columns))[0])


@given(st.lists(EXPRESSIONS, min_size=1, max_size=3))
def test_a_program_computes_what_numpy_does(expressions):
    columns = np.random.default_rng(0).normal(size=(2, 5, 4))
    wanted = Input((parse_expression("u * v"), *expressions), 4)
    expected = wanted.on({"u": columns[0].ravel(), "v": columns[1].ravel()})
    found = run_program(Program.of([wanted], ["u", "v"], 2), columns)
    np.testing.assert_allclose(found[: len(expected)].reshape(expected.shape), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("formula", ["y ~ x * a", "log(t) ~ log(x)", "log10(t) ~ x", "d ~ x"])
def test_looking_up_the_default_base_gives_what_computing_its_terms_does(formula):
    model = rows_model_of(DATA, fn.LinearRegression(formula))
    inputs, states = model.estimator.draft.inputs, np.arange(20, dtype=np.uint64).reshape(5, 4)
    unlisted = Input((parse_expression(f"2 * {model.base.columns[0]}"),), 1)  # of a column with noise
    direct, computed = (model.base.source(each, model.grid) for each in (inputs, [*inputs, unlisted]))
    assert type(direct) is not type(computed)
    normals, atoms = np.random.default_rng(0).normal(size=(1, 5, 4)), Kernel(lambda source, *given: source(*given))
    for first, second in zip(atoms(direct, normals, states), atoms(computed, normals, states), strict=False):
        np.testing.assert_allclose(first, second, atol=1e-12)
