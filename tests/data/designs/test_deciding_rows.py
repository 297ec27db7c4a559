"""The warning that one or two rows, or clusters, decide a parameter."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import tajax
from tajax import Design
from tajax import functionals as fn
from tajax.errors import collecting_warnings
from tajax.stages.few_clusters import warn_of_few_units
from tests.examples import table_of


def said(data, functional, with_prior=(), **options):
    """The warning, if any, without a draw."""
    estimator = functional.bind(table_of(data, functional, **options))
    with collecting_warnings(quiet=True) as messages:
        warn_of_few_units(estimator, with_prior)
    return " ".join(messages)


def noise(rare=0, n=100, seed=0):
    """The last `rare` rows are the level c of g, and have a = 1."""
    generator = np.random.default_rng(seed)
    y, x, z, error = generator.normal(size=(4, n))
    a = np.arange(n) >= n - rare
    g = np.where(a, "c", np.where(np.arange(n) < n // 2, "a", "b"))
    columns = {"y": y, "x": x, "z": z, "d": z + error / 3, "g": g, "a": a * 1, "t": np.exp(y / 2), "event": 1}
    return pd.DataFrame(columns | {"k": generator.poisson(20, n), "p": generator.uniform(0.2, 0.8, n)})


def regressions(terms):
    return {
        "linear": fn.LinearRegression(f"y ~ {terms}"),
        "poisson": fn.PoissonRegression(f"k ~ {terms}"),
        "gamma": fn.GeneralizedLinear(f"t ~ {terms}", "gamma"),
        "probit": fn.GeneralizedLinear(f"p ~ {terms}", "binomial", "probit"),
        "quantile": fn.QuantileRegression(f"y ~ {terms}"),
        "cox": fn.CoxRegression(f"~ {terms}", "t", "event"),
        "iv": fn.InstrumentalVariables(f"y ~ d + {terms}", f"~ z + {terms}"),
    }


def test_a_level_of_one_row_is_named_with_its_row():
    with pytest.warns(tajax.TajaxWarning, match=r"100 rows decide 'g\[T.c\]', so .* see row 99 "):
        assert len(tajax.bayesian_bootstrap(noise(1), fn.LinearRegression("y ~ g"), draws=200).warnings) == 1


@pytest.mark.slow
def test_fit_warns_too_and_of_a_further_functional():
    with pytest.warns(tajax.TajaxWarning, match=r"decide 'g\[T.c\]'"):
        tajax.fit(noise(1), fn.LinearRegression("y ~ g"), draws=200)
    with pytest.warns(tajax.TajaxWarning, match=r"decide 'b\[a\]'"):
        tajax.fit(noise(1), fn.Mean("y"), also={"b": fn.LinearRegression("y ~ a")}, draws=200)


@pytest.mark.parametrize("kind", regressions("x"))
def test_every_regression_warns_of_a_level_of_two_rows_and_of_a_heavy_row(kind):
    functional, rows = regressions("g + x")[kind], noise(6)
    assert "decide 'g[T.c]', so" in said(noise(2), functional)
    assert not said(rows, functional)
    for weight, message in ((100, "rows decide"), (5000, "nearly all the weight")):
        assert message in said(rows.assign(w=1 + weight * (rows.index == 7)), functional, design=Design(weights="w"))
    rows.loc[7, ["x", "y", "k", "t", "p"]] = 60, 0, 20, 1, 0.5
    assert "decide 'x', so the interval may be far too narrow. For 'x', see row 7 " in said(rows, functional)


@pytest.mark.parametrize(
    ("functional", "message"),
    [
        (fn.MeanDifference("y", "a"), "groups compared has only 2 of the"),
        (fn.ByGroup(fn.Quantile("y"), "g"), "groups compared has only 2 of the"),
        (fn.MarginalEffect("y ~ a + x", "a"), "decide 'mean[1]', 'difference', so"),
        (fn.MarginalEffect("k ~ g", "g", "poisson"), "decide 'mean[c]', 'difference[c]', so"),
        (fn.Derived(fn.LinearRegression("y ~ a"), {"twice": "2 * a"}), "decide 'a', 'twice', so"),
        (fn.LinearRegression("y ~ C(g, Treatment('c'))"), "decide 'Intercept', "),
    ],
)
@pytest.mark.parametrize("n", [16, 100])
def test_effects_and_groups_warn_of_two_rows(functional, message, n):
    assert message in said(noise(2, n), functional) and not said(noise(4, n), functional)


def test_only_what_is_reported_counts():
    rows = noise(1).assign(arm=np.arange(100) % 2)
    assert not said(rows, fn.MarginalEffect("y ~ arm + g", "arm"))
    rows.loc[7, "x"] = 60
    assert "decide 'slope'" in said(rows, fn.MarginalEffect("y ~ x", "x"))
    assert "decide 'x[1]', 'difference[x]', so" in said(rows, fn.ByGroup(fn.LinearRegression("y ~ x"), "arm"))


def test_leverage_is_that_of_the_model():
    rows = noise(2).assign(b=lambda d: (d.x + 2 * d.y > 0) * 1, days=lambda d: 1 + 999 * (d.index == 7))
    # An instrument that two rows have; an exposure that one row has nearly all of; a logistic outlier that fits.
    assert "'d'" in said(rows, fn.InstrumentalVariables("y ~ d", "~ a"))
    assert "see row 7 " in said(rows.assign(k=rows.k * rows.days), fn.PoissonRegression("k ~ 1 + offset(log(days))"))
    rows.loc[7, ["x", "b"]] = 60, 1
    assert not said(rows, fn.LogisticRegression("b ~ x"))
    rows.loc[7, "b"] = 0
    assert "decide 'x'" in said(rows, fn.LogisticRegression("b ~ x"))


def test_a_weight_that_dominates_a_mean_or_a_group():
    rows, design = noise(50).assign(w=1.0), Design(weights="w")
    rows.loc[7, "w"] = 100
    assert "decide 'mean'" in said(rows, fn.Mean("y"), design=design)
    rows.loc[7, "w"] = 400
    assert "nearly all the weight of its group" in said(rows, fn.MeanDifference("y", "a"), design=design)
    assert "nearly all the weight," in said(rows[4:10], fn.Quantile("y"), design=design)


def test_a_row_that_was_certain_to_be_sampled_hides_no_noise():
    rows = noise(1).assign(N=lambda d: np.where(d.a, 1, 500), x=lambda d: d.x + 200 * d.a)
    assert not said(rows, fn.LinearRegression("y ~ x"), design=Design(strata="a", population="N"))
    assert "decide 'x'" in said(
        rows, fn.LinearRegression("y ~ x"), design=Design(strata="a * 0", population="0 * N + 500")
    )


def test_clusters_that_were_certain_to_be_sampled_do_not_make_up_for_few_others():
    rows = noise(10).assign(c=np.arange(100) // 5, N=lambda d: np.where(d.a, 50, 18))
    assert "only 2 clusters, apart from" in said(rows, fn.Mean("y"), design=Design("c", "a", population="N"))


@given(st.integers(0, 2**32))
def test_the_rule_is_the_effective_number_of_rows_and_counts_are_copies(seed):
    generator = np.random.default_rng(seed)
    rows = noise(n=40, seed=seed).assign(x=generator.lognormal(0, 1.5, 40), n=generator.choice([1, 1, 1, 2, 3], 40))
    copies, functional = rows.loc[rows.index.repeat(rows.n)].reset_index(), fn.LinearRegression("y ~ x + z")
    squares = smf.ols("y ~ x + z", copies).fit().model.pinv_wexog[1] ** 2
    is_decided = squares.sum() ** 2 / (squares @ squares) < 2.5
    assert ("'x'" in said(copies, functional)) == ("'x'" in said(rows, functional, counts="n")) == is_decided


@pytest.mark.parametrize("n", [4, 6, 10, 20])
def test_ordinary_small_samples_pass_in_silence(n):
    functionals = [fn.LinearRegression("y ~ x"), fn.LinearRegression("y ~ g"), fn.MeanDifference("y", "g")]
    assert not any(said(noise(0, n, seed), functional) for seed in range(10) for functional in functionals)


def test_even_a_small_sample_warns_of_a_single_row():
    rows = noise(1, 7)
    assert "decide 'g[T.c]'" in said(rows, fn.LinearRegression("y ~ g"))
    assert "has only 1 of the 7 rows" in said(rows, fn.MeanDifference("y", "a"))
    assert "decide 'x'" in said(rows.assign(x=rows.x + 1000 * rows.a), fn.LinearRegression("y ~ x"))


def two_way(treated):
    rows = pd.DataFrame({"id": np.arange(48) // 4, "year": np.arange(48) % 4, "y": noise(n=48).y})
    return rows.assign(a=(rows.id >= 12 - treated) * (rows.year >= 2) * 1)


def test_the_treatment_comes_before_the_clusters_own_effects():
    functional, design = fn.LinearRegression("y ~ C(id) + C(year) + a"), Design("id")
    assert said(two_way(1), functional, design=design).startswith("Only one or two of the 12 clusters decide 'a', so")
    assert said(two_way(6), functional, design=design).startswith("Ignore the intervals of the clusters' own effects")
    assert "decide 'C(id)[T.3]', 'a', so" in said(two_way(1), functional, ["C(id)[T.3]"], design=design)


def test_a_parameter_with_a_prior_comes_first_and_many_levels_last():
    rows = noise(1).assign(x=lambda d: d.x + 60 * (d.index == 7))
    assert "decide 'x', 'g[T.c]'" in said(rows, fn.LinearRegression("y ~ g + x"), ["x"])
    assert "decide 'Intercept', 'x', 'C(pair)[T.1]'" in said(
        rows.assign(pair=rows.index // 4 + 99 * (rows.index % 4 // 2 * (rows.index < 8))),
        fn.LinearRegression("y ~ C(pair) + x"),
    )


@pytest.mark.slow
def test_the_clusters_own_effects_raise_no_second_warning():
    with pytest.warns(tajax.TajaxWarning, match="decide 'a', so"):
        posterior = tajax.bayesian_bootstrap(
            two_way(1), fn.LinearRegression("y ~ C(id) + C(year) + a"), design=Design("id"), draws=200
        )
    assert len(posterior.warnings) == 1
