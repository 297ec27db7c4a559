import html.parser
import json
import os
import pty
import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import tajax
from tajax import TajaxError
from tajax import functionals as fn
from tajax.cli import main
from tajax.results.display.plots import sensitivity
from tests.oracles import TEN

NASTY = "<script>alert(1)</script> $\\oops$"


@pytest.fixture(scope="module")
def share():
    return tajax.fit({"y": np.arange(20) < 7}, fn.Mean("y"), {"mean": dist.Beta(10, 10)})


def test_each_curve_is_what_its_label_says(share):
    curves = {line.get_label(): line.get_data() for line in share.plot().axes[0].lines}
    exact = {
        "posterior": (17, 23),
        "proposal's posterior": (7.5, 13.5),
        "prior": (10, 10),
        "effective likelihood (scaled)": (8, 14),
    }
    assert curves.keys() == exact.keys()
    for label, (x, y) in curves.items():
        assert np.abs(y - stats.beta.pdf(x, *exact[label])).max() < 0.05 * y.max()


@pytest.fixture(scope="module")
def both():
    return tajax.bayesian_bootstrap({"y": TEN}, fn.MeanVariance("y"))


def curves_of(axes):
    return {line.get_label(): line.get_data() for line in axes.lines}


def test_the_contours_hold_their_shares_of_the_draws(both):
    [axes] = both.plot_joint().axes
    points = np.column_stack([both.draws[name].ravel() for name in (axes.get_xlabel(), axes.get_ylabel())])
    [contours] = [drawn for drawn in axes.collections if not drawn.filled]
    for path, level in zip(contours.get_paths(), (0.95, 0.5), strict=True):
        error = np.sqrt(level * (1 - level) / len(points))
        assert path.contains_points(points).mean() == pytest.approx(level, abs=4 * error)


def test_a_trace_shows_each_chain_of_its_parameter(both):
    grid = both.plot_trace().axes + both.plot_trace("variance").axes
    for axes, name in zip(grid, ("mean", "variance", "variance"), strict=True):
        assert axes.get_ylabel() == name
        for chain, (x, y) in zip(both.draws[name], curves_of(axes).values(), strict=True):
            assert x[0] == 0 and x[-1] >= 0.99 * len(chain)
            np.testing.assert_array_equal(y, chain[x])


def test_sensitivity_follows_the_conjugate_posterior(share):
    [axes] = share.plot_sensitivity().axes
    widths, means = curves_of(axes)["posterior mean"]
    band = axes.collections[0].get_paths()[0].vertices
    assert list(widths[[0, -1]]) == [0.25, 8]
    for width, mean, ess in zip(widths, means, sensitivity(share, "mean", 0.95).ess, strict=True):
        exact = stats.beta(8 + 9 / width**2, 14 + 9 / width**2)  # Beta(10, 10) to the power 1/width², and 7 of 20
        assert mean == pytest.approx(exact.mean(), abs=4 * exact.std() / np.sqrt(ess))
        ends = exact.cdf(np.unique(band[band[:, 0] == width, 1]))
        assert ends == pytest.approx([0.025, 0.975], abs=4 * np.sqrt(0.025 * 0.975 / ess))


def test_a_discrete_parameter_is_drawn_as_masses():
    counts = tajax.fit({"y": np.round(TEN + 3)}, fn.Quantile("y"), {"quantile": dist.Poisson(6)})
    curves = curves_of(counts.plot().axes[0])
    x, y = curves["posterior"]
    np.testing.assert_allclose(y, (counts.draws["quantile"].ravel() == x[:, None]).mean(axis=1))
    assert y.sum() > 0.99
    np.testing.assert_allclose(curves["prior"][1], stats.poisson.pmf(x, 6), rtol=1e-5)


def test_constant_draws_are_drawn_at_their_value():
    with pytest.warns(tajax.TajaxWarning, match="no uncertainty"):
        constant = tajax.bayesian_bootstrap({"y": [2.0] * 10}, fn.MeanVariance("y"))
    alone, joint = constant.plot(), constant.plot_joint()
    peaks = [x[y.argmax()] for x, y in (curves_of(axes)["posterior"] for axes in alone.axes)]
    assert peaks == pytest.approx([2, 0], abs=1e-8)
    np.testing.assert_allclose(joint.axes[0].axis(), [2, 2, 0, 0], atol=1e-8)
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in (alone, joint))


def test_a_picture_that_cannot_be_drawn_is_refused(share, both):
    for draw, message in (
        (share.plot_joint, "two parameters"),
        (both.plot_sensitivity, "with a prior"),
        (lambda: share.plot("mu"), "Unknown"),
    ):
        with pytest.raises(TajaxError, match=message):
            draw()


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.blocks = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.tags[-1:] == ["pre"] and data.strip():
            self.blocks.append(data)


def test_the_report_is_whole_escaped_and_repeats_the_run(tmp_path, capsys):
    pd.DataFrame({NASTY: TEN, "z": TEN**2}).to_csv(file := tmp_path / "<b>.csv", index=False)
    options = [
        "--functional",
        "mean",
        "--column",
        NASTY,
        "--column",
        "z",
        "--prior",
        "mean[z]=Normal(20, 9)",
        "--draws",
        "50",
    ]
    main(["fit", str(file), *options, "--out", str(tmp_path)])
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    page = Page(text)
    assert "script" not in page.tags and html.escape(NASTY) in text and "draws are effective" in text
    assert len(page.sources) == 4 and all(source.startswith("data:image/png") for source in page.sources)
    (tmp_path / "again.toml").write_text(page.blocks[-1])
    capsys.readouterr()
    main(["run", str(tmp_path / "again.toml"), "--json"])
    assert json.loads(capsys.readouterr().out) == json.loads((tmp_path / "summary.json").read_text())
    assert "script" not in Page(tajax.load(tmp_path)._repr_html_()).tags


def test_exports():
    posterior = tajax.fit({"y": TEN}, fn.Mean(["y"]), {"mean": dist.Normal(1, 1)}, predict=True, draws=1000)
    frame, exported = posterior.to_frame(), posterior.to_arviz()
    np.testing.assert_array_equal(frame[frame.chain == 2]["mean[y]"], posterior.draws["mean[y]"][2])
    np.testing.assert_array_equal(
        exported["posterior"]["mean[y]"].transpose("chain", "draw"), posterior.draws["mean[y]"]
    )
    assert exported["posterior_predictive"]["y"].shape == (4, 1000)
    # Resampled copies lie side by side, so ArviZ sees them too.
    assert float(sys.modules["arviz"].ess(exported, method="mean")["mean[y]"]) == pytest.approx(
        posterior.ess()["mean[y]"], rel=0.3
    )


@pytest.mark.slow
def test_progress_shows_on_a_terminal_and_not_in_a_pipe():
    script = (
        "from tajax.engine import progress; progress._BAR_DELAY = -1\n"
        "with progress.progress('Posterior draws', 3) as advance: advance(1); advance(1)"
    )
    command, (leader, follower) = [sys.executable, "-c", script], pty.openpty()
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    subprocess.run(command, stderr=follower, check=True, env=os.environ | {"TERM": "xterm"})
    shown = os.read(leader, 10_000).decode()
    os.close(leader), os.close(follower)
    assert "Posterior draws" in shown and "left" in shown
