"""Estimators that prepare their data on the host, or pad by what they hold, in many fits at once."""

import numpy as np
import pandas as pd
import pytest

import tajax
from tajax.methods.each import fit_each
from tests.examples import EXAMPLES, make_data

KINDS = (
    "classification",
    "win_ratio",
    "cumulative_incidence",
    "stratified_cox",
    "prediction_powered",
    "cross_fitted_effect",
)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_group_and_each_data_set_of_a_study_gets_its_own_posterior(kind):
    example, parts = EXAMPLES[kind], [make_data(seed) for seed in range(3)]
    name = list(tajax.plug_in(parts[0], example.functional))[-1]
    expected = [example.reference(part, np.ones(120))[-1] for part in parts]
    frame = pd.concat([pd.DataFrame(part).assign(part=index) for index, part in enumerate(parts)])
    each = fit_each(frame, example.functional, by="part", draws=500)
    means, sds = (np.array([getattr(each[index], what)()[name] for index in range(3)]) for what in ("mean", "sd"))
    assert np.all(np.abs(means - expected) < 0.3 * sds) and np.ptp(expected) > 0.6 * sds.max()

    scenario = tajax.Scenario("parts", lambda generator, n: parts[generator.integers(3)], {name: 0}, example.functional)
    found = tajax.study(scenario, 120, "tab", datasets=8, draws=500, progress=False).results.estimate.to_numpy()
    gaps = np.abs(found[:, None] - means) / sds
    assert np.all(gaps.min(axis=1) < 0.15) and len(set(gaps.argmin(axis=1))) > 1
