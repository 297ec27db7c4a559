"""A kernel is keyed by its recipe and its padded sizes alone, and padding changes no answer."""

import gc
import weakref

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tajax
from tajax import functionals as fn
from tajax.engine import kernel, padding
from tajax.engine.kernel import Kernel
from tests.examples import EXAMPLES, WITH_EVERY_STAGE, make_data, rows_model_of

GENERATOR = np.random.default_rng(0)
DATA = make_data() | {"g": GENERATOR.choice(list("uvw"), 120), "z": GENERATOR.gamma(9, size=120)}
FIT = {"draws": 500, "prior_draws": 4000}


def first_rows(count):
    return {name: values[:count] for name, values in DATA.items()}


def draw_kernels(compiled):
    return [name for name in compiled if "solve_draws" in name]


@pytest.mark.newest_jax
def test_the_count_sees_a_draw_kernel(compilations):
    with compilations() as compiled:
        tajax.bayesian_bootstrap({"y": np.arange(650.0)}, fn.Quantile("y"), draws=200)
    assert len(draw_kernels(compiled)) == 1


@pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")
@pytest.mark.newest_jax
def test_other_rows_names_terms_and_codings_compile_nothing(compilations):
    def run(data, formula, name):
        return tajax.fit(data, fn.LinearRegression(formula), {name: dist.Normal(0, 9)}, **FIT)

    run(DATA, "y ~ x + a + z", "x")
    with compilations() as compiled:
        run(first_rows(99), "y ~ x + a + z", "z")
        run({"age": DATA["x"], "sex": DATA["a"], "kg": DATA["t"]}, "kg ~ age + sex", "sex")
        run(DATA, "log(z) ~ x + I(x**2) + x:a", "x")
        run(DATA, "I(y > 0) ~ g", "g[T.v]")
        run(DATA, "a ~ 0 + g", "g[v]")
        run(DATA, "y ~ C(g, Treatment('w')) + log(x)", "log(x)")
        run({"y": np.resize([1.0, 2, 4], 120), "x": np.arange(120) % 2, "z": np.arange(120) // 60}, "y ~ x + z", "x")
    assert not compiled
    with compilations() as compiled:
        tajax.fit(DATA, fn.LinearRegression("y ~ x + a + z"), {"x": dist.StudentT(4, 0, 9)}, **FIT)
    assert compiled and not draw_kernels(compiled)


@pytest.mark.slow
def test_an_effect_with_other_formulas_compiles_nothing(compilations):
    tajax.fit(DATA, fn.AverageTreatmentEffect("y ~ x", "a ~ x"), draws=200)
    with compilations() as compiled:
        tajax.fit(first_rows(110), fn.AverageTreatmentEffect("t ~ log(z)", "I(g == 'u') ~ x"), draws=200)
    assert not compiled


@pytest.mark.slow
def test_a_users_base_and_function_may_change_their_names_and_formulas(compilations):
    def run(formula, x, y):
        proposal = tajax.DirichletProcess(1, {y: dist.Normal(0, 9), x: dist.LogNormal(3, 1)})
        data, mean = {x: DATA["x"], y: DATA["y"]}, fn.EstimatingEquation(lambda row, t: row[y] - t["m"], {"m": 0.0})
        tajax.bayesian_bootstrap(data, mean, draws=200)
        return tajax.fit(data, fn.LinearRegression(formula), proposal=proposal, draws=200)

    run("y ~ log(x)", "x", "y")
    with compilations() as compiled:
        run("v ~ I(sqrt(u) * (u > 40))", "u", "v")
    assert not draw_kernels(compiled)


def test_many_rows_compile_nothing_for_other_ties_counts_or_lengths_and_keep_their_law(compilations):
    tajax.bayesian_bootstrap({"y": GENERATOR.normal(size=5000)}, fn.Mean("y"), draws=200)
    with compilations() as compiled:
        for distinct, rows, counts in ((2, 5000, None), (150, 8000, None), (8000, 8000, None), (4100, 4100, "n")):
            y, n = np.arange(rows) % distinct, np.arange(rows) % 2 + 1
            draws = tajax.bayesian_bootstrap({"y": y, "n": n}, fn.Mean("y"), draws=1000, counts=counts).draws["mean"]
            every = np.repeat(y, n if counts else 1)
            scores = (draws - every.mean()) / np.sqrt(every.var() / (len(every) + 1))  # Rubin's variance
            assert abs(scores.mean()) < 4 / np.sqrt(4000) and abs(scores.std() - 1) < 4 / np.sqrt(8000)
    assert not compiled


@pytest.mark.slow
@pytest.mark.parametrize("kind", WITH_EVERY_STAGE)
def test_padding_changes_no_draw(kind, monkeypatch):
    def draws():
        model = rows_model_of(make_data(), EXAMPLES[kind].functional, tajax.DirichletProcess(3))
        stream = model.posterior_stream(model.estimator, 0)
        recipe, process, rows, _ = stream.first.arguments
        return stream.take(300), (rows.size, recipe.width, process.own_atoms)

    usual, sizes = draws()
    monkeypatch.setattr(padding, "_rounded_up", lambda count, *_: count + 2 if count < 100 else 192)
    more, other_sizes = draws()
    assert sizes != other_sizes
    if kind != "quantile":  # whose search draws its way through the rows
        assert np.all(np.abs(more - usual).max(axis=1) < 2e-3 * usual.std(axis=1))


@given(st.integers(1, 10**8))
def test_padded_sizes_are_few_and_close(count):
    rows, terms = padding.padded_rows(count), padding.padded_terms(count)
    assert count <= rows <= max(16, (1.25 if count > 512 else 1.5) * count) and padding.padded_rows(rows) == rows
    assert count <= terms <= max(count + 3, 1.25 * count) and padding.padded_terms(terms) == terms
    assert len({padding.padded_rows(n) for n in range(250, 401)}) == 3


@pytest.mark.newest_jax
def test_a_loop_over_new_shapes_keeps_a_bounded_number_of_kernels(monkeypatch, compilations):
    monkeypatch.setattr(kernel, "MOST_KEPT", 4)
    monkeypatch.setattr(kernel, "_kept", type(kernel._kept)())
    double = Kernel(lambda x: 2 * x)
    oldest = weakref.ref(double.compile_ahead(np.ones(1)))
    for size in range(2, 9):
        assert double(np.ones(size)).sum() == 2 * size and double(np.ones(2)).sum() == 4
    gc.collect()
    assert oldest() is None and len(kernel._kept) == 4
    with compilations() as compiled:
        double(np.ones(2))  # the one in constant use has stayed
    assert not compiled


@pytest.mark.slow
@pytest.mark.newest_jax
def test_a_loop_over_users_functions_does_not_gather_memory_mappings(monkeypatch):
    def mappings_after(powers):
        for power in powers:
            tajax.bayesian_bootstrap(DATA, fn.Statistic(lambda a, w, k=power: w @ (a["x"] / 50) ** k), draws=100)
        gc.collect()
        with open("/proc/self/maps") as maps:
            return len(maps.readlines())

    monkeypatch.setattr(kernel, "MOST_KEPT", 8)
    monkeypatch.setattr(kernel, "_kept", type(kernel._kept)())
    start, full, later = (mappings_after(powers) for powers in ([2], range(3, 7), range(7, 27)))
    assert later - full < full - start
