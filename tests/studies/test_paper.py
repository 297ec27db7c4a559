"""Quick versions of the paper's studies, against the sizes that an independent NumPy implementation found."""

import re

import numpy as np
import pytest
from scipy import stats

from tajax import Scenario
from tajax.config.study import ScenarioSection, read_study
from tests.examples import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::tajax.TajaxWarning")  # a few data sets of 20 rows are extreme


def quick(name, **changes):
    return read_study(ROOT / "configs/paper" / name).model_copy(update=changes).run()


def assert_sizes(metrics, expected, errors):
    assert not metrics.failed.any()
    # The reference has its own error, from at least as many data sets.
    np.testing.assert_array_less(np.abs(metrics["size"] - expected), 3 * np.sqrt(2) * np.asarray(errors))


def assert_coverages(result, keys, datasets):
    """Each cell against the figure in the docs, which comes from so many `datasets`, of which ours are the first.

    If we have them all, only the draws differ. A data set then changes sides if its truth lies within the Monte Carlo
    error of the region's end, which allows about 0.025 for a coverage of 0.90.
    """
    table = (ROOT / "docs/paper.md").read_text(encoding="utf-8")
    effective = result.results.groupby(list(keys)).effective_draws.mean()
    for cell in result.metrics.to_dict("records"):
        start = re.escape("".join(f"| {cell[key]} " for key in keys))
        [reference] = map(float, re.findall(rf"^{start}\| \**([01]\.\d\d) \(", table, re.MULTILINE))
        rounding = 0.005
        share = min(reference, 1 - rounding)
        # In posterior sds: the error of a 2.5% quantile, doubled as a highest-density region may also slide.
        end_error = 2 * np.sqrt(0.025 * 0.975 / effective[tuple(cell[key] for key in keys)]) / stats.norm.pdf(1.96)
        score = stats.norm.ppf((1 + share) / 2)
        density = 2 * stats.norm.pdf(score) * score / 1.96  # of the truth's distance, at the region's end
        changing = density * end_error * np.sqrt(2 / np.pi)
        left_out = share * (1 - share) * (1 - cell["datasets"] / datasets)
        error = np.sqrt((changing + left_out) / cell["datasets"])
        assert abs(cell["coverage"] - reference) < rounding + 3 * error, cell


@pytest.mark.slow
def test_mean_and_variance():
    result = quick("mean_variance.toml", sizes=[20], datasets=100, draws=500)
    metrics = result.metrics
    assert list(metrics.parameter[:3]) == ["mean", "variance", "joint"]
    assert_sizes(metrics, [2.63, 9.7, 30.8, 2.73, 10.1, 31.0, 2.58, 8.4, 25.4, 2.67, 8.6, 26.9], metrics.size_se)
    assert_coverages(result, ("parameter", "n", "method"), 300)


@pytest.mark.slow
def test_missing_at_random():
    metrics = quick("missing_at_random.toml", sizes=[500], datasets=50, draws=375).metrics
    # Sizes have heavy tails here, which 50 data sets seldom show. These are their sds over the full study's 500.
    spreads = np.array([0.05, 0.11, 0.7, 0.09, 0.29, 1.46])
    assert_sizes(metrics, [1.06, 0.93, 2.15, 1.13, 1.14, 2.87], spreads / np.sqrt(50))


@pytest.mark.slow
def test_coverage_under_a_wrong_outcome_model():
    scenarios = [ScenarioSection(builtin="missing_2_square")]
    result = quick("missing_at_random.toml", sizes=[500], draws=375, scenarios=scenarios)
    assert_coverages(result, ("scenario", "n"), 500)


@pytest.mark.parametrize("kind", ["missing_1", "missing_2_as_printed", "missing_2_square"])
def test_the_mechanisms_average_six(kind):
    data = Scenario.builtin(kind).simulate(np.random.default_rng(0), 1_000_000)
    weighted = np.nan_to_num(data["y"]) * (1 + np.exp(-(data["x"] - 10) / 10))
    assert abs(weighted.mean() - 6) < 4 * weighted.std() / 1000
