"""Quick versions of the paper's studies, against the sizes that an independent NumPy implementation found."""

import numpy as np
import pytest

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
    assert metrics.coverage.mean() > 0.8


def test_mean_and_variance():
    metrics = quick("mean_variance.toml", sizes=[20], datasets=100, draws=500)
    assert list(metrics.parameter[:3]) == ["mean", "variance", "joint"]
    assert_sizes(metrics, [2.63, 9.7, 30.8, 2.73, 10.1, 31.0, 2.58, 8.4, 25.4, 2.67, 8.6, 26.9], metrics.size_se)


def test_missing_at_random():
    metrics = quick("missing_at_random.toml", sizes=[500], datasets=50, draws=375)
    # Sizes have heavy tails here, which 50 data sets seldom show. These are their sds over the full study's 500.
    spreads = np.array([0.05, 0.11, 0.7, 0.09, 0.29, 1.46])
    assert_sizes(metrics, [1.06, 0.93, 2.15, 1.13, 1.14, 2.87], spreads / np.sqrt(50))


@pytest.mark.parametrize("kind", ["missing_1", "missing_2_as_printed", "missing_2_square"])
def test_the_mechanisms_average_six(kind):
    data = Scenario.builtin(kind).simulate(np.random.default_rng(0), 1_000_000)
    weighted = np.nan_to_num(data["y"]) * (1 + np.exp(-(data["x"] - 10) / 10))
    assert abs(weighted.mean() - 6) < 4 * weighted.std() / 1000
