"""Quick versions of the paper's studies, against the sizes that an independent NumPy implementation found."""

import re

import numpy as np
import pytest
from scipy import stats

from tajax import Scenario
from tajax.config.study import read_study
from tests.examples import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")  # a few data sets of 20 rows are extreme


def quick(name, **changes):
    return read_study(ROOT / "configs/paper" / name).model_copy(update=changes).run().metrics


def assert_sizes(metrics, expected, errors):
    assert not metrics.failed.any()
    # The reference has its own error, from at least as many data sets.
    np.testing.assert_array_less(np.abs(metrics["size"] - expected), 3 * np.sqrt(2) * np.asarray(errors))


def assert_coverages(metrics, keys, datasets):
    """Each cell against the full study's figure in the docs, by Fisher's exact test of two binomial counts."""
    table = (ROOT / "docs/paper.md").read_text(encoding="utf-8")
    for cell in metrics.to_dict("records"):
        start = re.escape("".join(f"| {cell[key]} " for key in keys))
        [reference] = re.findall(rf"^{start}\| \**([01]\.\d\d) \(", table, re.MULTILINE)
        pairs = (cell["coverage"], cell["datasets"]), (float(reference), datasets)
        counts = [[round(share * total), round((1 - share) * total)] for share, total in pairs]
        assert stats.fisher_exact(counts).pvalue > 0.003, cell  # three standard errors, as for the sizes


@pytest.mark.slow
def test_mean_and_variance():
    metrics = quick("mean_variance.toml", sizes=[20], datasets=100, draws=500)
    assert list(metrics.parameter[:3]) == ["mean", "variance", "joint"]
    assert_sizes(metrics, [2.63, 9.7, 30.8, 2.73, 10.1, 31.0, 2.58, 8.4, 25.4, 2.67, 8.6, 26.9], metrics.size_se)
    assert_coverages(metrics, ("parameter", "n", "method"), 300)


@pytest.mark.slow
def test_missing_at_random():
    metrics = quick("missing_at_random.toml", sizes=[500], datasets=50, draws=375)
    # Sizes have heavy tails here, which 50 data sets seldom show. These are their sds over the full study's 500.
    spreads = np.array([0.05, 0.11, 0.7, 0.09, 0.29, 1.46])
    assert_sizes(metrics, [1.06, 0.93, 2.15, 1.13, 1.14, 2.87], spreads / np.sqrt(50))
    assert_coverages(metrics, ("scenario", "n"), 500)


@pytest.mark.parametrize("kind", ["missing_1", "missing_2_as_printed", "missing_2_square"])
def test_the_mechanisms_average_six(kind):
    data = Scenario.builtin(kind).simulate(np.random.default_rng(0), 1_000_000)
    weighted = np.nan_to_num(data["y"]) * (1 + np.exp(-(data["x"] - 10) / 10))
    assert abs(weighted.mean() - 6) < 4 * weighted.std() / 1000
