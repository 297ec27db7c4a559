"""What makes a column a factor, which labels it has, and in what order."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tajax
from tajax import DataFile, Design, TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.data.labels import level_labels
from tajax.data.table import Needs
from tajax.formula.formula import parse_formula
from tajax.io.loading import Selection, load_table, open_source

EITHER, FACTOR = Needs(either=("g",)), Needs(factors=("g",))


def load(data, needs=EITHER, **options):
    return load_table(open_source(data, needs.columns), needs, Selection(**options))


def saved(frame, path):
    """In several row groups, each with a dictionary of its own."""
    if isinstance(frame, pl.DataFrame):
        frame.write_parquet(path, row_group_size=2)
    else:
        pq.write_table(frame if isinstance(frame, pa.Table) else pa.Table.from_pandas(frame), path, row_group_size=2)
    return path


@pytest.mark.parametrize("step", [1, -1])
def test_the_first_row_does_not_choose_the_event(step, tmp_path):
    frame = pd.DataFrame({"arm": ["drug", "placebo"] * 20, "y": [1, 0, 1, 0, 1, 0, 0, 1] * 5})[::step]
    options = pyarrow.csv.ConvertOptions(auto_dict_encode=True)
    table = pyarrow.csv.read_csv(io.BytesIO(frame.to_csv(index=False).encode()), convert_options=options)
    backed = table.to_pandas(types_mapper=pd.ArrowDtype)
    for data in (table, backed, saved(table, tmp_path / "a"), saved(backed, tmp_path / "b")):
        with pytest.raises(TajaxError, match="Say which one means 1"):
            tajax.plug_in(data, fn.LogisticRegression("arm ~ y"))


@given(st.permutations("aazzmm"), st.permutations("azm"))
def test_a_dictionary_has_an_order_only_if_something_says_so(tmp_path_factory, labels, order):
    path, codes = tmp_path_factory.mktemp("order") / "data", pa.array(map(order.index, labels), pa.int32())
    plain, flagged = (pa.table({"g": pa.DictionaryArray.from_arrays(codes, order, ordered=x)}) for x in (False, True))
    from_r = plain.replace_schema_metadata({"r": "A\n3\n"})
    enum, categorical = (
        pl.DataFrame({"g": pl.Series(labels, dtype=kind)}) for kind in (pl.Enum(order), pl.Categorical)
    )
    declared = [flagged, from_r, enum, enum.to_arrow(), pa.table(pd.DataFrame({"g": pd.Categorical(labels, order)}))]
    for levels, frames in ((order, declared), ("amz", [plain, categorical, categorical.to_arrow()])):
        for frame in frames:
            for table in (load(frame), load(saved(frame, path))):
                assert table.levels["g"] == tuple(levels)
                assert [levels[int(code)] for code in table.columns["g"]] == labels


@pytest.mark.parametrize(
    "values", [[1, 2, 10], np.float32([0.1, 2, 10]), [False, True], pd.to_datetime([0, 1], unit="D")]
)
@pytest.mark.parametrize("is_index", [False, True])
def test_a_factor_of_numbers_is_one_in_parquet_too(values, is_index, tmp_path):
    frame = pd.DataFrame({"g": pd.Categorical.from_codes([-1, *range(len(values))][::-1], values), "y": 1})
    frame = frame.set_index("g") if is_index else frame
    expected, found = (load(data, missing="drop") for data in (frame, saved(frame, tmp_path / "data")))
    assert len(found.levels["g"]) == len(values)
    assert (found.levels, found.columns["g"].tolist()) == (expected.levels, expected.columns["g"].tolist())


@pytest.mark.parametrize("label", ["NA", "null", ".", "N/A"])
def test_a_declared_label_is_a_label(label, tmp_path):
    cells = ["EU", label] * 2
    frames = [pd.DataFrame({"g": pd.Categorical(cells)}), pa.table({"g": pa.array(cells).dictionary_encode()})]
    frames += [pl.DataFrame({"g": pl.Series(cells, dtype=kind)}) for kind in (pl.Enum(cells[:2]), pl.Categorical)]
    for data in [*frames, *(saved(frame, tmp_path / str(index)) for index, frame in enumerate(frames))]:
        assert set(load(data).levels["g"]) == {"EU", label}
        assert load(data, Needs((text := f"I(g == '{label}')",))).columns[text].tolist() == [0, 1, 0, 1]
    frame = frames[0].assign(y=range(4))
    assert load(frame, Needs(("y",)), design=Design(strata="g")).design["strata"] == 2
    assert len(load(frame, Needs(binary=("g",)))) == 4
    assert load(DataFile(tmp_path / "0", missing_values=[label]), missing="drop").levels == {"g": ("EU",)}


def test_a_word_for_missing_among_numbers_or_plain_text_is_no_label():
    for needs in (Needs(("g",)), Needs(binary=("g",))):
        assert load({"g": pd.Categorical(["1", "NA", "0"])}, needs, missing="drop").columns["g"].tolist() == [1, 0]
    with pytest.raises(TajaxError, match="If 'NA' is a label of 'g'"):
        load({"g": ["EU", "NA"]})


@pytest.mark.parametrize("first", [10**15 + 1, 2**53, 2**63 - 3])
def test_long_identifiers_stay_apart(first, tmp_path):
    ids = [first + 1, first + 2, first, None]
    frame = pd.DataFrame({"g": pd.array(ids, "Int64"), "y": range(4)})
    frame.to_csv(tmp_path / "data.csv", index=False)
    polars, arrow = pl.DataFrame({"g": ids, "y": range(4)}), pa.table({"g": ids, "y": range(4)})
    model = parse_formula("y ~ 0 + C(g)")
    for data in (frame, polars, arrow, arrow.to_pydict(), saved(polars, tmp_path / "data"), tmp_path / "data.csv"):
        names = model.model_matrix(load(data, model.needs, missing="drop")).names
        assert names == tuple(f"C(g)[{x}]" for x in sorted(ids[:3]))
    for data in (frame[:3], polars[:3], arrow[:3], {"g": np.array(ids[:3]), "y": range(3)}):
        assert len(np.unique(load(data, FACTOR).columns["g"])) == 3
        assert load(data, Needs(("y",)), design=Design(clusters="g")).design["clusters"] == 3


@pytest.mark.parametrize("cells", [[1, "1", 2.0], [1, "1", 1.0, "b"], ["é", "e\u0301", " é", "ø"]])
def test_one_label_in_several_forms_is_one_level(cells):
    assert np.unique(load({"g": cells}, FACTOR).columns["g"], return_counts=True)[1].tolist() == [len(cells) - 1, 1]


def test_codes_that_are_one_number_are_not_merged_in_silence():
    with pytest.warns(TajaxWarning, match="'1.1' and '1.10'"):
        load({"g": ["1.1", "1.10", "2"]}, FACTOR)
    assert load({"g": pd.Categorical(["1.1", "1.10", "2"])}).levels["g"] == ("1.1", "1.10", "2")


@given(st.floats(-1e18, 1e18), st.integers(1, 300))
def test_two_levels_get_two_names_or_are_refused(value, steps):
    values = [value, value + steps * abs(np.spacing(value))]
    try:
        labels = level_labels("g", values)
    except TajaxError:
        assert values[0] == pytest.approx(values[1], rel=1e-14, abs=0)
    else:
        assert len(set(labels)) == 2
        assert list(map(float, labels)) == pytest.approx(values, rel=1e-14, abs=0)


ALIKE = {"g": [0.1] * 4 + [0.3] * 4 + [0.1 + 0.2] * 2, "y": [0, 1] * 5}


@pytest.mark.parametrize(
    ("functional", "rows"),
    [
        (fn.ByGroup(fn.Mean("y"), "g"), slice(None)),
        (fn.LinearRegression("y ~ C(g)"), slice(None)),
        (fn.MarginalEffect("y ~ C(g)", "g"), slice(None)),
        (fn.MeanDifference("y", "g"), slice(4, None)),
        (fn.MeanRatio("y", "g"), slice(4, None)),
        (fn.Quantile("y", [0.3, 0.1 + 0.2]), slice(None)),
    ],
)
def test_levels_that_print_alike_are_refused(functional, rows):
    with pytest.raises(TajaxError, match="0.3 and 0.30000000000000004, which would both be named 0.3"):
        tajax.plug_in(pd.DataFrame(ALIKE)[rows], functional)


def test_periods_in_parquet_are_labels_and_not_their_ordinals(tmp_path):
    frame = pd.DataFrame({"g": pd.period_range("2020-01", periods=2, freq="M")})
    assert load(saved(frame, tmp_path / "data")).levels == load(frame).levels == {"g": ("2020-01", "2020-02")}


@pytest.mark.parametrize("role", ["clusters", "strata"])
@pytest.mark.parametrize("labels", [["North", "north"], ["7", "7.0"], ["7", "007"]])
def test_a_design_does_not_split_a_label_in_silence(role, labels):
    with pytest.warns(TajaxWarning, match="count as different"):
        load({"y": range(4), "g": labels * 2}, Needs(("y",)), design=Design(**{role: "g"}))
