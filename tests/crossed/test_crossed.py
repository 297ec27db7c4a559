"""Features that are right alone must be right together."""

import pytest

from tajax.engine.blocking import MOST_UNTILED_ROWS
from tests.crossed import axes
from tests.crossed.axes import Case
from tests.crossed.estimators import ESTIMATORS
from tests.crossed.generate import pairs_in, pairwise_cases, possible_pairs
from tests.crossed.relations import faults_of

QUICK = [
    Case("python_mean", rows=MOST_UNTILED_ROWS + 1, prior="none"),
    Case("python_penalised", counts=True, source="polars"),
    Case("python_penalised", where=True, source="mapping", design="clusters", clusters=30, prior="none"),
    Case("python_mean", dropped=True, source="file", door="fit_each", prior="none"),
    Case("win_ratio", rows=48, door="reweight", prior="informative"),
    Case("mean", derived=True, door="study", source="file", seed=1),
]


@pytest.mark.parametrize("case", QUICK, ids=str)
def test_a_few_cases(case, tmp_path):
    assert not faults_of(case, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_pair_of_features(estimator, tmp_path):
    cases = [case for case in pairwise_cases() if case.estimator == estimator]
    faults = [f"{case!r}\n    {fault}" for case in cases for fault in faults_of(case, tmp_path)]
    assert cases and not faults, "\n".join(faults)


@pytest.mark.slow
def test_every_possible_pair_meets_and_every_size_is_tried():
    def value(case, axis):
        own = getattr(case, axis)
        return next(each for each in axes.AXES[axis] if own in each) if axis in axes.SIZES else own

    cases = pairwise_cases()
    met = {pair for case in cases for pair in pairs_in({axis: value(case, axis) for axis in axes.AXES})}
    assert met == set(possible_pairs())
    for axis in axes.SIZES:
        assert {getattr(case, axis) for case in cases} == {size for each in axes.AXES[axis] for size in each}
