"""Without weights, a population implies them: N/n in each stratum."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tajax
from tajax import Design
from tajax import functionals as fn
from tajax.cli import main
from tests.examples import table_of

ROWS = pd.DataFrame({"s": list("aaaabbbb"), "N": [10] * 4 + [990] * 4, "y": [98, 99, 101, 102, 8, 9, 11, 12]})
DESIGN = Design(strata="s", population="N")
MEAN = 0.01 * 100 + 0.99 * 10
ERROR = np.sqrt((0.01**2 * (1 - 4 / 10) + 0.99**2 * (1 - 4 / 990)) * (10 / 3) / 4)  # 0.902
DRAWS = 40_000


def test_a_stratum_weighs_as_much_as_its_population():
    assert tajax.plug_in(ROWS, fn.Mean("y"), design=DESIGN)["mean"] == pytest.approx(MEAN)
    draws = tajax.bayesian_bootstrap(ROWS, fn.Mean("y"), design=DESIGN).draws["mean"]
    # Each stratum's weight is fixed, so the mean is linear in the factors, and Monte Carlo error is all there is.
    assert draws.mean() == pytest.approx(MEAN, abs=4 * ERROR / np.sqrt(DRAWS))
    assert draws.std() == pytest.approx(ERROR, rel=4 / np.sqrt(2 * DRAWS))


@given(st.integers(0, 2**32), st.booleans(), st.booleans(), st.booleans())
def test_n_is_counted_before_rows_are_set_aside(seed, has_clusters, has_strata, has_counts):
    generator = np.random.default_rng(seed)
    rows = pd.DataFrame({"s": np.arange(60) % 3 * has_strata, "c": generator.integers(8, size=60)})
    rows["n"] = generator.integers(4, size=60) if has_counts else 1
    rows["y"] = np.where(generator.random(60) < 0.2, np.nan, generator.normal(size=60))
    rows["N"], rows["x"] = generator.integers(200, 5000, 3)[rows.s], generator.random(60)
    copies = rows.loc[rows.index.repeat(rows.n)]
    sampled = copies.groupby("s").c.transform("nunique" if has_clusters else "size")
    used = copies.assign(w=copies.N / sampled).query("x > 0.3").dropna()
    design = Design("c" if has_clusters else None, "s" if has_strata else None, population="N")
    table = table_of(rows, fn.Mean("y"), design=design, counts="n", where="x > 0.3", missing="drop")
    assert table.shares @ table.columns["y"] == pytest.approx(np.average(used.y, weights=used.w))


def test_given_weights_come_first():
    design = Design(strata="s", weights="w", population="N")
    assert tajax.plug_in(ROWS.assign(w=3), fn.Mean("y"), design=design)["mean"] == pytest.approx(55)


def test_an_infinite_population_implies_no_weight():
    with pytest.raises(tajax.TajaxError, match=r"infinite in rows 4, 5, 6, 7.*give weights"):
        tajax.plug_in(ROWS.replace(990, np.inf), fn.Mean("y"), design=DESIGN)


@pytest.mark.slow
def test_flags_configs_and_studies_imply_them_too(tmp_path, capsys):
    ROWS.to_csv(data := tmp_path / "rows.csv", index=False)
    (config := tmp_path / "analysis.toml").write_text(
        'data = "rows.csv"\nmethod = "bb"\n[functional]\nkind = "mean"\ncolumn = "y"\n'
        '[design]\nstrata = "s"\npopulation = "N"\n'
    )
    flags = ["--functional=mean", "--column=y", "--strata=s", "--population=N", "--method=bb"]
    for command in (["fit", str(data), *flags], ["run", str(config), "--out", str(tmp_path / "out")]):
        main([*command, "--json"])
        found = json.loads(capsys.readouterr().out)["parameters"]["mean"]["mean"]
        assert found == pytest.approx(MEAN, abs=4 * ERROR / np.sqrt(DRAWS))

    def simulate(generator, n):
        return ROWS.assign(y=np.repeat([100, 10], 4) + generator.normal(size=n))

    scenario = tajax.Scenario("strata", simulate, {"mean": MEAN}, fn.Mean("y"), design=DESIGN)
    errors = tajax.study(scenario, 8, "bb", datasets=30, draws=200).results.error
    assert abs(errors.mean()) < 4 * 0.5 / np.sqrt(30)  # a mean of four rows has the sd 0.5
