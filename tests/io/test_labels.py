"""Labels that stand for numbers, values that some rows lack, and ties that rounding must not break."""

import fractions

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.io.groups import split
from tajax.io.loading import open_source
from tests.examples import make_data, table_of

DATA = make_data()
TRUTH = np.repeat([1, 0, 1, 0], [22, 22, 3, 3])
GUESS = np.repeat([1, 0, 0, 1], [22, 22, 3, 3])  # right in 88%
slow = pytest.mark.slow


def labelled(codes, labels, order=None, ordered=False):
    return pd.Categorical(np.array(labels)[np.asarray(codes, int)], order or sorted(labels), ordered)


@pytest.fixture(params=["pandas", "polars", "arrow", "parquet", "parquet from polars"])
def passed(request, tmp_path):
    """A frame's columns, by each way in that keeps their categories."""

    def convert(columns):
        frame, path = pd.DataFrame(columns), tmp_path / "data.parquet"
        enums = {name: pl.Enum(list(x.cat.categories)) for name, x in frame.select_dtypes("category").items()}
        polars = pl.DataFrame(frame.to_dict("list"), schema_overrides=enums)
        if request.param.startswith("parquet"):
            (frame.to_parquet if request.param == "parquet" else polars.write_parquet)(path)
        return {"pandas": frame, "polars": polars, "arrow": pa.table(frame)}.get(request.param, path)

    return convert


def test_the_alphabet_does_not_choose_the_case(passed):
    words = ["legit", "fraud"]
    for functional, name in ((fn.Classification("y", "p"), "accuracy"), (fn.AUC("p", "y"), "auc")):
        with pytest.raises(TajaxError, match=r"Say which one means 1, by writing I\(y == 'fraud'\)"):
            tajax.plug_in(passed({"y": labelled(TRUTH, words), "p": GUESS}), functional)
        declared = passed({"y": labelled(TRUTH, words, words), "p": GUESS})
        assert tajax.plug_in(declared, functional)[name] == pytest.approx(0.88)
        assert functional.bind(table_of(declared, functional)).facts()["cases"] == {"y": "fraud"}


@pytest.mark.parametrize(
    ("label", "prediction", "refusal"),
    [
        (["legit", "fraud"], ["legit", "fraud"], None),
        (["ham", "spam"], ["Ham", "Spam"], None),
        (["ham", "spam"], [0, 1], None),
        (["ham", "spam"], ["no", "yes"], None),
        (["ham", "spam"], ["ham", "Spam"], "in the other order"),
        (["ham", "spam"], ["ok", "junk"], "Say which one means 1"),
        ([0, 1], ["legit", "fraud"], "Say which one means 1"),
        (["legit", "fraud"], ["no", "yes"], "Say which one means 1"),
    ],
)
def test_two_columns_mean_the_same_by_1_or_are_refused(label, prediction, refusal):
    data = {"y": labelled(TRUTH, label), "p": labelled(GUESS, prediction), "truth": TRUTH}
    direct = fn.Classification("y", "p")
    powered = fn.PredictionPowered(fn.Classification("y", "other"), {"y": "p"}, weight=1)
    for functional in (direct, powered):
        columns = data | {"other": labelled(GUESS, label)}
        if refusal is None:
            assert tajax.plug_in(columns, functional)["accuracy"] == pytest.approx(0.88)
        else:
            with pytest.raises(TajaxError, match=refusal):
                tajax.plug_in(columns, functional)


@pytest.mark.parametrize(
    ("functional", "column", "words"),
    [
        (fn.AverageTreatmentEffect("y ~ x", "a ~ x"), "a", ["placebo", "drug"]),
        (fn.SurvivalProbability("t", "d", 5), "d", ["survived", "died"]),
        (fn.CoxRegression("~ x", "t", "d"), "d", ["living", "dead"]),
        (fn.WinRatio([("t", "d")], "a"), "d", ["survived", "died"]),
    ],
)
def test_a_treatment_or_an_event_that_the_alphabet_chose_is_warned_of(functional, column, words):
    def read(words, order=None):
        return table_of(DATA | {column: labelled(DATA[column], words, order)}, functional)

    customary = ["control", "treated"] if column == "a" else ["alive", "dead"]
    for table in (read(words, words), read(customary)):
        assert np.array_equal(functional.bind(table).table.columns[column], DATA[column])
    for table in (read(words), read(customary, customary[::-1])):
        with pytest.warns(tajax.TajaxWarning, match="wrong way round.*Say which one means 1"):
            assert np.array_equal(functional.bind(table).table.columns[column], 1 - DATA[column])


@slow
def test_the_summary_names_the_case():
    data = {"y": labelled(TRUTH, ["legit", "fraud"]), "p": labelled(GUESS, ["legit", "fraud"])}
    posterior = tajax.bayesian_bootstrap(data, fn.Classification("y", "p"), draws=250)
    assert "The case, coded 1: y = legit, p = legit" in str(posterior)


def groups_of(data, by="site"):
    return [group.source for group in split(open_source(data, [by]), by, "error", None)]


SITES = {"site": list("aaaabbbb"), "t": [1, 2, 3, 4] * 2}


@pytest.mark.parametrize(
    ("rare", "usual"), [("pass", "fail"), ("no", "yes"), ("yes", "no"), ("3+", "1"), ("1", "many"), ("many", "01")]
)
@pytest.mark.parametrize("is_a_file", [False, True])
def test_a_group_may_lack_a_label_that_the_whole_has(rare, usual, is_a_file, tmp_path):
    data = pd.DataFrame(SITES | {"y": [rare] + [usual] * 7})
    if is_a_file:
        data.to_csv(data := tmp_path / "data.csv", index=False)
    for label, shares in ((rare, [0.25, 0]), (usual, [0.75, 1])):
        text = f"I(y == {label!r})"
        assert [table_of(each, fn.Mean(text)).columns[text].mean() for each in groups_of(data)] == shares
    assert [len(table_of(each, fn.Mean("t"), where=f"y != {rare!r}")) for each in groups_of(data)] == [3, 4]
    with pytest.raises(TajaxError, match="Unknown value of column 'y': 'psas'"):
        table_of(groups_of(data)[1], fn.Mean("I(y == 'psas')"))


def test_a_term_may_name_a_label_that_the_rows_at_hand_lack():
    data = SITES | {"g": list("uvuwuvuv"), "y": [0, 0, 0, 0, 1, 4, 3, 6]}
    functional = fn.LinearRegression("y ~ I(g in ['v', 'w'])")
    declared = pd.DataFrame(data).astype({"g": "category"})[4:]
    for rows, options in ((data, {"where": "site == 'b'"}), (groups_of(data)[1], {}), (declared, {})):
        assert list(tajax.plug_in(rows, functional, **options).values()) == pytest.approx([2, 3], rel=1e-6)


def test_all_groups_have_one_case():
    functional, order = fn.SurvivalProbability("t", "d", 2), ["well", "ill", "dead"]
    two = groups_of(SITES | {"d": labelled([0, 1, 0, 1, 1, 1, 1, 1], order, order)})
    assert table_of(two[1], functional).columns["d"].tolist() == [1] * 4
    known = table_of(two[0], functional).known  # as a study's pilot hands it on
    assert table_of({"t": [1, 2], "d": pd.Categorical(["ill"] * 2)}, functional, known=known).columns["d"].all()
    three = groups_of(SITES | {"d": labelled([0, 1, 0, 1, 1, 2, 1, 2], order, order)})
    with pytest.raises(TajaxError, match="Say which one means 1"):
        table_of(three[1], functional)


@pytest.mark.filterwarnings("ignore:No event is of the cause")
@pytest.mark.parametrize(
    ("event", "values"), [("e", [0, 1, 2]), ("e", ["censor", "relapse", "death"]), ("1 * e", [0, 1, 2])]
)
def test_a_group_or_a_subset_may_lack_the_cause_or_any_censoring(event, values):
    functional = fn.CumulativeIncidence("t", event, values[1], horizon=3, censored=values[0])
    data = SITES | {"e": np.array(values)[[1, 2, 1, 2, 0, 2, 0, 2]]}
    subsets = [tajax.plug_in(data, functional, where=f"site == {site!r}")["incidence"] for site in "ab"]
    groups = [tajax.plug_in(each, functional)["incidence"] for each in groups_of(data)]
    assert subsets == groups == pytest.approx([0.5, 0])


def test_a_declared_category_needs_no_row(passed):
    data = passed({"t": [1, 2, 3, 4], "e": labelled([1, 2, 1, 2], ["censor", "relapse", "death"])})
    functional = fn.CumulativeIncidence("t", "e", "relapse", horizon=3, censored="censor")
    assert tajax.plug_in(data, functional)["incidence"] == pytest.approx(0.5)
    assert table_of(data, fn.Mean(text := "I(e == 'censor')")).columns[text].tolist() == [0] * 4


def test_causes_with_no_0_are_warned_of_unless_the_censoring_is_stated():
    data = {"t": [1, 2, 3, 4], "e": [2, 1, 3, 1]}
    with pytest.warns(TajaxWarning, match="no row is censored.*censored="):
        tajax.plug_in(data, fn.CumulativeIncidence("t", "e", horizon=3))
    for censored, expected in ((2, 1 / 3), (None, 1 / 4)):
        functional = fn.CumulativeIncidence("t", "e", horizon=3, censored=censored)
        assert tajax.plug_in(data, functional)["incidence"] == pytest.approx(expected)


@slow
def test_a_group_with_no_event_has_its_beta_posterior():
    data = {"site": np.repeat(["a", "b"], 20), "y": ["pass"] * 5 + ["fail"] * 35}
    each = tajax.fit_each(data, fn.Mean("I(y == 'pass')"), {"mean": "Beta(2, 2)"}, by="site", draws=2500)
    assert each.summary()["mean"].tolist() == pytest.approx([7 / 24, 2 / 24], abs=0.006)


@slow
def test_a_group_with_no_event_of_the_cause_is_as_uncertain_as_a_share_of_none():
    events = np.tile(["censor", "death"], 60).astype(object)
    events[:6], times = "relapse", np.r_[np.full(6, 1.0), np.linspace(6, 9, 114)]
    data = {"site": np.repeat(["a", "b"], 60), "t": times, "e": events}
    functional = fn.CumulativeIncidence("t", "e", "relapse", horizon=5, censored="censor")
    each = tajax.fit_each(data, functional, {"incidence": "Beta(1, 1)"}, by="site", draws=2500)
    assert each["b"].mean()["incidence"] == pytest.approx(1 / 62, abs=0.005)


@slow
def test_a_studys_data_sets_may_lack_a_rare_label(tmp_path):
    def run(text, as_labels, out=None):
        def simulate(generator, n):
            passes = generator.random(n) < 0.002
            return {"y": np.where(passes, "pass", "fail") if as_labels else passes}

        scenario = tajax.Scenario("rare", simulate, {"mean": 0.002}, fn.Mean(text), {"mean": "Beta(1, 1)"})
        return tajax.study(scenario, 20, methods="tab", datasets=6, draws=1000, out=out).results

    expected = run("y", False)["estimate"].tolist()
    for _ in ("started", "resumed"):
        assert run("I(y == 'pass')", True, tmp_path / "study")["estimate"].tolist() == pytest.approx(expected)
    with pytest.raises(TajaxError, match="Unknown value"):
        run("I(y == 'psas')", True)


GRADES = {"arm": [0, 0, 0, 1, 1, 1], "died": [0, 0, 0, 0, 0, 1]}
RANKS = [0, 1, 2, 1, 2, 2]  # the second arm wins 5 pairs and loses 1


def test_an_ordered_factor_is_an_outcome_in_its_own_order(passed):
    order = ["low", "medium", "high"]
    data = passed(GRADES | {"grade": labelled(RANKS, order, order, ordered=True)})
    for outcome, expected in (("grade", 5), ("-grade", 1 / 5), ("where(died, 0, grade)", 3 / 4)):
        assert tajax.plug_in(data, functional := fn.WinRatio([outcome], "arm"))["win_ratio"] == pytest.approx(expected)
        assert functional.bind(table_of(data, functional)).facts()["rankings"] == {outcome: order}


def test_an_order_of_numbers_counts_too_but_only_an_ordered_factor_has_one():
    functional, order = fn.WinRatio(["grade"], "arm"), ["low", "medium", "high"]
    falling = GRADES | {"grade": labelled(RANKS, [3, 2, 1], [3, 2, 1], ordered=True)}
    assert tajax.plug_in(falling, functional)["win_ratio"] == pytest.approx(5)
    unordered = pd.DataFrame(GRADES | {"grade": labelled(RANKS, order)})
    for data in (unordered, pa.table(unordered)):
        with pytest.raises(TajaxError, match="make it an ordered Categorical"):
            tajax.plug_in(data, functional)
    both = fn.Derived({"wins": functional, "mean": fn.Mean("grade")}, {"twice": "2 * mean"})
    with pytest.raises(TajaxError, match="must hold numbers"):
        tajax.plug_in(GRADES | {"grade": labelled(RANKS, order, order, ordered=True)}, both)


@given(st.integers(0, 10**6), st.sampled_from([10, 100]), st.sampled_from([1, 50, 10_000]))
def test_outcomes_tie_just_where_they_do_in_exact_arithmetic(seed, unit, size):
    pre, gain = np.random.default_rng(seed).integers([[size], [-3]], [[size + 30], [4]], (2, 40))
    data = {"pre": pre / unit, "post": (pre + gain) / unit, "arm": np.arange(40) % 2}
    data["change"] = data["post"] - data["pre"]
    shares = list(map(fractions.Fraction, gain.tolist(), pre.tolist()))
    exact = {"post - pre": gain, "change": gain, "-change": -gain, "100 * (post - pre) / pre": shares}
    table = table_of(data, fn.WinRatio(list(exact), "arm"))
    for text, values in exact.items():
        assert np.array_equal(*(np.unique(x, return_inverse=True)[1] for x in (table.columns[text], values)))


@slow
def test_equal_changes_tie_in_a_win_ratio_a_score_and_a_time():
    data = {"pre": [5.0, 5.0, 6.1, 6.1], "post": [5.1, 5.1, 6.2, 6.2], "score": [2, 4, 1, 3], "arm": [0, 0, 1, 1]}
    assert tajax.plug_in(data, fn.WinRatio(["post - pre", "score"], "arm"))["win_ratio"] == pytest.approx(1 / 3)
    assert tajax.plug_in(data, fn.AUC("post - pre", "arm"))["auc"] == 0.5
    assert tajax.plug_in(data, fn.SurvivalProbability("post - pre", "arm", 0.1))["survival"] == 0.5


@pytest.mark.parametrize(
    "column",
    [
        pd.array([True] * 20, "boolean"),
        pd.array([None] + [True] * 20, "boolean"),
        pl.Series([None] + [True] * 20),
        ["", *["yes"] * 20],
    ],
)
def test_truth_values_of_any_type_are_a_share(column):
    assert table_of({"ok": column}, fn.Mean("ok"), missing="drop").ranges == {"ok": (0, 1)}
