import numpy as np
from scipy import stats

from tajax.config.study import TextSimulator
from tajax.distributions.text import parse_model
from tajax.functionals import Mean
from tajax.studies.plan import Plan, Task
from tajax.studies.scenarios import Scenario


def test_a_data_set_is_the_same_alone_and_in_a_batch(monkeypatch):
    monkeypatch.setattr("tajax.studies.plan._ROWS_SIMULATED_AT_ONCE", 3000)
    simulate = TextSimulator(parse_model({"x": "Exponential(1)", "y": "Normal(x, 2)"}, "column", {}))
    plan = Plan.of(Scenario("s", simulate, {"mean": 1}, Mean("y")), 700, "bb", 9, 100, 4, 0, "mh", 0.95)
    batch = [made() for made in plan.simulations(Task(0, 700, "bb", 2, 9))]
    for dataset, data in zip(range(2, 9), batch, strict=True):
        np.testing.assert_array_equal(data["y"], plan.table(plan.scenarios[0], 700, dataset).columns["y"])
    noise = np.concatenate([data["y"] - data["x"] for data in batch])
    assert len(set(noise)) == 7 * 700 and stats.kstest(noise, stats.norm(0, 2).cdf).pvalue > 0.001
