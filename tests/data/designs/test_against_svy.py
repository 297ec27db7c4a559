"""Generated samples under every kind of design, against the linearisation of the `svy` library."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import tajax
from tajax import functionals as fn

svy = pytest.importorskip("svy")

COLUMNS = {"clusters": "c", "strata": "s", "weights": "w", "population": "N"}
DESIGNS = [roles for count in range(5) for roles in itertools.combinations(COLUMNS, count)]
# How many units each stratum has. The first two are censuses, and the stratum of one unit needs a population.
SIZES = [1, 6, *[2] * 40, *[3] * 20, 9, 40, 50]
TOGETHER = fn.Derived({"y": fn.Mean("y"), "x": fn.Mean("x"), "b": fn.LinearRegression("y ~ x")}, {"ratio": "y / x"})


def generated(roles, seed, sizes=SIZES):
    """Labels repeat across strata. `keep` empties some units and one stratum, and so do gaps and weights of 0."""
    generator = np.random.default_rng(seed)
    sizes = np.array(sizes) + ((np.array(sizes) == 1) & ("population" not in roles))
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    unit = np.repeat(np.arange(len(stratum)), generator.integers(1, 5, len(stratum)) if "clusters" in roles else 1)
    s, count = stratum[unit], len(unit)

    def noise():
        levels = generator.uniform(-1, 1, len(sizes))[s] + generator.uniform(-1, 1, len(stratum))[unit]
        return levels + generator.uniform(-1, 1, count)

    population = np.where(np.arange(len(sizes)) < 2, sizes, np.ceil(sizes * generator.uniform(1.1, 4, len(sizes))))
    x = 4 + noise()
    y = x + (x - 4) ** 2 / 4 + noise()
    rows = {
        "s": s,
        "c": unit - np.searchsorted(stratum, s) * ("strata" in roles),
        "w": generator.uniform(1, 2, count) * (1 + s % 2) * (generator.random(count) > 0.03),
        "N": population[s] if "strata" in roles else 2.0 * len(stratum),
        "n": generator.choice([0, 1, 2], count, p=[0.1, 0.6, 0.3]).clip(min=(s < len(sizes) - 2) * 1),
        "keep": (s != 5) & (unit % 11 != 3) & (generator.random(count) > 0.1),
        "x": x,
        "y": y,
        "b": (y - 4 > 3 * generator.logistic(size=count)) * 1.0,
        "is_gap": generator.random(count) < 0.05,
    }
    return pd.DataFrame(rows).sample(frac=1, random_state=0)


def case(roles, seed, is_messy, has_counts, sizes=SIZES):
    """The data and options for tajax; and the same for svy, with the counts and implied weights written out."""
    rows, options = generated(roles, seed, sizes), {"design": tajax.Design(**{role: COLUMNS[role] for role in roles})}
    if has_counts and "clusters" not in roles:  # the copies are sampled units too
        rows["N"] = np.where(rows.s < 2, rows.groupby("s").n.transform("sum"), 2 * rows.N) if "strata" in roles else 999
    plain = rows.loc[rows.index.repeat(rows.n if has_counts else 1)].reset_index(drop=True)
    plain = plain.assign(s=plain.s * ("strata" in roles), c=plain.c if "clusters" in roles else plain.index)
    if "weights" not in roles:
        plain["w"] = plain.N / plain.groupby("s").c.transform("nunique") if "population" in roles else 1.0
    plain["used"] = (plain.keep & ~plain.is_gap) | (not is_messy)
    if is_messy:
        rows = rows.assign(y=rows.y.mask(rows.is_gap), b=rows.b.mask(rows.is_gap))
        options |= {"where": "keep", "missing": "drop"}
    return rows, options | ({"counts": "n"} if has_counts else {}), plain


def sample_of(plain, roles):
    design = svy.Design(
        stratum="s", psu="c", wgt="w", pop_size="N" if "population" in roles else None, singleton="skip"
    )
    return svy.Sample(pl.from_pandas(plain), design)


def allowance(plain, terms, instruments, residuals, entry):
    """How far the bootstrap's sd may be from linearisation's, as a share, for Σ w·z·(y − xβ) = 0.

    With the units' factors 1 + e, a draw is θ + L/(1 + D) in one dimension, where L = Σ e·influence and
    D = Σ e·leverage. To second order its variance is E[L²] − 2E[L²D] + 3E[L²D²] − (E[LD])². The third moment of e is
    at most 2, as for Exp(1), so the second term takes at most 4 Σ share·leverage, with each unit's share of E[L²].
    The rest adds at most 8 Σ leverage²/terms, by Cauchy-Schwarz. Their signs are opposite, and an sd moves by half.
    """
    weighted = instruments * (plain.w * plain.used).to_numpy()
    pulls = np.linalg.solve(weighted @ terms.T, weighted)
    parts = pd.DataFrame({"influence": pulls[entry] * residuals, "leverage": np.sum(pulls * terms, axis=0)})
    units = parts.groupby([plain.s, plain.c]).sum()
    shares = units.influence**2 / np.sum(units.influence**2)
    return max(2 * shares @ units.leverage, 4 * units.leverage @ units.leverage / len(terms))


def assert_agrees(name, estimates, posterior, theirs, allowed):
    assert estimates[name] == pytest.approx(theirs.est, rel=1e-6, abs=1e-6)  # the ridge is 1e-8
    draws = posterior.draws[name].ravel()
    error = np.sqrt((stats.kurtosis(draws, fisher=False) - 1) / (4 * len(draws)))
    assert draws.std() == pytest.approx(theirs.se, rel=4 * error + allowed)


def rubins_shortfall(plain, roles):
    """Outside a survey the factors are Dirichlet(1), whose variance is (n − 1)/(n + 1) of the unbiased one."""
    return 0 if set(roles) - {"clusters"} else 1 / plain.c[plain.used].nunique()


QUICK = [(("strata", "population"), True, True), (tuple(COLUMNS), True, False)]


@pytest.mark.parametrize(
    ("roles", "is_messy", "has_counts"),
    [
        pytest.param(*each, marks=[] if each in QUICK else pytest.mark.slow)
        for each in itertools.product(DESIGNS, [False, True], [False, True])
    ],
    ids=lambda value: "+".join(value) if isinstance(value, tuple) else None,
)
def test_means_ratios_and_linear_regressions(roles, is_messy, has_counts):
    rows, options, plain = case(roles, DESIGNS.index(roles), is_messy, has_counts)
    estimates, posterior = (method(rows, TOGETHER, **options) for method in (tajax.plug_in, tajax.bayesian_bootstrap))
    sample, used, shortfall = sample_of(plain, roles), pl.col("used"), rubins_shortfall(plain, roles)
    y, x = plain.y.to_numpy(), np.array([np.ones(len(plain)), plain.x])
    (mean,), (ratio,) = (
        found.estimates
        for found in (sample.estimation.mean("y", where=used), sample.estimation.ratio("y", "x", where=used))
    )
    intercept, slope = sample.glm.fit("y", x=["x"], where=used).coefs
    residuals = y - intercept.est - slope.est * x[1]
    for name, theirs, equations in (
        ("y", mean, (x[:1], x[:1], y - mean.est, 0)),
        ("ratio", ratio, (x[1:], x[:1], y - ratio.est * x[1], 0)),
        ("b[Intercept]", intercept, (x, x, residuals, 0)),
        ("b[x]", slope, (x, x, residuals, 1)),
    ):
        assert_agrees(name, estimates, posterior, theirs, allowance(plain, *equations) + shortfall)


@pytest.mark.slow
@pytest.mark.parametrize("roles", [("clusters",), ("strata", "population"), tuple(COLUMNS)], ids="+".join)
def test_logistic_regressions(roles):
    (rows, options, plain), functional = case(roles, 0, True, False), fn.LogisticRegression("b ~ x")
    estimates, posterior = (method(rows, functional, **options) for method in (tajax.plug_in, tajax.bayesian_bootstrap))
    intercept, slope = sample_of(plain, roles).glm.fit("b", x=["x"], family="binomial", where=pl.col("used")).coefs
    x, p = np.array([np.ones(len(plain)), plain.x]), stats.logistic.cdf(intercept.est + slope.est * plain.x)
    allowed = allowance(plain, x * p * (1 - p), x, plain.b.to_numpy() - p, 1) + rubins_shortfall(plain, roles)
    assert_agrees("x", estimates, posterior, slope, allowed)


@pytest.mark.slow
def test_strata_large_enough_for_exponential_factors():
    rows, options, plain = case(roles := ("strata", "population"), 0, True, False, [200, 200, 220, 260])
    estimates, posterior = (
        method(rows, fn.Mean("y"), **options) for method in (tajax.plug_in, tajax.bayesian_bootstrap)
    )
    (mean,), ones = (
        sample_of(plain, roles).estimation.mean("y", where=pl.col("used")).estimates,
        np.ones((1, len(plain))),
    )
    allowed = allowance(plain, ones, ones, plain.y.to_numpy() - mean.est, 0) + 1 / 220
    assert_agrees("mean", estimates, posterior, mean, allowed)
