"""Point masses are found, stay where they are on paper, and are never taken for a density."""

from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tajax
from tajax import DirichletProcess, TajaxError
from tajax import functionals as fn
from tajax.engine.point_masses import merged, point_masses
from tajax.expressions.expression import Expression, parse_expression
from tajax.recipes.recipe import Report
from tajax.recipes.stage import Solution
from tajax.results import regions
from tajax.results.decisions.conditions import Condition
from tajax.results.highest_density import highest_density_region
from tajax.samplers import grid, importance, metropolis
from tajax.samplers.pool import Pool

COUNTS = np.array([10, 25, 30, 25, 10])
SCORES, ARM = np.tile(np.repeat(np.arange(1, 6), COUNTS), 2), np.repeat([0, 1], 100)
STEPS = np.random.default_rng(0).integers(0, 6, (2, 600))
ORIGINS, UNITS = ["0", "-0.3", "1000.1", "1700000000"], ["1", "0.1", "0.05", "0.001", "2.54", "1000"]
slow = pytest.mark.slow


def decimals(steps, unit, origin="0"):
    """As they would be read from a file."""
    return np.vectorize(lambda k: float(Fraction(origin) + int(k) * Fraction(unit)))(steps)


def law_of_the_median(counts):
    """Under the bootstrap the weight of the first k of n rows is Beta(k, n − k)."""
    below = np.cumsum(counts)[:-1]
    return np.diff(stats.beta.sf(0.5, below, counts.sum() - below), prepend=0, append=1)


def assert_differences(posterior, name, unit, shift, counts=COUNTS):
    """Against the exact law, for arms whose scores differ by `shift` units."""
    draws, law = posterior.draws[name], law_of_the_median(counts)
    assert np.isin(draws, decimals(np.arange(-4, 5) + shift, unit)).mean() > 0.9995
    at, equal = float(shift * Fraction(unit)), law @ law
    for test, exact in {"==": equal, "<": (1 - equal) / 2, ">": (1 - equal) / 2, ">=": (1 + equal) / 2}.items():
        assert abs(posterior.probability(f"{name} {test} {at}") - exact) < 4 * np.sqrt(equal * (1 - equal) / draws.size)


def reported(formula, *estimates):
    expression = parse_expression(formula).substituted(lambda name: Expression.name(name[1:]))
    report = Report(np.arange(len(estimates)), (expression,))
    return report(Solution(np.array(estimates), np.zeros(len(estimates[0]), np.int8)), np).values[0]


@pytest.mark.parametrize("sampler", [importance, metropolis])
@pytest.mark.parametrize("width", [1, 0.01, 0.002])
def test_a_samplers_repeats_are_no_point_masses(sampler, width):
    theta = np.random.default_rng(0).normal(size=(1, 16_000))
    for values, exist in ((theta, False), (np.round(theta / width, 0), True)):
        draws = sampler.sample(Pool(values, -((theta[0] / width) ** 2) / 2), 4, 4000, 0).draws[0]
        assert len(np.unique(draws)) < 0.9 * draws.size
        if width > 0.002 or not exist:  # the last has only some 50 different draws
            assert point_masses(draws).exist == exist


def test_point_masses_are_found_beside_a_density_and_alone():
    generator = np.random.default_rng(0)
    smooth = generator.normal(size=8000)
    values, shares = point_masses(np.where(generator.random(8000) < 0.02, 0.5, smooth))
    assert values.tolist() == [0.5] and abs(shares[0] - 0.02) < 4 * np.sqrt(0.02 / 8000)
    assert point_masses(np.full(100, 3.0)).heavy.tolist() == [3]
    assert not point_masses((100 + smooth).astype(np.float32).astype(float)).exist


def test_the_grid_keeps_point_masses_as_points():
    theta = np.round(np.random.default_rng(0).normal(size=(1, 16_000)), 1)
    draws = grid.sample(Pool(theta, np.zeros(16_000), bounds=np.array([[-np.inf, np.inf]])), 4, 4000, 0).draws
    assert np.isin(draws, theta).all()


@given(st.sampled_from(UNITS), st.sampled_from(ORIGINS))
def test_arithmetic_on_point_masses_is_as_on_paper(unit, origin):
    (a, b), gaps = decimals(STEPS, unit, origin), STEPS[0] - STEPS[1]
    np.testing.assert_array_equal(reported("x0 - x1", a, b), decimals(gaps, unit))
    np.testing.assert_array_equal(reported(f"floor((x0 - x1) / {unit})", a, b), gaps)
    np.testing.assert_array_equal(reported(f"x0 - x1 > {unit}", a, b), gaps > 1)
    ratios = reported(f"(x0 - {origin}) / (x1 - {origin} + {unit})", a, b)
    assert len(np.unique(ratios)) == len({Fraction(i, j + 1) for i, j in STEPS.T.tolist()})
    np.testing.assert_array_equal(Condition.of("r >= 1/3").holds({"r": ratios}), 3 * STEPS[0] >= STEPS[1] + 1)
    np.testing.assert_array_equal(Condition.of(f"a == b + {unit}").holds({"a": a, "b": b}), gaps == 1)
    np.testing.assert_array_equal(Condition.of(f"a - b <= -2 * {unit}").holds({"a": a, "b": b}), gaps <= -2)


@pytest.mark.parametrize("unit", UNITS[:3] + UNITS[4:])
@pytest.mark.parametrize("origin", ORIGINS)
def test_point_masses_that_unseen_arithmetic_has_split_are_one(unit, origin):
    (a, b), gaps = decimals(STEPS, unit, origin), STEPS[0] - STEPS[1]
    cases = [(a - b, gaps)]
    if float(origin) < 1e5 * float(unit):  # a second step hides how many digits the first has lost
        cases.append((a - b - float(unit), gaps - 1))
    for draws, steps in cases:
        np.testing.assert_array_equal(merged(draws, point_masses(draws)), decimals(steps, unit))
        np.testing.assert_array_equal(Condition.of("d > 0").holds({"d": draws}), steps > 0)


@pytest.mark.parametrize("unit", [np.pi, 1 / 3, 1e-30, 1e25])
def test_units_that_are_no_short_decimals(unit):
    (a, b), gaps = (STEPS + 7) * unit, STEPS[0] - STEPS[1]
    draws = reported("x0 - x1", a, b)
    assert len(np.unique(draws)) == len(np.unique(gaps))
    np.testing.assert_array_equal(Condition.of(f"d >= {unit!r}").holds({"d": draws}), gaps >= 1)


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).normal(size=6),
        np.random.default_rng(0).lognormal(0, 20, 6),
        2.0 ** -np.arange(0, 48, 8),
        1.7e15 + np.arange(6),
        1e12 + np.arange(6) / 100,
        np.array([0, 1e-12, 1, 1 + 1e-9, 2, 1e12]),
    ],
)
def test_different_values_stay_different(values):
    draws = values[STEPS[0]]
    np.testing.assert_array_equal(reported("x0", draws), draws)
    for value in values.tolist():
        np.testing.assert_array_equal(Condition.of(f"d > {value!r}").holds({"d": draws}), draws > value)


def test_an_equality_has_an_answer_even_where_there_is_no_mass():
    assert not Condition.of("d == 0.25").holds({"d": STEPS[0] / 10}).any()


def test_intervals_end_on_point_masses():
    draws = np.random.default_rng(0).permutation(np.repeat([0.1, 0.2, 0.3, 0.4], [25, 375, 575, 25]))
    assert regions.equal_tailed(draws, 0.95) in [(low, high) for low in (0.1, 0.2) for high in (0.3, 0.4)]
    draws = np.random.default_rng(0).permutation(np.repeat([0.1, 0.2, 0.3, 0.4], [10, 390, 300, 300]))
    assert regions.shortest(draws, 0.55) == (0.2, 0.3)
    assert regions.shortest(0.5 - draws, 0.55) == (0.5 - 0.3, 0.5 - 0.2)


def test_a_region_covers_a_truth_on_its_last_point_mass():
    tenths = STEPS[:1] % 3 / 10 + 0.1
    for draws in (tenths, np.round(tenths, 1)):
        covers = [highest_density_region(draws, np.array([x])).covers for x in (0.3 - 0.2, 0.1 + 0.2, 0.3, 0.3001)]
        assert covers == [True, True, True, False]
    certain = np.stack([np.full(600, 0.3), np.random.default_rng(0).normal(size=600)])
    covers = [highest_density_region(certain, np.array(x)).covers for x in ([0.1 + 0.2, 1], [0.4, 1], [0.3, 3])]
    assert covers == [True, False, False]


@slow
@pytest.mark.parametrize(
    ("unit", "origin", "shift"),
    [("1", "0", 0), ("1", "0", 1), ("0.1", "0", 1), ("0.1", "1700000000", -3), ("0.000001", "5", 2), ("1e9", "0", 0)],
)
def test_a_quantile_regression_of_tied_data(unit, origin, shift):
    data = {"y": decimals(SCORES + shift * ARM, unit, origin), "a": ARM}
    posterior = tajax.bayesian_bootstrap(data, fn.QuantileRegression("y ~ a"), draws=1000)
    assert_differences(posterior, "a", unit, shift)
    assert np.isin(posterior.draws["Intercept"], data["y"]).mean() > 0.9995


def test_a_difference_of_quantiles_of_decimals():
    counts = np.array([4, 4, 4, 4, 4])
    data = {"y": decimals(np.tile(np.repeat(np.arange(5), counts), 2) + ARM[::5], "0.1"), "a": ARM[::5]}
    posterior = tajax.bayesian_bootstrap(data, fn.ByGroup(fn.Quantile("y"), "a"), draws=1000)
    assert_differences(posterior, "difference", "0.1", 1, counts)
    assert posterior.probability("quantile[1] > quantile[0] + 0.1") == posterior.probability("difference > 0.1")


@slow
def test_a_users_statistic_of_decimals():
    def difference(atoms, weights):
        def median(weights):
            order = jnp.argsort(atoms["y"])
            return atoms["y"][order][jnp.argmax(jnp.cumsum(weights[order]) >= weights.sum() / 2)]

        return median(weights * atoms["a"]) - median(weights * (1 - atoms["a"]))

    data = {"y": decimals(SCORES + ARM, "0.1", "36"), "a": ARM}
    assert_differences(tajax.bayesian_bootstrap(data, fn.Statistic(difference, "d"), draws=2000), "d", "0.1", 1)


@slow
@pytest.mark.parametrize("case", ["design", "three arms", "skewed", "many rows"])
def test_a_quantile_regression_on_a_factor_gives_the_groups_own_quantiles(case):
    """The same seed gives both the same weights."""
    generator, rows = np.random.default_rng(0), 1500 if case == "many rows" else 120
    g = np.arange(rows) % (3 if case == "three arms" else 2)
    y = generator.poisson(30 if case == "many rows" else 4, rows) / 10
    if case == "skewed":
        y = np.round(generator.lognormal(2, 4, rows), 2) * (generator.random(rows) < 0.5)
    data = pd.DataFrame({"y": y, "g": g, "unit": np.arange(rows) // 3, "w": generator.uniform(1, 3, rows)})
    options = {"draws": 1000, "design": tajax.Design(clusters="unit", weights="w") if case == "design" else None}
    regression = tajax.bayesian_bootstrap(data, fn.QuantileRegression("y ~ C(g)"), **options).draws
    groups = tajax.bayesian_bootstrap(data, fn.ByGroup(fn.Quantile("y"), "g"), **options).draws
    found, exact = list(regression.values())[-1], list(groups.values())[-1]
    assert np.mean(found == exact) > (0.98 if case == "skewed" else 0.998)
    assert abs(np.mean(found > 0) - np.mean(exact > 0)) < 0.005


@slow
def test_a_null_study_of_counts_seldom_succeeds():
    def counts(generator, n):
        return {"a": np.arange(n) % 2, "y": generator.poisson(3.2, n)}

    scenarios = [
        tajax.Scenario(rule, counts, {"a": 0}, fn.QuantileRegression("y ~ a"), success=(rule, 0.975))
        for rule in ("a < 0", "a > 0")
    ]
    metrics = tajax.study(scenarios, [200], methods=["bb"], datasets=40, draws=250).metrics
    assert (metrics.failed == 0).all()
    assert (40 * metrics.success <= stats.binom.isf(0.001, 40, 0.025)).all()
    assert (40 * (1 - metrics.coverage) <= stats.binom.isf(0.001, 40, 0.05)).all()


@slow
def test_a_bayes_factor_at_a_point_mass_needs_a_discrete_prior():
    data = {"a": ARM, "y": np.random.default_rng(5).poisson(3.2, 200)}
    functional = fn.ByGroup(fn.Quantile("y"), "a")
    posterior = tajax.fit(data, functional, {"difference": "Uniform(-2.5, 2.5)"})
    for each in (posterior, tajax.reweight(posterior, {"difference": "Uniform(-0.5, 2.5)"})):
        for value in (0, 0.01, 0.5, 2):
            with pytest.raises(TajaxError, match="point masses.*discrete prior"):
                each.bayes_factor({"difference": value})
    with pytest.raises(TajaxError, match="discrete prior"):
        posterior.effective_likelihood({"difference": 0})
    [axes] = posterior.plot("difference").axes
    drawn = dict(axes.lines[0].get_xydata())
    assert drawn[0] == pytest.approx(posterior.probability("difference == 0"), abs=0.005)

    posterior = tajax.fit(data, functional, {"difference": "DiscreteUniform(-2, 2)"})
    found = posterior.bayes_factor({"difference": 0})
    assert found == pytest.approx(5 * posterior.probability("difference == 0"), rel=0.01)
    assert found == pytest.approx(4.07, rel=0.03)  # q is estimated


@slow
def test_a_median_of_continuous_data_keeps_its_bayes_factor():
    """Its likelihood is nearly the chance of so many rows below the value (Jeffreys, 1961)."""
    y = stats.norm.ppf((np.arange(41) + 0.5) / 41)
    proposal = DirichletProcess(1, {"y": "Normal(0, 10)"})
    posterior = tajax.fit({"y": y}, fn.Quantile("y"), {"quantile": "Uniform(-1, 1)"}, proposal=proposal)
    likelihood = stats.binom.pmf(np.searchsorted(y, np.linspace(-1, 1, 2000)), 41, 0.5)
    assert posterior.bayes_factor({"quantile": 0}) == pytest.approx(likelihood.max() / likelihood.mean(), rel=0.05)


@pytest.mark.parametrize("size", [1, 2, 7, 4000])
def test_with_no_point_masses_an_interval_is_numpys(size):
    draws = np.random.default_rng(size).lognormal(size=(1, size))
    assert regions.equal_tailed(draws, 0.9) == pytest.approx(np.quantile(draws, [0.05, 0.95]), rel=1e-12)
