import json
import subprocess
import sys
import tomllib

import numpy as np
import numpyro.distributions as dist
import pytest
import tomli_w

import tajax
from tajax import functionals as fn
from tajax.cli import main
from tajax.config.analysis import read_analysis
from tajax.config.model import KINDS, build_functional
from tajax.distributions.text import NAMES
from tests.examples import EXAMPLES, ROOT
from tests.methods.test_exact import joint_prior
from tests.oracles import TEN

CONFIG = 'data = "ten.csv"\n[functional]\nkind = "mean"\ncolumn = "y"\n[prior]\nmean = "Normal(3, 2)"\n'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "ten.csv").write_text("y\n" + "\n".join(map(str, TEN)))
    return tmp_path


def run(folder, config, *options):
    (folder / "config.toml").write_bytes(config if isinstance(config, bytes) else config.encode())
    main(["run", str(folder / "config.toml"), *options])


@pytest.mark.slow
def test_nhefs(tmp_path):
    config = ROOT / "configs/nhefs.toml"
    done = subprocess.run(
        [sys.executable, "-m", "tajax", "run", config, "--out", tmp_path],
        capture_output=True,
        encoding="utf-8",
        cwd=tmp_path,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "Dropped 63 row(s)" in done.stdout
    effect = json.loads((tmp_path / "summary.json").read_text())["parameters"]["ate"]
    # The references are rounded, and come from a proposal other than the default.
    assert effect["mean"] == pytest.approx(3.34, abs=0.03) and effect["sd"] == pytest.approx(0.48, abs=0.02)
    assert tajax.load(tmp_path).mean()["ate"] == effect["mean"]
    estimate = tajax.plug_in(
        ROOT / "configs/data/nhefs.csv", build_functional(read_analysis(config).functional), missing="drop"
    )
    assert estimate["ate"] == pytest.approx(3.37326, abs=1e-5)


def test_the_two_commands_and_python_agree_to_the_letter(folder, capsys):
    run(folder, CONFIG.replace("\n", "\r\n").replace(", ", ",\xa0").encode("utf-16"), "--out", str(folder / "out"))
    assert "95% from" in capsys.readouterr().out
    main(
        [
            "fit",
            str(folder / "ten.csv"),
            "--functional",
            "mean",
            "--column",
            "y",
            "--prior",
            "mean=Normal(3, 2)",
            "--json",
        ]
    )
    printed = capsys.readouterr().out
    assert printed == (folder / "out/summary.json").read_text()
    assert json.loads(printed) == tajax.fit({"y": TEN}, fn.Mean("y"), {"mean": dist.Normal(3, 2)}).to_dict()


@pytest.mark.slow
def test_a_prior_may_refer_to_other_parameters(folder, capsys):
    config = CONFIG.replace('"mean"', '"mean_variance"').replace("Normal(3, 2)", "Normal(3.5, sqrt(variance))")
    run(
        folder,
        config
        + 'variance = "InverseGamma(6.623, rate=60.442)"\n[proposal]\nconcentration = 0.5\nbase.y = "Normal(0, 10)"',
        "--json",
    )
    expected = tajax.fit(
        {"y": TEN}, fn.MeanVariance("y"), joint_prior, proposal=tajax.DirichletProcess(0.5, {"y": dist.Normal(0, 10)})
    )
    found = json.loads(capsys.readouterr().out)["parameters"]
    np.testing.assert_allclose([row["mean"] for row in found.values()], list(expected.mean().values()), rtol=1e-3)


def test_warnings_go_to_standard_error_and_into_the_summary(folder, capsys):
    run(folder, "draws = 20\n" + CONFIG, "--json")
    printed = capsys.readouterr()
    assert printed.err == f"warning: {json.loads(printed.out)['warnings'][0]}\n"


def test_every_listed_distribution_is_numpyros():
    assert all(callable(getattr(dist, name)) for name in NAMES)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("sead = 1\n" + CONFIG, "Unknown config key 'sead'. Did you mean 'seed'?"),
        (CONFIG + "[proposal]\nconcentraton = 1", "in [proposal]: 'concentraton'. Did you mean 'concentration'?"),
        (CONFIG.replace("column", "colum"), "Did you mean 'column'?"),
        (CONFIG.replace('column = "y"', ""), "needs 'column'"),
        (CONFIG.replace('kind = "mean"', 'kind = "meen"'), "Did you mean 'mean'?"),
        (CONFIG.replace('kind = "mean"', 'kind = "statistic"'), "Use Python"),
        (CONFIG.replace('data = "ten.csv"', ""), "needs the key 'data'"),
        (CONFIG.replace("ten.csv", "no.csv"), "Cannot open the data file"),
        (CONFIG.replace('"y"', '"yy"'), "Did you mean 'y'?"),
        (CONFIG.replace('"y"', "3"), "must be the name of a column"),
        ('draws = "many"\n' + CONFIG, "'draws' should be a valid integer, not 'many'"),
        (CONFIG + "[proposal]\ngrid = 'fine'", "'proposal.grid' should be a valid number"),
        (CONFIG.replace('mean = "Normal(3, 2)"', ""), "names no parameter"),
        (CONFIG + "oops", "not valid TOML"),
        (CONFIG.replace("Normal", "normal"), "Did you mean 'Normal'?"),
        (CONFIG.replace("3, 2", "3, -2"), "impossible scale"),
        (CONFIG.replace("3, 2", "3, sd=2"), "Use NumPyro's arguments"),
        (CONFIG.replace("3, 2", "mean, 2"), "in a circle"),
        (CONFIG.replace("3, 2", "mu, 2"), "refers to 'mu'"),
        (CONFIG.replace("3, 2", "__import__('os').getpid(), 2"), "only plain function names"),
        (CONFIG.replace('"Normal(3, 2)"', "3"), "'prior.mean' should be a valid string"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_config_gives_one_line_and_a_failing_status(config, message, folder, capsys):
    with pytest.raises(SystemExit, match="1"):
        run(folder, config)
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out


@pytest.mark.parametrize(
    "arguments",
    [["fit", "a.csv"], ["rnu"], ["fit", "a.csv", "--functional", "mean", "--prior", "3"], ["run", "absent.toml"]],
)
def test_bad_arguments_give_one_line(arguments, capsys):
    with pytest.raises(SystemExit, match=r"[12]"):
        main(arguments)
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize("kind", KINDS)
def test_every_built_in_functional_can_be_written_in_a_config(kind):
    functional = EXAMPLES[kind].functional
    settings = tomllib.loads(tomli_w.dumps(functional.describe()))
    assert build_functional(settings).describe() == functional.describe()
