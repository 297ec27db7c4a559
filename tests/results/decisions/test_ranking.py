import json

import numpy as np
import pytest
from scipy import stats

import tajax
from tajax import Posterior, TajaxError
from tajax.cli import main


def made_of(**draws):
    return Posterior({f"m[{label}]": np.reshape(values, (1, -1)) for label, values in draws.items()}, {}, {})


@pytest.mark.parametrize("lowest", [False, True])
def test_three_betas_against_quadrature(lowest):
    laws, x, count = [stats.beta(21, 181), stats.beta(4, 20), stats.beta(28, 174)], np.linspace(0, 1, 4001), 100_000
    draws = [law.rvs(count, random_state=seed) for seed, law in enumerate(laws)]
    found = made_of(a=draws[0], b=draws[1], c=draws[2]).ranking("m", lowest)
    beaten = np.array([law.sf(x) if lowest else law.cdf(x) for law in laws])
    wins = np.array([law.pdf(x) * np.delete(beaten, j, 0).prod(axis=0) for j, law in enumerate(laws)]) / 4000
    losses = np.abs(wins.sum(axis=0) @ x - [law.mean() for law in laws])
    np.testing.assert_allclose(found["best"], wins.sum(axis=1), atol=4 * 0.5 / count**0.5)
    np.testing.assert_allclose(found["expected_loss"], losses, atol=4 * 0.08 / count**0.5)
    assert found["rank"].tolist() == ([1, 3, 2] if lowest else [3, 1, 2])


def test_a_tie_is_shared():
    found = made_of(a=[1, 2], b=[1, 2], c=[0, 3]).ranking(["m[c]", "m[a]", "m[b]"])
    assert found.to_dict("list") == {"best": [0.5, 0.25, 0.25], "expected_loss": [0.5] * 3, "rank": [1] * 3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["m[a]"], "at least two"), ([[]], "at least two"), (["n"], "Unknown"), ([3], "a name"), (["m", "no"], "True")],
)
def test_what_cannot_be_ranked(arguments, message):
    with pytest.raises(TajaxError, match=message):
        made_of(a=[1], b=[2]).ranking(*arguments)


@pytest.mark.slow
def test_the_command_line_and_the_report(tmp_path, capsys):
    (tmp_path / "ab.csv").write_text("arm,y\n" + "\n".join(f"{'abc'[i % 3]},{i % 7 + i % 3}" for i in range(60)))
    start = ["fit", str(tmp_path / "ab.csv"), "--functional", "mean", "--column", "y", "--by-group", "arm"]
    main([*start, "--ranking", "mean", "--lowest", "--draws", "500", "--out", str(tmp_path)])
    expected = tajax.load(tmp_path).ranking("mean", lowest=True)
    assert json.loads((tmp_path / "summary.json").read_text())["ranking"]["parameters"] == expected.to_dict("index")
    for shown in (capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "P(lowest)" in shown and f"{expected['best']['mean[a]']:.3f}" in shown
