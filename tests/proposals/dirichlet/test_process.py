import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tajax
from tajax import DirichletProcess, TajaxError, TajaxWarning
from tajax import functionals as fn
from tajax.proposals.dirichlet.process import stick_count
from tajax.proposals.dirichlet.user_base import build_base
from tests.examples import make_data, model_of, table_of
from tests.oracles import TEN, assert_distributed, mean_cdf, quantile_cdf

DATA = make_data()


def normal_base(concentration, **options):
    return DirichletProcess(concentration, {"y": dist.Normal(0, 10)}, **options)


@pytest.mark.parametrize("concentration", [0.01, 0.5, 30])
def test_prior_moments(concentration):
    mean, variance = (
        model_of({"y": TEN}, fn.MeanVariance("y"), normal_base(concentration)).prior_stream(0).take(100_000)
    )
    for values, expected in (
        (mean**2, 100 / (concentration + 1)),
        (variance, 100 * concentration / (concentration + 1)),
    ):
        assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("functional", "cdf"),
    [
        (fn.Mean("y"), lambda t: mean_cdf(t, TEN, 3, stats.norm(0, 10))),
        (fn.Quantile("y", 0.1), lambda t: quantile_cdf(t, TEN, 3, stats.norm(0, 10), 0.1)),
        (fn.Quantile("y", 0.8), lambda t: quantile_cdf(t, TEN, 3, stats.norm(0, 10), 0.8)),
    ],
)
def test_the_posterior_has_its_closed_form(functional, cdf):
    (draws,) = tajax.fit({"y": TEN}, functional, proposal=normal_base(3), draws=50_000).draws.values()
    points = np.concatenate([np.linspace(-12, 12, 13), TEN, TEN - 1e-9])
    assert np.abs(np.mean(draws.reshape(-1, 1) <= points, axis=0) - cdf(points)).max() < 2.2 / np.sqrt(draws.size)


@pytest.mark.parametrize("concentration", [0.5, 20])
def test_the_prior_of_a_quantile(concentration):
    draws = model_of({"y": TEN}, fn.Quantile("y", 0.3), normal_base(concentration)).prior_stream(0).take(20_000)
    assert_distributed(draws, lambda t: quantile_cdf(t, [], concentration, stats.norm(0, 10), 0.3))


@given(st.floats(0.01, 100), st.floats(1e-12, 0.1))
def test_truncation_is_the_least_that_meets_the_tolerance(concentration, tolerance):
    sticks, ratio = stick_count(concentration, tolerance), concentration / (1 + concentration)
    assert ratio ** (sticks - 1) <= tolerance * (1 + 1e-9) < ratio ** (sticks - 2) * (1 + 2e-9)


def test_truncation_hardly_moves_a_draw():
    usual, fine = (
        tajax.fit({"y": TEN}, fn.Mean("y"), proposal=normal_base(0.5, tolerance=t)).draws["mean"] for t in (1e-3, 1e-12)
    )
    assert 0 < np.sqrt(np.mean((usual - fine) ** 2)) < 0.01 * fine.std()


def test_each_kind_of_site_has_its_distribution_and_only_continuous_ones_are_rounded():
    laws = {
        "a": (dist.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
        "b": (dist.Cauchy(1, 2), stats.cauchy(1, 2)),
        "c": (dist.Gamma(2, 3), stats.gamma(2, scale=1 / 3)),
        "d": (dist.Uniform(0, 4), stats.uniform(0, 4)),
    }
    base = {name: ours for name, (ours, _) in laws.items()} | {"e": dist.Bernoulli(0.2)}
    model = model_of({name: [1.0] for name in base}, fn.Mean(list(base)), DirichletProcess(1, base, grid=3e-4))
    atoms = model.base.pilot()
    for name, (_, law) in laws.items():
        assert_distributed(atoms[name], law.cdf)
    assert stats.binomtest(int(atoms["e"].sum()), len(atoms["e"]), 0.2).pvalue > 1e-4
    assert [model.reference.columns[name][0] for name in "de"] == [pytest.approx(0.9999), 1]


def test_atoms_and_data_lie_on_the_grid():
    draws = tajax.fit({"y": TEN}, fn.Quantile("y", 0.1), proposal=normal_base(3, grid=0.25)).draws["quantile"]
    assert np.all(draws % 0.25 == 0) and len(np.unique(draws)) > 50
    with pytest.warns(TajaxWarning, match="Use a finer grid"):
        model_of({"y": TEN}, fn.Mean("y"), normal_base(3, grid=5))


def test_a_dependent_base():
    def base():
        a = numpyro.sample("a", dist.Bernoulli(0.2))
        numpyro.deterministic("y", jnp.where(a == 1, numpyro.sample("hidden", dist.Normal(5, 1)), 0.0))

    y, a = model_of(DATA, fn.Mean(["y", "a"]), DirichletProcess(1, base)).prior_stream(0).take(40_000)
    assert abs(np.mean(y - 5 * a)) < 4 * np.std(y - 5 * a) / 200
    assert_distributed(a[a > 1e-3], lambda t: 1 - stats.beta.sf(t, 0.2, 0.8) / stats.beta.sf(1e-3, 0.2, 0.8))


WIDE = {"x": dist.Normal(50, 10), "y": dist.Normal(0, 10), "a": dist.Bernoulli(0.5)}


@pytest.mark.parametrize(
    ("functional", "base", "message"),
    [
        (fn.Mean("y"), {"y": dist.Gamma(1, 1)}, "cannot produce the value -.* of column 'y', in rows"),
        (fn.Mean("x"), {"x": dist.Poisson(50)}, "cannot produce"),
        (fn.Mean("a"), {"a": dist.Bernoulli(1.0)}, "cannot produce the value 0"),
        (fn.Mean("y"), {"Y": dist.Normal()}, "no distribution for column 'y'.*Did you mean 'y'"),
        (fn.Mean("y"), {"y": dist.Normal(jnp.zeros(2))}, "must give one number"),
        (fn.Mean("y"), lambda rows: None, "must take no arguments"),
        (fn.LinearRegression("y ~ C(a)"), WIDE | {"a": dist.Normal()}, r"for the factor C\(a\)"),
        (fn.LinearRegression("y ~ log(x)"), WIDE | {"x": dist.Normal(0, 99)}, r"log\(x\) is NaN"),
        (fn.AverageTreatmentEffect("y ~ x", "a ~ x"), WIDE | {"a": dist.Normal()}, "Use a Bernoulli base"),
        (fn.AIPWMean("gappy ~ x", "~ x"), WIDE | {"gappy": dist.Normal()}, "always gives 'observed' the value 1"),
    ],
)
def test_bad_bases(functional, base, message):
    with pytest.raises(TajaxError, match=message):
        tajax.fit(DATA, functional, proposal=DirichletProcess(1, base))


@pytest.mark.parametrize(
    "options", [{"concentration": 0}, {"grid": -1}, {"tolerance": 2}, {"base": {"y": 3}}, {"base": "y"}]
)
def test_bad_settings(options):
    with pytest.raises(TajaxError, match=next(iter(options))):
        DirichletProcess(**options)


def test_a_traced_base_is_used_again_only_if_nothing_can_have_changed():
    table, shift = table_of({"y": TEN}, fn.Mean("y")), [0.0]

    class Shifted(dist.Normal):
        def sample(self, key, sample_shape=()):
            return super().sample(key, sample_shape) + shift[0]

    def model():
        numpyro.sample("y", dist.Normal(shift[0], 1))

    assert build_base({"y": dist.Normal(0, 2)}, table) is build_base({"y": dist.Normal(0, 2)}, table)
    nested = dist.TransformedDistribution(Shifted(), dist.transforms.AffineTransform(0, 1))
    for shift[0] in (0.0, 5.0):
        for base in ({"y": dist.Normal(shift[0], 1)}, {"y": Shifted()}, {"y": nested}, model):
            assert build_base(base, table).pilot()["y"].mean() == pytest.approx(shift[0], abs=0.05)
