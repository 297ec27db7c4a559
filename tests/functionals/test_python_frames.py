"""What a Python function sees: its rows under counts, its index, and its columns from each kind of data."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import cohen_kappa_score

import tajax
from tajax import TajaxError
from tajax import functionals as fn
from tajax.engine import python_calls

CELLS = pd.DataFrame({"x": [1.0, 1, 0, 0], "y": [1, 0, 1, 0], "n": [80, 20, 40, 60]})
ROWS = pd.DataFrame(
    {"id": np.arange(120), "x": np.random.default_rng(0).normal(10, 2, 120), "arm": np.resize([0, 1, 1], 120)}
).assign(x=lambda frame: frame.x + 5 * frame.arm)
TREATED = ROWS.x[ROWS.arm == 1].mean()
FEW = {"draws": 25}


def written_out(cells):
    return cells.loc[cells.index.repeat(cells.n)].reset_index(drop=True)


def penalised(frame, weights):
    return LogisticRegression().fit(frame[["x"]].to_numpy(), frame.y, sample_weight=weights).coef_[0, 0]


def ridge(frame, weights):
    return weights @ (frame.x * frame.y) / (weights @ frame.x**2 + 50)


def by_length(frame, weights):
    return (frame.x * weights).sum() / len(frame)


def both(frame, weights):
    return ridge(frame, weights) * by_length(frame, weights)


def by_series(frame, weights):
    return (frame.x * pd.Series(weights)).sum() / weights.sum()


def estimate(data, function, **options):
    return tajax.plug_in(data, fn.PythonEstimator(function), **options)["estimate"]


@pytest.mark.parametrize("times", [1, 150])
@pytest.mark.parametrize("function", [penalised, ridge, by_length, both])
def test_counts_give_what_the_rows_written_out_do(function, times):
    cells = CELLS.assign(n=CELLS.n * times)
    rows = written_out(cells)
    assert estimate(cells, function, counts="n") == pytest.approx(function(rows, np.ones(len(rows))), rel=1e-7)


@pytest.mark.parametrize("counts", [[80, 20, 40, 60], [50, 50, 50, 50]])
@pytest.mark.parametrize("design", [tajax.Design("g"), tajax.Design("g", weights="w"), tajax.Design(weights="w")])
def test_counts_do_so_under_a_design(design, counts):
    cells = CELLS.assign(n=counts, g=range(4), w=[1, 2, 3, 4])
    expected = estimate(written_out(cells), both, design=design)
    assert estimate(cells, both, counts="n", design=design) == pytest.approx(expected)


def test_huge_counts_are_not_written_out():
    cells = CELLS.assign(n=[30, 20, 4 * 10**9, 6 * 10**9])
    assert estimate(cells, ridge, counts="n") == pytest.approx(30 / (50 + 50))
    assert estimate(cells, by_length, counts="n") == pytest.approx(50 / cells.n.sum(), rel=1e-9, abs=0)
    with pytest.raises(TajaxError, match=r"too many.*weights.sum\(\)"):
        estimate(cells, both, counts="n")


@pytest.mark.slow
@pytest.mark.parametrize("times", [1, 10**6])
def test_the_draws_under_counts_are_those_of_the_cells_shares(times):
    cells = CELLS.assign(n=CELLS.n * times)
    parts = {"ours": fn.PythonEstimator(ridge), "xy": fn.Mean("x * y"), "xx": fn.Mean("x")}
    pair = fn.Derived(parts, {"first": "ours", "second": f"xy / (xx + {50 / cells.n.sum():.20f})"})
    draws = tajax.bayesian_bootstrap(cells, pair, counts="n", **FEW).draws
    np.testing.assert_allclose(draws["first"], draws["second"], atol=0.01 * draws["second"].std())


def test_columns_from_outside_the_frame_serve_under_counts_with_a_warning_if_the_scale_matters():
    x = CELLS.x.to_numpy()
    assert estimate(CELLS, lambda frame, weights: np.average(x, weights=weights), counts="n") == pytest.approx(0.5)
    with pytest.warns(tajax.TajaxWarning, match="add up to 4, and not to the 200 observations"):
        assert estimate(CELLS, lambda frame, weights: weights @ x / len(weights), counts="n") == pytest.approx(0.5)


@pytest.mark.slow
def test_many_equal_rows_are_merged_if_the_function_cannot_tell():
    rows, lengths = written_out(CELLS.assign(n=CELLS.n * 60)).reset_index(), []

    def kappa(frame, weights):
        lengths.append(len(frame))
        return cohen_kappa_score(frame.x, frame.y, sample_weight=weights)

    parts = {"ours": fn.PythonEstimator(kappa), "x": fn.Mean("x"), "y": fn.Mean("y"), "xy": fn.Mean("x * y")}
    pair = fn.Derived(parts, {"first": "ours", "second": "2 * (xy - x * y) / (x + y - 2 * x * y)"})
    draws = tajax.bayesian_bootstrap(rows, pair, **FEW).draws
    np.testing.assert_allclose(draws["first"], draws["second"], atol=1e-5)
    assert set(lengths[-100:]) == {4}
    for function in (both, lambda frame, weights: np.average(frame["index"], weights=weights)):
        assert estimate(rows, function) == pytest.approx(function(rows, np.ones(len(rows))))


@pytest.mark.parametrize("index", [range(120), range(500, 380, -1), [7] * 120, [f"p{j}" for j in range(120)]])
def test_a_series_of_the_weights_lines_up_with_the_rows(index):
    rows, functional = ROWS.set_axis(index), fn.PythonEstimator(by_series)
    assert estimate(rows, by_series, where="arm == 1") == pytest.approx(TREATED)
    assert estimate(rows.assign(x=rows.x.where(rows.arm == 1)), by_series, missing="drop") == pytest.approx(TREATED)
    expected = tajax.plug_in(rows, fn.ByGroup(fn.Mean("x"), "arm")).values()
    assert list(tajax.plug_in(rows, fn.ByGroup(functional, "arm")).values()) == pytest.approx(list(expected))


def test_a_function_that_reads_the_index_keeps_it():
    def from_outside(frame, weights):
        return np.average(ROWS.x.loc[frame.index], weights=weights)

    def by_level(frame, weights):
        return np.average(frame.index.get_level_values("x"), weights=weights)

    def of_largest_group(frame, weights):
        totals = frame.assign(x=frame.x * weights, w=weights).groupby(level=0).sum()
        return totals.x.max() / totals.w.max()

    assert estimate(ROWS.set_axis(ROWS.arm.to_numpy()), of_largest_group) == pytest.approx(TREATED)
    assert estimate(ROWS, from_outside, where="arm == 1") == pytest.approx(TREATED)
    assert estimate(ROWS.set_index("x"), by_level, where="arm == 1") == pytest.approx(TREATED)


def test_a_function_that_reads_the_index_and_the_order_of_the_rows_keeps_the_index():
    def in_float32(frame, weights):
        return np.cumsum(np.float32(weights * ROWS.x.loc[frame.index].to_numpy()))[-1] / weights.sum()

    def first_half(frame, weights):
        return np.average(ROWS.x.loc[frame.index][:30], weights=weights[:30])

    assert estimate(ROWS, in_float32, where="arm == 1") == pytest.approx(TREATED, rel=1e-5)
    with pytest.warns(tajax.TajaxWarning, match="depends on the frame's index"):
        assert estimate(ROWS, first_half, where="arm == 1") == pytest.approx(ROWS.x[ROWS.arm == 1][:30].mean())


def test_columns_of_other_types_with_the_same_values_are_not_swapped():
    rows = ROWS.assign(flag=ROWS.arm == 1, grade=np.arange(120) % 3, dose=np.arange(120) % 5 / 2)
    assert not tajax.fit(rows, fn.PythonEstimator(by_length), draws=100).warnings


UNORDERED = {
    "lazy": pl.from_pandas(ROWS).lazy().group_by("id").agg(pl.col("x").mean(), pl.col("arm").first()),
    "shuffled": {"x": ROWS.x, "arm": ROWS.arm.sample(frac=1, random_state=0)},
    "both shuffled": {"arm": ROWS.arm[::-1], "x": ROWS.x.sample(frac=1, random_state=0)},
}


@pytest.mark.parametrize("data", UNORDERED.values(), ids=UNORDERED)
def test_rows_that_come_in_no_fixed_order_keep_their_groups(data):
    assert estimate(data, by_length, where="arm == 1") == pytest.approx(TREATED)
    weighted = np.average(ROWS.x, weights=ROWS.arm + 1)
    assert estimate(data, by_length, design=tajax.Design(weights="arm + 1")) == pytest.approx(weighted)


@pytest.mark.slow
@pytest.mark.parametrize("data", UNORDERED.values(), ids=UNORDERED)
def test_fit_each_keeps_their_groups_too(data):
    for functional in (fn.PythonEstimator(by_length), fn.Mean("x")):
        (draws,) = tajax.fit_each(data, functional, by="arm", draws=100)[1].draws.values()
        assert draws.mean() == pytest.approx(TREATED, abs=4 * draws.std() / 20)


@pytest.mark.parametrize("kind", ["csv", "parquet", "dta", "xlsx"])
def test_a_files_labels_and_dates_arrive_as_they_do_from_a_frame(kind, tmp_path):
    frame = pd.DataFrame(
        {
            "answer": ["yes", "no", "no", "no"],
            "code": ["02134", "10001", "10001", "94110"],
            "day": pd.to_datetime(["2024-03-01", "2023-01-05", None, "2023-07-09"]),
            "grade": pd.Categorical(["high", "low", "low", "low"], ["low", "high"]),
            "flag": [True, False, False, False],
            "dose": [0.5, 1, 2, 999],
        }
    )
    path = tmp_path / f"data.{kind}"
    write = {"csv": frame.to_csv, "parquet": frame.to_parquet, "dta": frame.to_stata, "xlsx": frame.to_excel}[kind]
    write(path, **{"write_index" if kind == "dta" else "index": False})

    def shares(frame, weights):
        marks = [frame.answer == "yes", frame.code == "02134", frame.day >= "2024-01-01", frame.grade == "high"]
        return [np.average(each, weights=weights) for each in (*marks, frame.flag, frame.dose.isna())]

    functional = fn.PythonEstimator(shares, may_be_missing=["day", "dose"])
    assert list(tajax.plug_in(path, functional).values()) == [0.25] * 5 + [0]
    assert list(tajax.plug_in(tajax.DataFile(path, missing_values=["999"]), functional).values()) == [0.25] * 6


def test_a_text_files_far_dates_and_time_zones_are_read(tmp_path):
    (path := tmp_path / "data.csv").write_text(
        "x,until,at\n1,9999-12-31,2024-01-02T10:00+02:00\n2,1500-01-01,2024/1/3\n"
    )
    assert estimate(path, lambda frame, weights: weights @ frame.until.dt.year) == 9999 + 1500
    assert estimate(path, lambda frame, weights: weights @ frame["at"].dt.hour) == 8


def test_an_arrow_column_that_holds_nan_is_no_change():
    values = np.resize([np.nan, 1], 120)
    cells = {"z": pa.array(values), "lists": pa.array([[each] for each in values])}
    rows = ROWS.assign(**{name: pd.arrays.ArrowExtensionArray(each) for name, each in cells.items()})
    assert estimate(rows, by_length, where="arm == 1") == pytest.approx(TREATED)

    def changes_it(frame, weights):
        frame["z"] = frame["z"] + 1
        return by_length(frame, weights)

    with pytest.raises(TajaxError, match="changes its frame"):
        estimate(rows, changes_it)


def test_all_draws_get_one_copy_of_the_frame_and_a_late_change_is_still_caught(monkeypatch):
    seen = []

    def late(frame, weights):
        seen.append(frame)
        if len(seen) == 90:
            frame.loc[0, "x"] = 0
        return by_length(frame, weights)

    monkeypatch.setattr(python_calls, "_CHECKING", 1e-9)  # as for a frame that takes very long to check
    with pytest.raises(TajaxError, match="changes its frame"):
        tajax.bayesian_bootstrap(ROWS, fn.PythonEstimator(late), **FEW)
    assert len(set(map(id, seen[-100:]))) == 1
