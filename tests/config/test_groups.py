import errno
import itertools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tajax
from tajax import functionals as fn
from tajax.cli import main
from tajax.config import analysis
from tests.oracles import TEN

pytestmark = pytest.mark.slow
BY_SITE = """data = "sites.csv"
by = "site"
probability = "mean > 4"
[functional]
kind = "mean"
column = "y"
[prior]
mean = "Normal(3, 5)"
"""


def test_one_table_names_a_failed_group_and_keeps_the_others(tmp_path, capsys):
    frame = pd.DataFrame({"site": ["=a"] * 10 + ["b"] * 10 + ["<lone>"], "y": [*TEN, *(TEN + 1), 2]})
    frame.to_csv(tmp_path / "sites.csv", index=False)
    (tmp_path / "config.toml").write_text(BY_SITE)
    main(["run", str(tmp_path / "config.toml"), "--out", str(tmp_path / "out")])
    printed, page = capsys.readouterr().out, (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "site <lone> failed:" in printed and "site &lt;lone&gt; failed:" in page and "site b: P(mean > 4)" in printed
    with pytest.warns(tajax.TajaxWarning, match="failed"):
        each = tajax.fit_each(frame, fn.Mean("y"), {"mean": "Normal(3, 5)"}, by="site")
    table = pd.read_csv(tmp_path / "out/groups.csv", index_col="group", dtype=str)
    assert list(table.index) == ["'=a", "b", "<lone>"] and table.failure["<lone>"] == each.failures["<lone>"]
    assert float(table["mean"]["b"]) == each["b"].mean()["mean"]
    assert float(table["P(mean > 4)"]["b"]) == each["b"].probability("mean > 4")
    assert json.loads((tmp_path / "out/summary.json").read_text())["failures"] == each.failures

    (tmp_path / "config.toml").write_text('method = "bb"\n' + BY_SITE.partition("[prior]")[0])
    with pytest.raises(SystemExit, match="1"):
        main(["run", str(tmp_path / "config.toml")])
    assert "takes no 'by'" in capsys.readouterr().err


def test_a_folder_holds_one_analysis_whatever_fails_and_keeps_the_users_files(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(analysis, "report_body", lambda *_: "")  # whose pictures are slow
    pd.DataFrame({"site": [*"abc"] * 10, "y": np.tile(TEN, 3)}).to_csv(file := tmp_path / "sites.csv", index=False)
    out = tmp_path / "out"

    def run(*flags):
        main(["fit", str(file), "--functional", "mean", "--column", "y", "--draws", "500", "--out", str(out), *flags])
        return contents()

    def contents():
        return {path.name: path.read_bytes() for path in out.iterdir()}

    texts, pooling = {"summary.json", "report.html"}, ["--by", "site", "--pool", "mean", "--prior", "mean=Normal(3, 5)"]
    assert set(run(*pooling)) == texts | {"posterior.npz", "groups.csv"}
    assert set(run("--by", "site")) == texts | {"groups.csv"}
    assert set(before := run()) == texts | {"posterior.npz"}

    for function in ("fsync", "replace"):  # the disk fills while the second file is written, or moved
        with monkeypatch.context() as patch, pytest.raises(SystemExit, match="1"):
            owner = os if function == "fsync" else Path
            plain, calls = getattr(owner, function), itertools.count()

            def failing(*arguments, plain=plain, calls=calls, last=1 if function == "fsync" else 7):
                if next(calls) == last:
                    raise OSError(errno.ENOSPC, "No space left on device")
                return plain(*arguments)

            patch.setattr(owner, function, failing)
            run("--by", "site")
        error = capsys.readouterr().err
        assert contents() == before and "No space left" in error and ".partial" not in error

    (out / "posterior.npz").write_text("mine")
    assert run("--by", "site")["posterior.npz"] == b"mine"
    (out / "groups.csv").write_text("group,y")
    with pytest.raises(SystemExit, match="1"):
        run("--by", "site")
    assert "would be overwritten" in capsys.readouterr().err and run()["groups.csv"] == b"group,y"


def test_predictions_from_a_config_a_flag_and_python_agree(tmp_path, capsys):
    truth = np.random.default_rng(0).normal(size=(2, 60))
    frame = pd.DataFrame({"y": np.where(np.arange(60) < 20, truth[0], np.nan), "judge": truth[0] + truth[1] / 3})
    frame.round(3).to_csv(file := tmp_path / "items.csv", index=False)
    config = (
        'data = "items.csv"\n[functional]\nkind = "mean"\ncolumn = "y"\n[prediction_powered]\npredictions.y = "judge"'
    )
    (tmp_path / "config.toml").write_text(config)
    expected = tajax.fit(file, fn.PredictionPowered(fn.Mean("y"), {"y": "judge"}))
    main(["run", str(tmp_path / "config.toml")])
    main(["fit", str(file), "--functional", "mean", "--column", "y", "--prediction-powered", "y=judge"])
    assert capsys.readouterr().out == f"{expected}\n" * 2 and "Labelled rows: 20." in repr(expected)
