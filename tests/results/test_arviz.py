import pickle

import numpy as np
import pandas as pd
import pytest

import tajax
from tajax import Posterior, TajaxError
from tajax import functionals as fn
from tajax.results.export import _arviz
from tests.examples import ROOT
from tests.oracles import TEN

az = _arviz()
IS_TREE = not az.__version__.startswith("0.")
COUNTS = np.arange(10) % 3 + 1


def made_of(*names):
    draws = np.random.default_rng(0).normal(size=(len(names), 4, 100)) + 10 * np.arange(len(names))[:, None, None]
    return Posterior(dict(zip(names, draws, strict=True)), {}, {})


def means(exported, **options):
    table = az.summary(exported, kind="stats", round_to="none", **options)
    assert table.index.is_unique
    return {name.replace("\N{DIVISION SLASH}", "/"): float(mean) for name, mean in table["mean"].items()}


@pytest.fixture(scope="module")
def predicted():
    data = pd.DataFrame({"y": TEN, "event": np.arange(10) % 2, "n": COUNTS})
    return tajax.fit(data, fn.Mean(["y", "event"]), counts="n", predict=True, draws=1000)


def test_a_vector_has_a_dimension_and_its_entries_keep_their_names():
    posterior = made_of("mean[a]", "mean[b]", "beta[0]", "beta[1]", "one[y]", "q", "q[a]", "q[b]", "g[T.b]", "g[T.c]")
    exported, expected = posterior.to_arviz(), posterior.mean()
    group = exported["posterior"]
    assert list(group.data_vars) == ["mean", "beta", "one[y]", "q", "q[a]", "q[b]", "g[T.b]", "g[T.c]"]
    assert means(exported) == pytest.approx(expected)
    assert means(exported, var_names=["mean"]) == pytest.approx({k: expected[k] for k in ("mean[a]", "mean[b]")})
    np.testing.assert_array_equal(group["beta"].sel(beta_dim_0=1), posterior.draws["beta[1]"])
    for name, values in posterior.draws.items():
        np.testing.assert_array_equal(group[name], values)
    if not IS_TREE:
        pd.testing.assert_frame_equal(exported.to_dataframe(), posterior.to_frame(), check_like=True)
        assert means(az.from_dict(**exported.to_dict())) == pytest.approx(expected)


@pytest.mark.parametrize(
    "names",
    [
        ("mean[a]", "mean[b]"),
        ("Intercept", "I(a / 10)", "g[a]:h[u]", "g[b]:h[u]"),
        ("mean[mg/dl]", "mean[body mass]"),
        ("I(a / 10):g[u]", "I(a / 10):g[v]"),
    ],
)
def test_any_names_give_a_file_that_opens(names, tmp_path):
    posterior = made_of(*names)
    exported = pickle.loads(pickle.dumps(posterior.to_arviz()))
    exported.to_netcdf(path := str(tmp_path / "draws.nc"))
    opened = az.from_netcdf(path)
    assert means(opened) == pytest.approx(posterior.mean())
    opened.close()
    for name, values in posterior.draws.items():
        spelt = name.replace("/", "\N{DIVISION SLASH}") if IS_TREE else name
        np.testing.assert_array_equal(exported["posterior"][spelt], values)


def test_the_observed_data_are_exported_after_loading_too(predicted, tmp_path):
    predicted.save(tmp_path)
    for posterior in (predicted, tajax.load(tmp_path)):
        observed = posterior.to_arviz()["observed_data"]
        np.testing.assert_allclose(observed["y"], np.repeat(TEN, COUNTS), atol=1e-3)
        np.testing.assert_array_equal(observed["event"], np.repeat(np.arange(10) % 2, COUNTS))


def test_format_1_gives_its_sorted_data():
    stored = tajax.load(ROOT / "tests/stored/posterior-1.npz")
    [name], exported = stored.predictive.columns, stored.to_arviz(replicates=5)
    with np.load(ROOT / "tests/stored/posterior-1.npz") as arrays:
        np.testing.assert_array_equal(exported["observed_data"][name], arrays["predictive_data"][0])
    assert exported["posterior_predictive"][name].shape == (1, 5, stored.settings["rows"])


def test_each_replicate_comes_from_one_draw_of_the_distribution(predicted):
    new = predicted.to_arviz(replicates=2000)["posterior_predictive"]
    assert set(np.unique(new["event"])) == {0, 1}
    shares, theta = new["event"].values[0].mean(axis=1), predicted.draws["mean[event]"]
    # Rows from different draws would leave out the first term, which is about half.
    variance = theta.var() + np.mean(theta * (1 - theta)) / COUNTS.sum()
    assert shares.mean() == pytest.approx(theta.mean(), abs=4 * np.sqrt(variance / 2000))
    assert shares.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 2000))
    for posterior, replicates, message in ((predicted, 2001, "at most"), (made_of("x"), 5, "predict=True")):
        with pytest.raises(TajaxError, match=message):
            posterior.to_arviz(replicates)


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")  # ArviZ's own
def test_a_predictive_check_draws_the_data_and_each_replicate(predicted):
    from matplotlib import pyplot

    exported = predicted.to_arviz(replicates=20)
    if IS_TREE:
        az.plot_ppc_dist(exported, var_names=["y"], kind="kde", num_samples=20, backend="matplotlib")
    else:
        az.plot_ppc(exported, var_names=["y"], mean=False)
    curves = [line.get_ydata() for line in pyplot.gcf().axes[0].lines if len(line.get_ydata())]
    pyplot.close()
    assert len(curves) == 21 and np.isfinite(curves).all()
