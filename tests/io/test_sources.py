"""One table gives one result, however it was saved or passed."""

import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tajax import DataFile, TajaxError
from tajax.data.table import Needs
from tajax.io.loading import Selection, load_table, open_source

ORIGIN = datetime.date(1960, 1, 1)


def load(data, needs, **options):
    return load_table(open_source(data, needs.columns), needs, Selection(**options))


def contents(data, needs, **options):
    table = load(data, needs, **options)
    return {name: values.tolist() for name, values in table.columns.items()}, table.levels


def files(frame, folder, stata_dates=None):
    frame.to_csv(folder / "comma.csv", index=False)
    frame.to_excel(folder / "book.xlsx", index=False)
    frame.to_parquet(folder / "pandas.parquet")
    pl.from_pandas(frame).write_parquet(folder / "polars.parquet")
    if stata_dates is not None:
        frame.to_stata(folder / "stata.dta", convert_dates=stata_dates, version=118)
    return {path.name: path for path in folder.iterdir()}


def frames(frame):
    arrow = pa.Table.from_pandas(frame)
    return {
        "pandas": frame,
        "nullable": frame.convert_dtypes(),
        "arrow-backed": arrow.to_pandas(types_mapper=pd.ArrowDtype),
        "arrow": arrow,
        "polars": pl.from_pandas(frame),
        "series": dict(frame.items()),
        "arrays": {name: values.to_numpy() for name, values in frame.items()},
        "lists": arrow.to_pydict(),
    }


ROW = st.tuples(
    st.none() | st.just(-99.9) | st.integers(-9999, 99999).map(lambda cents: cents / 100),
    st.none() | st.booleans(),
    st.none() | st.sampled_from(["z", "a", "é", "two words", "a, b", "seen\nat 5, fine", "NA"]),
    st.none() | st.dates(datetime.date(1950, 1, 1), datetime.date(2100, 1, 1)),
)


@given(st.lists(ROW, max_size=8), st.sampled_from(["float32", "float64"]))
def test_round_trips(tmp_path_factory, rows, precision):
    rows = [(0.1, True, "m", ORIGIN), *rows]
    frame = pd.DataFrame(rows, columns=["y", "a", "g", "day"]).assign(id=range(len(rows)))
    frame = frame.astype({"y": precision, "a": "boolean", "day": "datetime64[ns]"})
    needs = Needs(("y",), either=("g", "day"), binary=("a",))
    saved = files(frame, tmp_path_factory.mktemp("table"), {"day": "td"})
    # A workbook holds float64 alone, so its writer gives a float32 all the digits of one.
    frame.assign(y=[row[0] for row in rows]).to_excel(saved["book.xlsx"], index=False)
    coded = {kind: DataFile(path, missing_values=["-99.9", "NA"]) for kind, path in saved.items()}
    for sources, codes in ((saved | frames(frame), ()), (coded, (-99.9,))):
        y, a, g, day = zip(*(row for row in rows if {None, "NA"}.isdisjoint(row) and row[0] not in codes), strict=True)
        levels = tuple(sorted(set(g)))
        expected = {"y": y, "a": a, "g": [levels.index(label) for label in g], "day": [(d - ORIGIN).days for d in day]}
        for kind, data in sources.items():
            if kind == "lists" and precision == "float32":
                continue  # Python's floats are widened already
            table = load(data, needs, missing="drop")
            assert (table.levels, table.dropped) == ({"g": levels}, len(rows) - len(y)), kind
            for name, values in expected.items():
                assert table.columns[name].tolist() == list(values), (kind, name)


@pytest.mark.parametrize("others", [[0.1, 0.2], np.random.default_rng(0).normal(size=30)])
def test_a_code_is_found_among_float32_values(others, tmp_path):
    frame = pd.DataFrame({"y": np.float32([*others, -99.9])})
    frame.to_stata(tmp_path / "data.dta")
    frame.to_parquet(tmp_path / "data.parquet")
    for path in tmp_path.iterdir():
        for code in ("-99.9", "-99,90", -99.9):
            table = load(DataFile(path, missing_values=[code]), Needs(("y",)), missing="drop")
            np.testing.assert_array_equal(np.float32(table.columns["y"]), np.float32(others))


def test_a_word_for_missing_does_not_take_a_number_with_it(tmp_path):
    (path := tmp_path / "data.csv").write_text("y\n0\nno\n1\n")
    assert contents(DataFile(path, missing_values=["no"]), Needs(("y",)), missing="drop")[0] == {"y": [0, 1]}


@given(st.permutations("azm"), st.permutations("azmq"), st.booleans())
def test_a_declared_order_is_kept_and_no_other(tmp_path_factory, labels, order, is_ordered):
    folder, labels = tmp_path_factory.mktemp("levels"), [*labels, None]
    declared = pd.DataFrame({"g": pd.Categorical(labels, order, is_ordered)})
    enum, plain = (pl.DataFrame({"g": pl.Series(labels, dtype=kind)}) for kind in (pl.Enum(order), pl.Categorical))
    declared.to_parquet(folder / "declared")
    enum.write_parquet(folder / "enum")
    plain.write_parquet(folder / "plain")
    plain.write_parquet(folder / "plain by arrow", use_pyarrow=True)
    used = tuple(label for label in order if label != "q")
    for levels, sources, names in (
        (used, [declared, {"g": declared.g.array}, pa.table(declared), enum], ["declared", "enum"]),
        (tuple("amz"), [plain, plain.to_arrow(), {"g": labels}], ["plain", "plain by arrow"]),
    ):
        paths = [folder / name for name in names]
        # As a column of pandas, a dictionary has lost the metadata, so only its own flag is left to declare an order.
        backed = [pd.read_parquet(path, dtype_backend="pyarrow") for path in paths]
        backed = [frame for frame in backed if frame.g.dtype.pyarrow_dtype.ordered or levels != used]
        for data in [*sources, *paths, *backed]:
            expected = ({"g": [levels.index(label) for label in labels[:3]]}, {"g": levels})
            assert contents(data, Needs(either=("g",)), missing="drop") == expected


@pytest.mark.parametrize(
    ("moments", "days"),
    [
        ([datetime.date(1960, 1, 3), datetime.date(1959, 12, 31)], [2, -1]),
        ([datetime.datetime(1960, 1, 2, 6), datetime.datetime(1960, 1, 1, 18)], [1.25, 0.75]),
    ],
)
def test_dates_are_days_unless_they_are_asked_for_as_a_factor(moments, days, tmp_path):
    frame = pd.DataFrame({"t": moments})
    for kind, data in (files(frame, tmp_path) | frames(frame)).items():
        assert contents(data, Needs(either=("t",))) == contents(data, Needs(("t",))) == ({"t": days}, {}), kind
        assert contents(data, Needs(factors=("t",))) == ({"t": [1, 0]}, {"t": tuple(map(str, moments[::-1]))}), kind


def test_a_moment_with_a_zone_is_taken_in_utc(tmp_path):
    frame = pd.DataFrame({"t": pd.to_datetime(["1960-01-02 08:00+02:00"])})
    frame.to_csv(tmp_path / "data.csv")
    for data in (frame, tmp_path / "data.csv", {"t": ["1960-01-02T06:00Z"]}, {"t": ["1960/1/2 06:00"]}):
        assert contents(data, Needs(either=("t",)))[0] == {"t": [1.25]}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([datetime.time(9, 30), datetime.time(10)], "times of day or durations"),
        (pd.to_timedelta([1, 30], "h"), "times of day or durations"),
        (["01/02/2024", "13/02/2024"], "year first"),
        (["1.2.2024", "02jan2020", "Jan 5, 2020"], "year first"),
        (["2024-01-31", "2024-02-01", "unknown"], "must hold dates, but has 'unknown'"),
    ],
)
def test_times_without_one_meaning_are_refused_unless_they_are_a_factor(values, message, tmp_path):
    frame = pd.DataFrame({"t": values, "y": 1})
    sources = files(frame, tmp_path) | frames(frame)
    if frame.t.dtype.kind == "m":
        del sources["book.xlsx"]  # pandas writes durations there as plain numbers
    for data in sources.values():
        with pytest.raises(TajaxError, match=message):
            load(data, Needs(either=("t",)))
        assert len(load(data, Needs(factors=("t",))).levels["t"]) == len(values)
        assert contents(data, Needs(("y",)))[0] == {"y": [1] * len(values)}


def test_stata_dates_are_their_numbers(tmp_path):
    path, moments = tmp_path / "data.dta", pd.to_datetime(["1961-02-01", "2001-01-01"])
    pd.DataFrame({"year": moments, "month": moments, "zero": np.int16([0, 1])}).to_stata(
        path, convert_dates={"year": "ty", "month": "tm"}, write_index=False
    )
    path.write_bytes(path.read_bytes().replace(b"%8.0g", b"%ty\0\0"))  # no calendar has the year 0
    assert contents(path, Needs(either=("year", "month")))[0] == {"year": [1961, 2001], "month": [13, 492]}
    assert contents(path, Needs(("zero",)))[0] == {"zero": [0, 1]}


def test_a_labelled_stata_column_is_its_numbers_unless_compared_with_a_label(tmp_path):
    path = tmp_path / "data.dta"
    pd.DataFrame({"arm": [2, 1, -9]}).to_stata(path, value_labels={"arm": {1: "placebo", 2: "drug", -9: "refused"}})
    needs = Needs(("I(arm == 'drug')",), either=("arm",))
    found = contents(DataFile(path, missing_values=["-9"]), needs, missing="drop")
    assert found == ({"I(arm == 'drug')": [1, 0], "arm": [2, 1]}, {})


def test_an_unused_date_beyond_the_calendar_does_not_matter(tmp_path):
    pl.DataFrame({"y": [1], "day": pl.Series([2**30]).cast(pl.Date)}).write_parquet(path := tmp_path / "data.parquet")
    assert contents(path, Needs(("y",)))[0] == {"y": [1]}


@pytest.mark.parametrize("index", [["x"], ["x", "g"], ["x", "y"]])
@pytest.mark.parametrize("x", [range(3), [5, 3, 4]])
def test_a_named_index_is_read_by_its_name(index, x, tmp_path):
    frame = pd.DataFrame({"y": [1, 2, 4], "g": pd.Categorical(list("zaz"), list("za"))}, pd.Index(x, name="x"))
    frame = frame.set_index(index[1:], append=True) if index[1:] else frame
    frame.to_parquet(path := tmp_path / "data.parquet")
    for data in (frame, path, *([] if index[1:] else [pd.read_parquet(path, dtype_backend="pyarrow")])):
        assert contents(data, Needs(("x", "y")))[0] == {"x": list(x), "y": [1, 2, 4]}
        assert contents(data, Needs(("x",)))[0] == {"x": list(x)}
        assert open_source(data, ["y"]).names == list(frame.columns)  # which `y ~ .` takes
        assert "x" in open_source(data, []).names


T, D = pd.Series([1, 2, 3]), pd.Series([6, 5, 4])


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"t": T, "d": D.sort_values()}, {"t": [1, 2, 3], "d": [6, 5, 4]}),
        ({"t": T[1:], "d": D[:2]}, {"t": [2], "d": [5]}),
        ({"t": T.set_axis([7, 7, 0]), "d": D.set_axis([7, 7, 0])}, {"t": [1, 2, 3], "d": [6, 5, 4]}),
        ({"t": T, "d": D.sort_values(), "x": [7, 8, 9]}, {"t": [1, 2, 3], "d": [6, 5, 4], "x": [7, 8, 9]}),
        ({"d": D.sort_values(), "x": [7, 8, 9]}, {"d": [4, 5, 6], "x": [7, 8, 9]}),
    ],
)
def test_series_are_matched_by_index(data, expected):
    assert contents(data, Needs(tuple(data)), missing="drop")[0] == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"t": T, "d": D.set_axis([3, 4, 5])}, "empty or NaN.*different indexes"),
        ({"t": T.set_axis([0, 0, 1]), "d": D.set_axis([0, 1, 0])}, "repeated labels"),
        ({"t": T[::-1], "d": D[[1, 0, 2]], "x": [7, 8, 9]}, "'x' has none"),
    ],
)
def test_series_that_cannot_be_matched_are_refused(data, message):
    with pytest.raises(TajaxError, match=message):
        load(data, Needs(tuple(data)))


@pytest.mark.parametrize("kind", [list, tuple, np.array, jnp.array, pd.Series, pd.Index, pl.Series, pa.array])
def test_a_column_by_itself_takes_the_name_that_is_asked_for(kind):
    values = kind([1, 4])
    assert contents(values, Needs(("body weight",)))[0] == {"body weight": [1, 4]}
    assert contents(values, Needs(("y", "sqrt(y)")))[0] == {"y": [1, 4], "sqrt(y)": [1, 2]}
    with pytest.raises(TajaxError, match="one column of values, but the analysis reads 't', 'd'"):
        load(values, Needs(("t", "d")))


def test_a_series_named_as_an_expression_is_not_computed_again():
    assert contents(pd.Series([4], name="sqrt(y)"), Needs(("sqrt(y)",)))[0] == {"sqrt(y)": [4]}
