import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import tajax
from tajax import TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.results.display.plots import sensitivity
from tests.oracles import TEN, assert_moments

SHARE = {"y": np.arange(20) < 7}


@pytest.fixture(scope="module")
def flat():
    return tajax.fit(SHARE, fn.Mean("y"), {"mean": dist.Beta(1, 1)}, draws=25_000)


def assert_beta(posterior, a, b):
    assert_moments(posterior, "mean", a / (a + b), stats.beta(a, b).std(), 0.03)


def test_a_new_prior_needs_no_new_draws_even_after_saving(flat, tmp_path):
    flat.save(tmp_path / "saved")
    for old in (flat, tajax.load(tmp_path / "saved"), pickle.loads(pickle.dumps(flat))):
        new = tajax.reweight(old, {"mean": dist.Beta(10, 10)})
        assert_beta(new, 17, 23)
        assert "Beta(concentration1=10" in repr(new)
    assert_beta(tajax.reweight(new, {"mean": dist.Beta(1, 3)}), 8, 16)


def test_the_recorded_seed_gives_the_draws_again(flat):
    prior = {"mean": dist.Beta(10, 10)}
    moved = tajax.reweight(flat, prior, seed=7)
    again, other = (tajax.reweight(flat, prior, seed=seed) for seed in (moved.settings["seed"], 0))
    assert np.array_equal(again.draws["mean"], moved.draws["mean"])
    assert not np.array_equal(other.draws["mean"], moved.draws["mean"])
    assert moved.settings["reweighted_from"] == {key: flat.settings[key] for key in ("prior", "sampler", "seed")}
    with pytest.raises(TajaxError, match="seed must be a whole number"):
        tajax.reweight(flat, prior, seed=-1)


def test_what_the_old_prior_ruled_out_comes_back():
    bounded = tajax.fit(SHARE, fn.Mean("y"), {"mean": dist.Uniform(0.35, 1)})
    assert_beta(tajax.reweight(bounded, {"mean": dist.Beta(1, 1)}), 8, 14)


@pytest.mark.slow
def test_a_tempered_posterior_is_reweighted_from_its_own_draws():
    with pytest.warns(TajaxWarning, match="disagree"):
        tempered = tajax.fit({"y": np.arange(50) < 5}, fn.Mean("y"), {"mean": dist.Beta(200, 200)})
    with pytest.warns(TajaxWarning, match="disagree"):
        moved = tajax.reweight(tempered, {"mean": dist.Beta(210, 200)})
    assert_moments(moved, "mean", 215 / 460, stats.beta(215, 245).std(), 0.05)


def test_it_says_when_it_is_no_longer_reliable(flat):
    unsaved = pickle.loads(pickle.dumps(tajax.fit({"y": TEN}, fn.Mean("y"), {"mean": dist.Normal(3, 2)})))
    with pytest.warns(TajaxWarning) as caught:
        tajax.reweight(unsaved, {"mean": dist.Normal(30, 1)})
    for words in ("disagree", "only continued in a straight line", "no longer reliable"):
        assert any(words in str(warning.message) for warning in caught)
    with pytest.raises(TajaxError, match="no mass"):
        tajax.reweight(flat, {"mean": dist.Uniform(2, 3)})
    with pytest.raises(TajaxError, match="Fit with a prior"):
        tajax.reweight(tajax.fit(SHARE, fn.Mean("y")), {"mean": dist.Beta(1, 1)})
    with pytest.raises(TajaxError, match="must be on 'mean'"):
        tajax.reweight(
            tajax.fit({"y": TEN}, fn.MeanVariance("y"), {"mean": dist.Normal(3, 2)}), {"variance": dist.Gamma(2, 1)}
        )


def test_the_effective_likelihood_of_a_share_is_the_binomial(flat):
    points = np.array([0.2, 0.3, 0.4, 0.5, 0.6])
    # With the default φ = 1, q is Beta(½, ½).
    exact = stats.beta.pdf(points, 7.5, 13.5) / stats.beta.pdf(points, 0.5, 0.5)
    for posterior in (flat, pickle.loads(pickle.dumps(flat))):
        found = posterior.effective_likelihood({"mean": points})
        np.testing.assert_allclose(found / found[1], exact / exact[1], rtol=0.06)
    assert np.isnan(flat.effective_likelihood({"mean": 1.01}))


def test_sensitivity_is_the_posterior_under_a_wider_prior():
    narrow, wide = (tajax.fit({"y": TEN}, fn.Mean("y"), {"mean": dist.Normal(3, width)}) for width in (1, 2))
    row = sensitivity(narrow, "mean", 0.95).set_index("width").loc[2]
    assert [row["mean"], row.lower, row.upper] == pytest.approx(
        [wide.mean()["mean"], *wide.interval()["mean"]], abs=0.06
    )
