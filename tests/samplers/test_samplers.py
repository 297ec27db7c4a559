import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tajax.engine import random
from tajax.engine.kernel import Kernel
from tajax.engine.runtime import float64_with_jax_defaults
from tajax.proposals.posterior import RESAMPLERS
from tajax.samplers.metropolis import accepted_steps
from tajax.samplers.pool import Pool, effective_draws, systematic_counts


def pool_of(log_m, seed=0, count=8000, size=1):
    theta = np.random.default_rng(seed).normal(size=(size, count))
    return Pool(theta, log_m(theta), log_m, np.array([(-np.inf, np.inf)] * size))


@pytest.mark.parametrize("name", RESAMPLERS)
class TestConformance:
    def test_the_stated_error_is_the_real_one(self, name):
        """Normal(0, 1) times Normal(2, 1) is Normal(1, √½)."""
        runs = [RESAMPLERS[name](pool_of(lambda t: -((t[0] - 2) ** 2) / 2, seed), 4, 2000, seed) for seed in range(40)]
        scores = np.array([(run.draws.mean() - 1) / np.sqrt(0.5 / run.effective[0]) for run in runs])
        assert stats.chi2.ppf(1e-3, 40) / 1.5 < np.sum(scores**2) < stats.chi2.isf(1e-3, 40)
        assert np.mean([run.draws.var() for run in runs]) == pytest.approx(0.5, rel=0.02)

    def test_draws_keep_to_the_support_and_to_the_seed(self, name):
        pool = pool_of(lambda t: np.where(t[0] > t[1], 0, -np.inf), size=2)
        first, again, other = (RESAMPLERS[name](pool, 4, 2000, seed) for seed in (0, 0, 1))
        assert first.draws.shape == (2, 4, 2000) and np.all(first.draws[0] > first.draws[1])
        assert abs(first.draws[0].mean() - 1 / np.sqrt(np.pi)) < 4 / np.sqrt(first.effective[0])
        assert np.array_equal(first.draws, again.draws) and not np.array_equal(first.draws, other.draws)

    def test_copies_never_count_as_independent(self, name):
        pool = pool_of(lambda t: np.where(np.abs(t[0]) < 0.003, 0, -np.inf))
        assert RESAMPLERS[name](pool, 4, 2000, 0).effective[0] <= np.isfinite(pool.log_weights).sum()


kernel = Kernel(accepted_steps)


@given(st.integers(0, 1000), st.sampled_from([0.1, 3, 50]))
def test_the_parallel_chain_is_the_sequential_one(seed, spread):
    log_weights = np.random.default_rng(seed).normal(0, spread, (2, 700))
    log_weights[:, ::7] = -np.inf
    with float64_with_jax_defaults():
        luck = np.asarray(random.exponential(random.word(np.uint64(seed), np.arange(1400)))).reshape(2, 700)
    current, expected = np.zeros(2), np.zeros((2, 700), bool)
    for step in range(700):
        expected[:, step] = log_weights[:, step] + luck[:, step] > current
        current = np.where(expected[:, step], log_weights[:, step], current)
    np.testing.assert_array_equal(kernel(log_weights, np.zeros(2), np.uint64(seed)), expected)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30).filter(lambda w: sum(w) > 1e-6), st.integers(1, 500))
def test_resampling_rounds_each_expected_count(weights, count):
    weights = np.array(weights) / sum(weights)
    counts = systematic_counts(weights, count, np.random.default_rng(count))
    assert counts.sum() == count and np.all(np.abs(counts - count * weights) < 1)
    assert effective_draws(np.arange(len(counts), dtype=float)[None], counts)[0] <= np.count_nonzero(counts) + 1e-9
