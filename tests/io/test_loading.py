import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tajax import DataFile, TajaxError, TajaxWarning, limits
from tajax.data.table import Needs, Table
from tajax.data.ties import collapse_ties
from tajax.io.loading import Selection, load_table, open_source

NEEDS = Needs(numbers=("größe", "a"), either=("g",))
CLEAN = "größe,a,g\n1.5,1,é\n-2250.25,0,x\n30,1,é\n"
EXPECTED = {"größe": [1.5, -2250.25, 30], "a": [1, 0, 1], "g": [1, 0, 1]}


def load(data, needs=NEEDS, **options):
    return load_table(open_source(data, needs.columns), needs, Selection(**options))


def contents(table):
    return {name: values.tolist() for name, values in table.columns.items()}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


FORMS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ";\t| "},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")},
    "one row in a code page": CLEAN.encode().replace("é".encode(), "é".encode("cp1252"), 1),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": 'größe,a,g\n"1,5",1,é\n"-2.250,25",0,x\n30,1,é\n',
    "thousands": CLEAN.replace("-2250.25", '"\u22122,250.25"'),
    "title": "Our study, 2020\n\n" + CLEAN,
    "padded title": "Our study,,\n" + CLEAN,
    "padded cells": CLEAN.replace(",", " ,\xa0 "),
    "decomposed accents": CLEAN.replace("ö", "o\u0308").replace("é", "e\u0301", 1),
    "yes and no": CLEAN.replace(",1,", ",Yes,").replace(",0,", ",no,"),
    "true and false": CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",FALSE,"),
    "row names": '"",größe,a,g\n1,1.5,1,é\n2,-2250.25,0,x\n3,30,1,é',
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(form, saved):
    table = load(saved(FORMS[form]))
    assert contents(table) == EXPECTED
    assert table.levels == {"g": ("x", "é")}


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "dta"])
def test_binary_files(kind, tmp_path):
    frame, path = pd.DataFrame({"y": [1.5, np.nan, 3], "g": ["b", "a", "a"]}), tmp_path / f"data.{kind}"
    {
        "xlsx": lambda: frame.to_excel(path, startrow=2),
        "parquet": lambda: frame.to_parquet(path),
        "dta": lambda: frame.to_stata(path),
    }[kind]()
    table = load(path, Needs(("y",), either=("g",)), missing="drop")
    assert (contents(table), table.dropped) == ({"y": [1.5, 3], "g": [1, 0]}, 1)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(TajaxError, match="Save it again"):
        load(path)


def test_an_error_cell_in_a_workbook_is_a_missing_value(tmp_path):
    pd.DataFrame({"y": [1.5, "#DIV/0!", 3], "x": 1}).to_excel(path := tmp_path / "book.xlsx", index=False)
    with pytest.raises(TajaxError, match="'y' is empty or NaN in sheet row 3"):
        load(path, Needs(("y",)))


def test_a_choice_of_sheets_is_not_guessed(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for name, frame in {"notes": {"note": ["a"]}, "old": {"y": [1]}, "new": {"y": [2]}}.items():
            pd.DataFrame(frame).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(TajaxError, match="'old', 'new'. Set sheet"):
        load(path, Needs(("y",)))
    assert contents(load(DataFile(path, sheet="new"), Needs(("y",)))) == {"y": [2]}


@pytest.mark.parametrize("spelling", ["", "NA", "N/A", "n/a", ".", "NaN", "#N/A"])
def test_missing_values(spelling, saved):
    path = saved(CLEAN + f"{spelling},1,x\n")
    with pytest.raises(TajaxError, match="'größe' is empty or NaN in line 5"):
        load(path)
    table = load(path, missing="drop")
    assert (contents(table), table.dropped) == (EXPECTED, 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("größe,a,g\n", "no rows"),
        (CLEAN.replace("größe", "grösse"), "Unknown column 'größe'. Did you mean 'grösse'"),
        (CLEAN.replace("30", "inf"), "infinite.* line 4"),
        (CLEAN.replace("30", "30 kg"), "'30 kg' in line 4"),
        (CLEAN.replace("30", "3,0"), "line 4, has 4 cell"),
        (CLEAN.replace("30,", ""), "line 4, has 2 cell"),
        (CLEAN.replace("30", '"3,5"'), "both decimal points and decimal commas"),
        (CLEAN.replace(",é\n-", ',"é\n-'), "quote"),
        (CLEAN.replace(",é", ',"'), "line 2: a quote"),
        (CLEAN.replace(",é\n-", ',"é\n-').replace("x", '"x"'), "line 2: a quote"),
        ('Title\ngröße;a;g\n1;0;"x\n2;1;z\n', "line 3: a quote"),
        (CLEAN.replace("é", "7"), r"or write C\(g\)"),
        (CLEAN + "-2218.75,2,Total\n", "looks like a total"),
        ("größe;a;g\n1.250;1;x\n2.500;0;z\n", "Set decimal"),
        ('größe,a,g\n"1,250",1,x\n"2,500",0,z\n', "Set decimal"),
        ("größe,a,g,a\n1,1,x,0\n", "2 columns named 'a'"),
        (b"\x89PNG\r\n\x1a\n\0\0" + bytes(range(1, 99)), "not a text file"),
        (CLEAN.encode("cp850"), "set encoding"),
    ],
)
def test_doubtful_files_are_refused(content, message, saved):
    with pytest.raises(TajaxError, match=message):
        load(saved(content))


def test_options_settle_what_a_file_leaves_open(saved):
    path = saved("größe;a;g\n1.250;1;NA\n2.500;0;EU\n-999;0;EU\n".encode("cp850"))
    table = load(DataFile(path, decimal=",", encoding="cp850", missing_values=["-999"]), missing="drop")
    assert (table.columns["größe"].tolist(), table.levels["g"], table.dropped) == ([1250, 2500], ("EU", "NA"), 1)


def test_a_number_may_stand_for_missing_and_dropped_rows_are_counted_aloud(saved, tmp_path, caplog):
    pd.DataFrame({"y": [1, -999, 2]}).to_stata(tmp_path / "data.dta")
    for path in (saved("y\n1\n-999.0\n2\n"), tmp_path / "data.dta"):
        assert contents(load(DataFile(path, missing_values=["-999"]), Needs(("y",)), missing="drop")) == {"y": [1, 2]}
    assert caplog.messages == ["Dropped 1 row(s) with missing values in 'y'."] * 2


@pytest.mark.parametrize("other", ["Drug", "drug.", "ｄｒｕｇ"])
def test_labels_that_are_nearly_alike_warn(other):
    with pytest.warns(TajaxWarning, match="count as different"):
        assert len(load({"g": ["drug", other]}, Needs(either=("g",))).levels["g"]) == 2


@pytest.mark.parametrize("note", ["seen\nat 5, fine", "Flat 2\n12, High Street", 'a "b"\n\n1,2,3\n', "a\n1"])
@pytest.mark.parametrize("order", [["y", "note"], ["note", "y"]])
def test_a_quoted_line_break_is_part_of_its_cell(note, order, saved):
    path = saved(pd.DataFrame({"y": [1, 2, 3], "note": ["x", note, "x"]})[order].to_csv(index=False))
    table = load(path, Needs(("y",), factors=("note",)))
    assert (table.columns["y"].tolist(), table.levels["note"]) == ([1, 2, 3], (note.strip(), "x"))


def test_a_header_in_another_case_is_read_if_there_is_just_one(saved):
    needs = Needs(("score",))
    assert contents(load(saved("Score\n\nid,SCORE\n1,5\n"), needs)) == {"score": [5]}
    assert contents(load({"SCORE": [5], "score": [6]}, needs)) == {"score": [6]}
    with pytest.raises(TajaxError, match="Unknown column 'score'"):
        load({"SCORE": [5], "Score": [6]}, needs)
    with pytest.raises(TajaxError, match="both the counts and a variable"):
        load({"score": [5]}, needs, counts="SCORE")


@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_row_of_error_cells_is_missing_and_not_a_gap(row, tmp_path):
    frame = pd.DataFrame({"y": [1, 1, 1, None, None], "x": [2, 2, 2, None, None]}, dtype=object)
    frame.loc[row] = ["#DIV/0!", "#REF!"]
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"note": ["a"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="R&D", index=False, startcol=27)
    frame.to_csv(tmp_path / "book.csv", index=False)
    for path in tmp_path.iterdir():
        table = load(path, Needs(("y",)), missing="drop")
        assert (contents(table), table.dropped) == ({"y": [1, 1]}, 1)


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"y": [1]}).to_excel(book, sheet_name="new")
        pd.DataFrame({"y": [2], "x": [3]}).to_excel(book, sheet_name="old")
        book.sheets["old"].sheet_state = state
    assert contents(load(path, Needs(("y",)))) == {"y": [1]}
    assert contents(load(DataFile(path, sheet="old"), Needs(("y",)))) == {"y": [2]}
    with pytest.raises(TajaxError, match=r"Unknown column 'x'.*hidden sheet \('old'\), set sheet"):
        load(path, Needs(("y", "x")))


def test_one_column_files(saved):
    assert contents(load(saved("y\n1,5\n2,25\n"), Needs(("y",)))) == {"y": [1.5, 2.25]}
    with pytest.warns(TajaxWarning, match="Skipped 1 empty row"):
        assert contents(load(saved("y\n1\n\n2\n\n"), Needs(("y",)))) == {"y": [1, 2]}


def test_limits(saved, monkeypatch):
    with pytest.raises(TajaxError, match="limit is 500"):
        load({"g": [f"level {i}" for i in range(501)]}, Needs(either=("g",)))
    with pytest.raises(TajaxError, match="limit is 20,000"):
        load(saved(",".join(f"c{i}" for i in range(20_001)) + "\n"), Needs(("c1",)))
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with pytest.raises(TajaxError, match="the limit is"):
        load(saved(CLEAN))


FRAMES = {
    "nullable": pd.DataFrame(
        {
            "y": pd.array([1, None, 3], "Int64"),
            "a": pd.array([True, False, False], "boolean"),
            "g": pd.Categorical(list("zzb"), list("zqb")),
        },
        index=["r", "r", "s"],
    ),
    "polars": pl.DataFrame(
        {"y": [1, None, 3], "a": [True, None, False], "g": pl.Series(list("zzb"), dtype=pl.Enum(list("zqb")))}
    ),
    "lazy": pl.LazyFrame({"y": [1, 2, 3], "a": [1, 0, 0], "g": pl.Series(["z", None, "b"], dtype=pl.Enum(list("zb")))}),
    "mapping": {
        "y": np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        "a": (True, None, False),
        "g": pd.Series(pd.Categorical(list("zzb"), list("zb"))),
    },
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frames(kind):
    table = load(FRAMES[kind], Needs(("y", "a"), either=("g",)), missing="drop")
    assert (contents(table), table.levels, table.dropped) == (
        {"y": [1, 3], "a": [1, 0], "g": [0, 1]},
        {"g": ("z", "b")},
        1,
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[1, 2]], "mapping of columns"),
        (np.ones((3, 2)), r"shape \(3, 2\)"),
        ({"y": []}, "no rows"),
        ({"y": [[1, 2]]}, "flat sequence"),
        ({"y": [1, np.nan, np.nan]}, r"rows 1, 2 \(counting from 0\)"),
        ({"y": [1j]}, "real numbers"),
        ({"y": [[1], [2, 3]]}, "flat sequence"),
        ("absent.csv", "Cannot open"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(TajaxError, match=message):
        load(data, Needs(("y",)))


@given(
    st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=8), st.sampled_from([(",", "."), (";", ","), ("\t", ",")])
)
def test_numbers_survive_a_file_exactly(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("numbers") / "data.csv"
    pd.DataFrame({"y": values, "proof": 0.5}).to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    assert contents(load(path, Needs(("y",)))) == {"y": values}


@given(st.integers(0, 1000))
def test_collapsing_ties_keeps_the_distribution(seed):
    generator = np.random.default_rng(seed)
    columns = {"a": generator.choice([1e12, 1e12 + 1, np.nan], 500), "b": generator.integers(0, 3, 500).astype(float)}
    merged = collapse_ties(Table(columns))
    restored = pd.DataFrame(merged.columns).loc[np.repeat(np.arange(len(merged)), merged.counts.astype(int))]
    assert (
        restored.value_counts(dropna=False)
        .sort_index()
        .equals(pd.DataFrame(columns).value_counts(dropna=False).sort_index())
    )


@pytest.mark.parametrize(
    ("arm", "expected"),
    [
        (pd.Categorical(["drug", "placebo"], ["placebo", "drug"]), [1, 0]),
        (pd.Categorical(["drug", "drug"], ["placebo", "drug"]), [1, 1]),
        (pd.Categorical(["drug", "placebo"], ["placebo", "unused", "drug"]), [1, 0]),
        (pd.Categorical(["yes", "no"], ["yes", "no"]), [1, 0]),
        (pd.Categorical([1, 0], [1, 0]), [1, 0]),
    ],
)
def test_two_labels_in_a_declared_order_are_0_and_1(arm, expected):
    table = load(pd.DataFrame({"arm": arm}), Needs(binary=("arm",)))
    assert (contents(table), table.levels) == ({"arm": expected}, {})


def test_a_binary_column_that_is_a_factor_too_keeps_its_levels():
    frame = pd.DataFrame({"arm": pd.Categorical(["drug", "drug"], ["placebo", "drug"])})
    table = load(frame, Needs(factors=("arm",), binary=("arm",)))
    assert (contents(table), table.levels) == ({"arm": [1, 1]}, {"arm": ("placebo", "drug")})


@pytest.mark.parametrize("arm", [["drug", "placebo"], pd.Categorical(["drug", "placebo", "sham"])])
def test_other_labels_are_not_taken_for_0_and_1(arm):
    with pytest.raises(TajaxError, match=r"I\(arm == 'drug'\)"):
        load(pd.DataFrame({"arm": arm}), Needs(binary=("arm",)))


@pytest.mark.parametrize(
    ("suffix", "message"),
    [("feather", "a Feather"), ("csv.zip", "zip archive of 'data.csv'"), ("csv.gz", "gzip"), ("csv.bz2", "bzip2"),
     ("csv.xz", "with xz"), ("rds", "of R's own")],
)  # fmt: skip
def test_a_file_of_another_kind_is_named(suffix, message, tmp_path):
    frame, path = pd.DataFrame({"y": [1, 2]}), tmp_path / f"data.{suffix}"
    (frame.to_feather if suffix == "feather" else frame.to_csv)(path)
    with pytest.raises(TajaxError, match=message):
        load(path, Needs(("y",)))


def test_stata_values_that_share_a_label_are_compared_as_numbers(tmp_path):
    labels = {"arm": {1: "drug", 2: "drug", 3: "placebo"}}
    pd.DataFrame({"arm": [1, 2, 3]}).to_stata(path := tmp_path / "data.dta", value_labels=labels)
    with pytest.raises(TajaxError, match=r"share one label.*I\(arm in \[1, 2\]\)"):
        load(path, Needs(("I(arm == 'drug')",)))
    assert contents(load(path, Needs(("I(arm in [1, 2])",)))) == {"I(arm in [1, 2])": [1, 1, 0]}
