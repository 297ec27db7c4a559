import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tajax.engine import elementary, random
from tajax.engine.runtime import float64_with_jax_defaults
from tests.oracles import assert_distributed


@pytest.fixture(autouse=True)
def float64():
    with float64_with_jax_defaults():
        yield


def bits(count=200_000):
    return random.word(random.stream("test"), jnp.arange(count))


def test_splitmix64_gives_its_published_outputs():
    expected = [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]
    assert random.word(np.uint64(1234567), np.arange(5)).tolist() == expected
    assert int(random.word(np.uint64(0), 0)) == 0xE220A8397B1DCDAF


@pytest.mark.parametrize(
    ("sampler", "law"), [("uniform", stats.uniform), ("exponential", stats.expon), ("normal", stats.norm)]
)
def test_distributions(sampler, law):
    assert_distributed(np.asarray(getattr(random, sampler)(bits())), law.cdf)


@pytest.mark.parametrize("shape", [0.05, 0.5, 1, 3.7, 40, 1e6, 1e12])
def test_gamma(shape):
    assert_distributed(np.asarray(random.gamma(bits(), shape)), stats.gamma(shape).cdf)


def test_extreme_bits_give_positive_finite_weights():
    extremes = jnp.array([0, 2**64 - 1], jnp.uint64)
    assert np.all((random.exponential(extremes) > 0) & (random.exponential(extremes) < 23))
    assert np.all(np.isfinite(random.normal(extremes)))
    assert np.all(random.gamma(extremes, 0.0) == 0)


def test_rows_draws_and_branches_are_uncorrelated():
    states = bits(100_000)
    columns = [*random.words(states, 3), random.word(states[::-1], 0), jnp.roll(random.word(states, 0), 1)]
    columns += [random.word(random.branch(states, label), 0) for label in ("atoms", "sticks")]
    correlations = np.corrcoef([random.uniform(column) for column in columns])
    assert np.abs(correlations - np.eye(len(columns))).max() < 4.5 / np.sqrt(len(states))


@given(st.floats(1e-300, 1e300))
def test_logarithm(x):
    assert float(elementary.log(jnp.float64(x))) == pytest.approx(np.log(x), rel=1e-14)
    single = np.float32(np.clip(x, 1e-30, 1e30))
    assert float(elementary.log(jnp.asarray(single))) == pytest.approx(np.log(float(single)), rel=5e-7)


def test_edges_of_the_logarithm_and_softplus():
    np.testing.assert_array_equal(elementary.log(jnp.array([0, -1, np.inf, np.nan])), [-np.inf, np.nan, np.inf, np.nan])
    x = np.linspace(-60, 60, 241)
    np.testing.assert_allclose(elementary.softplus(jnp.asarray(x)), np.logaddexp(0, x), rtol=1e-12)


def test_the_logarithms_remainder_keeps_its_digits_in_float32():
    t = (np.geomspace(1e-7, 0.9, 300) * [[-1], [1]]).ravel().astype(np.float32)
    exact = sum(-((-t.astype(float)) ** k) / k for k in range(4, 400))
    np.testing.assert_allclose(elementary.log_beyond_cubic(jnp.asarray(t)), exact, rtol=3e-5)


def test_expit_in_float32_keeps_its_digits_in_both_tails():
    x = np.linspace(-80, 80, 64_001, dtype=np.float32)
    error = np.asarray(jax.jit(elementary.expit)(x)) * (1 + np.exp(-x.astype(float))) - 1
    # Rounding x itself would move the result by |x| times float32's precision.
    assert np.all(np.abs(error) < np.finfo(np.float32).eps * (3 + np.abs(x)))
    edges = elementary.expit(jnp.array([-np.inf, -1e30, 0, 1e30, np.inf, np.nan], np.float32))
    np.testing.assert_allclose(edges, [0, 0, 0.5, 1, 1, np.nan], atol=1e-37)
