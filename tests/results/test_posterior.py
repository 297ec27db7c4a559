import json
import os
import zipfile

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import tajax
from tajax import Posterior, TajaxError
from tajax import functionals as fn
from tests.examples import ROOT
from tests.oracles import TEN


@pytest.fixture(scope="module")
def posterior():
    return tajax.fit({"y": TEN}, fn.MeanVariance("y"), {"mean": dist.Normal(3, 2)}, sampler="mh", draws=1000)


def made_of(draws):
    return Posterior({"x": draws}, {}, {"ess": {"x": draws.size}})


def test_summaries_of_a_known_distribution():
    exponential = made_of(
        np.random.default_rng(0).permutation(stats.expon.ppf((np.arange(40_000) + 0.5) / 40_000)).reshape(4, -1)
    )
    row = exponential.summary(0.9).loc["x"]
    expected = {"mean": 1, "sd": 1, "lower": 0.05129, "upper": 2.9957, "ess": 40_000, "r_hat": 1, "mcse": 0.005}
    assert row.to_dict() == pytest.approx(expected, rel=1e-3)
    assert exponential.interval(0.9, "hdi")["x"] == pytest.approx((0, 2.3026), abs=1e-3)


def test_r_hat_sees_chains_that_disagree():
    assert made_of(np.random.default_rng(0).normal(size=(4, 500)) + np.arange(4)[:, None]).r_hat()["x"] > 1.4


def test_printing_shows_every_parameter_and_the_acceptance_rate(posterior):
    assert 0.5 < posterior.acceptance_rate < 1
    assert all(word in repr(posterior) for word in ("mean", "variance", f"{posterior.acceptance_rate:.1%}"))


def test_a_saved_posterior_comes_back_whole(posterior, tmp_path):
    posterior.save(path := tmp_path / "new" / "result.tajax")
    loaded = tajax.load(path)
    assert loaded.to_dict() == posterior.to_dict()
    np.testing.assert_array_equal(loaded.draws["variance"], posterior.draws["variance"])
    with np.load(path, allow_pickle=False) as plain:
        assert plain["draws"].shape == (2, 4, 1000)


def test_format_1_still_opens():
    stored = tajax.load(ROOT / "tests/stored/posterior-1.npz")
    assert stored.to_dict() == json.loads(
        (ROOT / "tests/stored/posterior-1.json").read_text(), parse_float=lambda x: pytest.approx(float(x))
    )


def test_format_1_keeps_its_predictions_and_its_evidence():
    stored = tajax.load(ROOT / "tests/stored/posterior-1.npz")
    assert len(stored.predictive.observations) == 20 and stored.predictive.cdf_band()["mean"].is_monotonic_increasing
    with pytest.warns(tajax.TajaxWarning, match="no longer reliable"):  # it has only 20 draws
        assert tajax.reweight(stored, {"mean": dist.Normal(6, 1)}).mean()["mean"] > stored.mean()["mean"]


def test_a_failed_save_leaves_the_old_file(posterior, tmp_path, monkeypatch):
    (path := tmp_path / "result").write_text("old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(TajaxError, match="No space left"):
        posterior.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_damaged_newer_and_pickled_files_are_refused(posterior, tmp_path):
    posterior.save(path := tmp_path / "result")
    whole = path.read_bytes()
    for damaged in (b"", whole[:-200], whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]):
        path.write_bytes(damaged)
        with pytest.raises(TajaxError, match="damaged"):
            tajax.load(path)
    for version, message in ((99, "Upgrade tajax"), (1, "allow_pickle")):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("record.json", json.dumps({"format": "tajax posterior", "version": version}))
            with archive.open("draws.npy", "w") as member:
                np.save(member, np.array([{}], object))
        with pytest.raises(TajaxError, match=message):
            tajax.load(path)
