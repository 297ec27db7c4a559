"""A batch gives each data set what it would get by itself."""

import collections
import dataclasses
import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tajax
from tajax import Scenario
from tajax import functionals as fn
from tajax.batches import binding, solving
from tajax.batches.binding import Analysis, stacks_of
from tajax.batches.weighing import chunks
from tajax.engine import batching, random
from tajax.engine.kernel import Kernel
from tajax.errors import collecting_warnings
from tajax.io.loading import Selection
from tajax.methods.analysis import read_data
from tajax.proposals.pseudo_values.identities import Identities
from tajax.proposals.pseudo_values.model import Probed, column_range
from tajax.stages.few_clusters import warn_of_few_units
from tajax.studies import batches
from tajax.studies.plan import Plan, Task

pytestmark = pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")
R, DEFAULT, CLUSTERS = np.random.default_rng, tajax.DirichletProcess(), tajax.Design(clusters="c")
LINE = fn.LinearRegression("y ~ a + x")
RATIO = fn.MarginalEffect("b ~ a + x", "a", "logistic", "ratio")
BATCHED = [
    LINE,
    RATIO,
    fn.Mean(["x", "y"]),
    fn.MeanVariance("y"),
    fn.Correlation("x", "y"),
    fn.MeanDifference("y", "a"),
    fn.MeanRatio("k", "a"),
    fn.LinearRegression("y ~ C(g) * x + offset(k)"),
    fn.LogisticRegression("b ~ x"),
    fn.PoissonRegression("k ~ a + offset(x / 9)"),
    fn.MarginalEffect("y ~ a * x", "x"),
    fn.ByGroup(fn.LinearRegression("y ~ x"), "g"),
    fn.Derived({"m": fn.Mean("k"), "l": LINE}, {"d": "l[a] / m"}),
    fn.AverageTreatmentEffect("y ~ x", "a ~ x"),
    fn.EffectOnTheTreated("y ~ x", "a ~ x"),
    fn.AIPWMean("gappy ~ x", "~ x"),
]


def simulate(rng, n):
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    data = {"x": x, "a": a, "y": 1 + x + a / 2 + rng.normal(size=n), "b": rng.logistic(size=n) < x / 2 + a / 2}
    data |= {"k": rng.poisson(3, n), "g": rng.integers(3, size=n), "c": rng.permutation(n) % 20}
    return data | {"gappy": np.where(rng.random(n) < 0.8, data["y"], np.nan)}


def tables(functional, sizes, design=None, law=simulate, seed=0):
    read = (read_data(law(R([seed, j]), n), functional, Selection(design=design)) for j, n in enumerate(sizes))
    return dict(enumerate(each.table for each in read))


def test_every_functional_that_takes_batches_is_tested():
    def kinds(functional):
        return {type(functional)}.union(*map(kinds, functional.parts))

    exported = (each for each in vars(fn).values() if isinstance(each, type))
    assert {each for each in exported if vars(each).get("takes_batches")} <= set().union(*map(kinds, BATCHED))


@pytest.mark.parametrize("design", [None, CLUSTERS], ids=["rows", "clusters"])
@pytest.mark.parametrize("functional", BATCHED, ids=lambda each: each.kind)
def test_a_batch_of_unequal_sizes_is_bound_at_once_to_each_data_sets_own_recipe(functional, design, monkeypatch):
    own, calls, plain = tables(functional, [300, 384, 333, 301], design), [], binding._stack
    monkeypatch.setattr(binding, "_stack", lambda *arguments: calls.append(1) or plain(*arguments))
    (stack,) = stacks_of(Analysis(functional, proposal=DEFAULT), own)
    assert len(calls) == 1 and [member.key for member in stack.members] == list(own)
    for place, table in own.items():
        estimator = functional.bind(table)
        expected = estimator.prepared(rows := estimator.rows(table), 0), rows
        recipe, _, found = batching.unstack(stack.arguments, place)
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-7, atol=1e-9), (recipe, found), expected)


def rough(rng, n):
    """Rare levels, few events, outliers and separation, each in some of the data sets."""
    data = simulate(rng, n) | {"a": rng.random(n) < 0.25, "g": rng.choice(3, n, p=[0.5, 0.42, 0.08])}
    return data | {"x": rng.standard_t(2, n), "y": data["y"] + rng.standard_t(2, n), "c": rng.integers(7, size=n)}


@settings(max_examples=24)
@given(st.sampled_from(BATCHED), st.sampled_from([None, CLUSTERS]), st.integers(0, 99))
def test_the_checks_of_a_batch_say_of_each_data_set_what_they_say_of_it_alone(functional, design, seed):
    own, expected = tables(functional, R(seed).integers(10, 33, 12), design, rough, seed), {}
    for key, table in own.items():
        with collecting_warnings(quiet=True) as messages:
            try:
                warn_of_few_units(estimator := functional.bind(table))
                estimator.facts()
            except tajax.TajaxError:
                continue
        expected[key] = estimator.names, tuple(messages)
    stacks = stacks_of(Analysis(functional), own)
    assert {each.key: (stack.estimator.names, each.warnings) for stack in stacks for each in stack.members} == expected


@pytest.mark.parametrize(
    ("functional", "design"),
    [
        (LINE, None),
        pytest.param(LINE, CLUSTERS, marks=pytest.mark.slow),
        pytest.param(RATIO, None, marks=pytest.mark.slow),
        pytest.param(fn.MeanVariance("y"), tajax.Design(strata="g", weights="k"), marks=pytest.mark.slow),
    ],
)
def test_a_batch_scales_the_default_as_a_fit_does(functional, design):
    own = tables(functional, [120, 127, 120], design)
    (chunk,) = chunks(Analysis(functional, proposal=DEFAULT), own, dict.fromkeys(own, 0), 400, 4)
    assert len(chunk.members) == 3
    for place, member in enumerate(chunk.members):
        found, law = batching.unstack(chunk.scaled.law, place), Probed.of(functional.bind(member.table), False).law
        sds = np.linalg.norm(law.root, axis=1)
        assert found.link.bounds == law.link.bounds and np.all(np.abs(found.centre - law.centre) < 0.01 * sds)
        assert np.all(np.abs(found.root @ found.root.T - law.root @ law.root.T) < 0.01 * np.outer(sds, sds))


@pytest.mark.slow
@pytest.mark.parametrize("kept", [(2,), (0, 2), ()])
def test_pseudo_values_and_identities_are_the_same_in_a_kernel(kept):
    (table,) = tables(RATIO, [60]).values()
    estimator, count = RATIO.bind(table), 40_000
    law, real = (probed := Probed.of(estimator)).law, np.repeat(probed.scaled.estimate, count, axis=1)
    identities = Identities.of(estimator, estimator.bounds(lambda name: column_range(table, name)))

    def in_a_kernel(law, identities, real, state):
        mixed = law.drawn_in_a_kernel(real, 2.0, 60.0, random.word(state, np.arange(count)))
        return mixed, identities.restored_with(jax.numpy, mixed, law, kept, 60.0)

    mixed, (restored, is_valid) = Kernel(in_a_kernel)(law, identities, real, np.uint64(1))
    on_host = law.drawn(real, 2.0, 60, np.uint64(2))
    for ours, theirs in zip([*mixed, mixed[0] - mixed[1]], [*on_host, on_host[0] - on_host[1]], strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3
    expected, was_valid = identities.restored(mixed, law, kept, 60)
    assert np.array_equal(is_valid, was_valid) and is_valid.mean() > 0.9
    np.testing.assert_allclose(restored[:, is_valid], expected[:, is_valid], rtol=1e-5)


def both_ways(monkeypatch, *arguments, **settings):
    """A study's results in batches and with each data set alone, and how many the batches left to be fitted alone."""
    left, plain = collections.Counter(), batches.fit_alone
    monkeypatch.setattr(
        batches,
        "fit_alone",
        lambda fits, *rest: left.update(fit.dataset for fit in fits if not fit.drawn) or plain(fits, *rest),
    )
    together, count = tajax.study(*arguments, **settings).results, len(left)
    monkeypatch.setattr(batches, "_analysis", lambda *_: None)
    return together, tajax.study(*arguments, **settings).results, count


def fits_of(scenario, n, method, datasets, draws=2500, sampler="auto"):
    """What `fit` or the bootstrap gives for each of a study's data sets, under its seed: a posterior or an error."""
    plan = Plan.of(scenario, n, method, datasets, draws, 4, 0, sampler, 0.95)
    task = Task(0, n, method, 0, datasets)
    door = tajax.bayesian_bootstrap
    if method == "tab":
        door = functools.partial(tajax.fit, prior=scenario.prior, proposal=scenario.proposal, sampler=sampler)
    for dataset, data in enumerate(plan.simulations(task)):
        try:
            seed = plan.request(task, dataset).seed
            yield door(data(), scenario.functional, design=scenario.design, draws=draws, seed=seed)
        except tajax.TajaxError as error:
            yield error


def without_numbers(text):
    return re.sub(r"-?\d[\d,.]*(e[-+]\d+)?", "#", text)


def assert_matches_fits(results, fits, errors):
    """In each data set's failure and warnings, and in its means to within so many Monte Carlo errors."""
    for (_, rows), fit in zip(results.groupby("dataset"), fits, strict=True):
        if isinstance(fit, tajax.TajaxError):
            assert set(map(without_numbers, rows.failure)) == {without_numbers(str(fit))}
            continue
        assert set(rows.failure) == {""}
        assert set(map(without_numbers, rows.warning)) == {without_numbers(" ".join(fit.warnings))}
        for row in rows.dropna(subset="estimate").itertuples():
            error = fit.sd()[row.parameter] / np.sqrt(min(fit.ess()[row.parameter], row.effective_draws))
            assert abs(row.estimate - fit.mean()[row.parameter]) <= errors * error + 1e-9


SLOPE = Scenario("slope", simulate, {"a": 0.5, "x": 1.0}, LINE, {"a": "Normal(0, 1)"}, success=("a > 0", 0.9))
BASE = tajax.DirichletProcess(1, {"y": "Cauchy(0, 3)"})
MEAN = Scenario(
    "mean", simulate, {"mean": 1.25}, fn.Mean("y"), {"mean": "Normal(1, 1)"}, BASE, success=("mean > 1", 0.5)
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "method", "sampler"),
    [
        (MEAN, "tab", "mh"),
        (MEAN, "tab", "importance"),
        (dataclasses.replace(SLOPE, truth={"Intercept": 1, "a": 0.5, "x": 1}), "bb", "mh"),
        (dataclasses.replace(SLOPE, design=CLUSTERS), "bb", "mh"),
        (Scenario("share", simulate, {"mean": 0.6}, fn.Mean("b"), {"mean": "Beta(2, 2)"}), "tab", "mh"),
    ],
)
def test_without_pseudo_values_a_batch_makes_the_very_draws_of_a_fit(scenario, method, sampler, monkeypatch):
    together, alone, left = both_ways(monkeypatch, scenario, 60, method, datasets=6, draws=250, sampler=sampler)
    assert not left
    pd.testing.assert_frame_equal(together.drop(columns="size"), alone.drop(columns="size"), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(together["size"], alone["size"], rtol=0.02)  # rounding can move a draw to another cell
    # Other draws would be 1.4 errors apart. These differ by rounding, and in an estimated q.
    assert_matches_fits(together, fits_of(scenario, 60, method, 6, 250, sampler), errors=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "n"),
    [
        (dataclasses.replace(SLOPE, simulate=rough), 24),
        (Scenario("ratio", rough, {"ratio": 1.2}, RATIO, {"ratio": "LogNormal(0, 1)"}, success=("ratio > 1", 0.9)), 64),
    ],
)
def test_the_default_gives_a_fits_warnings_and_failures_and_its_posterior(scenario, n, monkeypatch):
    together, alone, left = both_ways(monkeypatch, scenario, n, "tab", datasets=24, sampler="importance")
    assert left < 24 and (left or (together.warning != "").any())
    pd.testing.assert_frame_equal(together[["warning", "failure"]], alone[["warning", "failure"]])
    # A fit has the same weights, and other pseudo-values.
    fits = fits_of(scenario, n, "tab", 8, sampler="importance")
    assert_matches_fits(together[together.dataset < 8], fits, errors=4 * np.sqrt(2))
    together, alone = (each.dropna(subset="estimate") for each in (together, alone))
    # The draws are the same but for float32's rounding, which is allowed a fifth of a Monte Carlo error.
    errors = np.sqrt((alone.risk - alone.error**2) / alone.effective_draws)
    assert np.all(np.abs(together.estimate - alone.estimate) < errors / 5)
    assert np.all(np.abs(together.probability - alone.probability) < 0.1 / np.sqrt(alone.effective_draws))
    np.testing.assert_allclose(together["size"], alone["size"], rtol=0.02)


def rows(**columns):
    return lambda rng, n: {name: draw(rng, n) for name, draw in columns.items()}


NEAR_ONE = rows(y=lambda rng, n: rng.normal(1, 1, n))
NEAR_ZERO = rows(y=lambda rng, n: rng.normal(0, 1, n))
STANDARDISED = rows(y=lambda rng, n: stats.zscore(rng.normal(size=n)))
TWICE = fn.Derived(fn.Mean("y"), {"r": "2 * mean"}, {"r": (0, 1)})
SPIKE = "Mixture([0.5, 0.5], [Normal(0, 0.0001), Normal(0, 1)])"
FAR_PEAK = "Mixture([1e-9, 1 - 1e-9], [Normal(0, 1), Normal(0.8, 0.02)])"  # six sds out, where no draw lands
DOUBTS = {
    "must lie between": (NEAR_ONE, TWICE, None, "tab", "auto"),
    "lie between 0 and 1": (NEAR_ONE, TWICE, None, "bb", "auto"),
    "denominator of 'r'": (NEAR_ZERO, fn.Derived(fn.Mean("y"), {"r": "1 / mean"}), None, "tab", "auto"),
    "all equal": (rows(y=lambda rng, n: np.full(n, rng.normal())), fn.Mean("y"), None, "bb", "auto"),
    "carry most": (rows(y=lambda rng, n: rng.lognormal(0, 3, n)), fn.Mean("y"), None, "tab", "auto"),
    "so narrow": (NEAR_ZERO, fn.Mean("y"), {"mean": SPIKE}, "tab", "importance"),
    "second mode": (STANDARDISED, fn.Mean("y"), {"mean": FAR_PEAK}, "tab", "importance"),
    "draws are effective": (NEAR_ONE, fn.Mean("y"), {"mean": "Normal(0, 0.1)"}, "tab", "mh"),
}


@pytest.mark.slow
@pytest.mark.parametrize("words", DOUBTS)
def test_every_door_raises_the_same_doubts(words, monkeypatch):
    law, functional, prior, method, sampler = DOUBTS[words]
    scenario = Scenario("s", law, {"mean": 0.0}, functional, prior)
    *ways, _ = both_ways(monkeypatch, scenario, 60, method, datasets=4, sampler=sampler)
    fits = list(fits_of(scenario, 60, method, 4, sampler=sampler))
    for results in ways:
        assert (results.warning + results.failure).str.contains(words).any()
        said = [str(fit) if isinstance(fit, tajax.TajaxError) else " ".join(fit.warnings) for fit in fits]
        assert list((results.warning + results.failure).map(without_numbers)) == list(map(without_numbers, said))


@pytest.mark.slow
def test_a_group_keeps_the_warnings_of_its_fit():
    frames = [pd.DataFrame(rough(R(seed), 24)).assign(site=seed) for seed in range(12)]
    for functional, prior in [(LINE, {"a": "Normal(0, 1)"}), (fn.Derived(fn.Mean("x"), {"r": "1 / mean"}), None)]:
        each = tajax.fit_each(pd.concat(frames), functional, prior, by="site", draws=2500)
        assert any(group.warnings for group in each.values())
        for site, group in each.items():
            alone = tajax.fit(frames[site], functional, prior, draws=2500, seed=group.settings["seed"])
            assert [text[:30] for text in group.warnings] == [text[:30] for text in alone.warnings]


@pytest.mark.slow
def test_draws_that_float32_cannot_solve_are_made_again_in_the_batch(monkeypatch):
    def lopsided(rng, n):
        return simulate(rng, n) | {"x": np.append(rng.normal(size=n - 1), 400)}

    key, calls = (solving._mended, True), []
    plain = solving._KERNELS[key].on_device
    monkeypatch.setattr(solving._KERNELS[key], "on_device", lambda *a, **k: calls.append(1) or plain(*a, **k))
    scenario = Scenario("outlier", lopsided, {"x": 0.0}, fn.LogisticRegression("b ~ x + a"))
    together, alone, left = both_ways(monkeypatch, scenario, 24, "bb", datasets=8)
    assert calls and left < 8
    np.testing.assert_allclose(together.estimate, alone.estimate, rtol=2e-3)


@pytest.mark.slow
def test_a_data_sets_result_depends_on_the_seed_and_its_number_alone(monkeypatch):
    many = tajax.study(SLOPE, 40, "tab", datasets=70, draws=100).results
    monkeypatch.setenv("TAJAX_BATCH_DATASETS", "33")
    pd.testing.assert_frame_equal(
        tajax.study(SLOPE, 40, "tab", datasets=35, draws=100).results, many[: 3 * 35], check_exact=True
    )
    monkeypatch.setenv("TAJAX_BATCH_DATASETS", "all")
    with pytest.raises(tajax.TajaxError, match="TAJAX_BATCH_DATASETS must be"):
        tajax.study(SLOPE, 40, "tab")


@pytest.mark.slow
def test_parameters_that_determine_one_another_have_no_joint_region_and_do_not_fail():
    truth = {"mean[0]": 1.0, "mean[1]": 1.5, "difference": 0.5}
    scenario = Scenario("arms", simulate, truth, fn.ByGroup(fn.Mean("y"), "a"))
    metrics = tajax.study(scenario, 40, "bb", datasets=8, draws=100).metrics
    assert list(metrics.parameter) == list(truth) and not metrics.failed.any()
