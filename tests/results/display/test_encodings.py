"""Whatever tajax prints must get through a pipe or a terminal that has few letters."""

import ast
import io
import sys

import numpy as np
import pandas as pd
import pytest

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.cli import main
from tests.examples import ROOT
from tests.oracles import TEN

ENCODINGS = ["ascii", "cp1252", "cp437", "shift_jis"]
# These draw pictures, write HTML or files in UTF-8, or read such letters.
NOT_PRINTED = ("plot", "report.py", "html", "export.py", "io/", "expressions/expression.py")


def narrow_streams(monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    return lambda: stream.buffer.getvalue().decode(encoding)


def test_our_own_words_are_ascii():
    """So they also suit a file or a log, whose encoding we cannot see."""
    found = []
    for path in (ROOT / "tajax").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if text.isascii() or any(part in path.relative_to(ROOT).as_posix() for part in NOT_PRINTED):
            continue
        nodes = list(ast.walk(ast.parse(text)))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr) and path.name != "cli.py"}
        texts = (node.value for node in nodes if isinstance(node, ast.Constant) and id(node) not in docstrings)
        found += [(path.name, each) for each in texts if isinstance(each, str) and not each.isascii()]
    assert not found


@pytest.fixture(scope="module")
def results():
    data = pd.DataFrame({"y": np.append(TEN, TEN**2), "site": np.repeat(["Łódź", "서울"], 10)})
    each = tajax.fit_each(data, fn.Mean("y"), by="site", draws=200)
    posterior = tajax.fit({"길이": TEN}, fn.Mean(["길이"]), {"mean": "Normal(3, 2)"})
    return [
        each,
        posterior,
        posterior.log_q,
        posterior.log_likelihood("mean[길이]"),
        TajaxError("길"),
        TajaxWarning("길"),
    ]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_users_labels_are_escaped(results, monkeypatch, encoding):
    written = narrow_streams(monkeypatch, encoding)
    print(*results, sep="\n")
    assert "Theta-augmented" in written() and r"\uc11c\uc6b8" in written() and r"mean[\uae38\uc774]" in written()


def test_labels_stay_whole_where_they_can(results, monkeypatch):
    narrow_streams(monkeypatch, "utf-8")
    assert "Łódź" in repr(results[0]) and "mean[길이]" in repr(results[1])


def test_the_command_line(monkeypatch, tmp_path):
    (tmp_path / "data.csv").write_text("길이\n" + "\n".join(map(str, TEN)), encoding="utf-8")
    written = narrow_streams(monkeypatch, "ascii")
    main(["fit", str(tmp_path / "data.csv"), "--functional", "mean", "--column", "길이", "--where", "길이 > -9"])
    with pytest.raises(SystemExit):
        main(["fit", str(tmp_path / "data.csv"), "--functional", "mean", "--column", "x"])
    main(["pool", "--help"])
    assert r"Where \uae38\uc774 > -9" in written() and r"The choices are '\uae38\uc774'" in written()
    assert "--parameter" in written()
