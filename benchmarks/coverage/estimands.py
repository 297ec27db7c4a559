"""Each built-in functional, with errors of several laws."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from benchmarks.coverage.cell import VAGUE, VAGUE_AND_POSITIVE, Cell
from tajax import functionals as fn

# The defaults were chosen on the first four. The last two confirm them.
LAWS = {
    "gamma(2)": stats.gamma(2),
    "t(5)": stats.t(5),
    "lognormal(0.6)": stats.lognorm(0.6),
    "laplace": stats.laplace(),
    "inverse Gaussian(0.4)": stats.invgauss(0.4),
    "t(7)": stats.t(7),
}
SIZES = (20, 50, 500)
_ARMS = {"outcome": "y ~ x", "treatment": "a ~ x"}
# Each functional, and the parameter that is judged and has the prior.
FUNCTIONALS = {
    "mean": (fn.Mean("e"), "mean"),
    "variance": (fn.MeanVariance("e"), "variance"),
    "median": (fn.Quantile("e", 0.5), "quantile"),
    "skewness": (fn.Skewness("e"), "skewness"),
    "correlation": (fn.Correlation("x", "y"), "correlation"),
    "mean difference": (fn.MeanDifference("y", "a"), "difference"),
    "mean ratio": (fn.MeanRatio("y", "a"), "ratio"),
    "linear slope": (fn.LinearRegression("y ~ x"), "x"),
    "logistic slope": (fn.LogisticRegression("b ~ e"), "e"),
    "Poisson slope": (fn.PoissonRegression("count ~ x"), "x"),
    "AIPW mean": (fn.AIPWMean("gappy ~ x", "~ x"), "mean"),
    "ATE": (fn.AverageTreatmentEffect(**_ARMS), "ate"),
    "ATT": (fn.EffectOnTheTreated(**_ARMS), "att"),
    "IPW": (fn.WeightedEffect("y", "a ~ x"), "ate"),
    "matched": (fn.MatchedEffect("y", "a ~ x"), "ate"),
    "survival": (fn.SurvivalProbability("t", "d", 1.0), "survival"),
    "RMST": (fn.RestrictedMeanSurvival("t", "d", 1.0), "rmst"),
    "ratio of sums": (fn.Derived({"y": fn.Mean("y"), "w": fn.Mean("exp(x / 2)")}, {"rate": "y / w"}), "rate"),
    "difference in medians": (fn.ByGroup(fn.Quantile("r + e"), "r"), "difference"),
    "marginal risk ratio": (fn.MarginalEffect("event ~ r + e", "r", "logistic", "ratio"), "ratio"),
    "Cox": (fn.CoxRegression("~ e", "followed", "died"), "e"),
    "instrumented slope": (fn.InstrumentalVariables("response ~ taken", "~ x"), "taken"),
    "median regression": (fn.QuantileRegression("u ~ x"), "x"),
    "probit slope": (fn.GeneralizedLinear("over ~ e", "binomial", "probit"), "e"),
    "gamma slope": (fn.GeneralizedLinear("cost ~ x", "gamma"), "x"),
    "AUC": (fn.AUC("r + e", "r"), "auc"),
}


def simulate(law: str, generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    """One world for all functionals, in which every error term has the given law, standardised."""
    mean, sd = _moments(law)
    e = (LAWS[law].rvs(n, random_state=generator) - mean) / sd
    x = generator.normal(size=n)
    a, b = (generator.random(n) < special.expit(z / 2) for z in (x, e))
    y = 8 + x + a + e
    lifetime = np.exp(e / 2)
    watched = generator.exponential(4, n)
    columns = {
        "e": e,
        "x": x,
        "a": a,
        "b": b,
        "y": y,
        "gappy": np.where(a | (generator.random(n) < 0.4), y - a, np.nan),
    }
    columns |= {
        "count": generator.poisson(np.exp(1 + x / 3) * np.abs(1 + e / 3)),
        "t": np.minimum(lifetime, watched),
        "d": lifetime <= watched,
    }
    r = generator.permutation(n) % 2
    death = generator.exponential(np.exp(-e / 2))
    taken = x + (e + generator.normal(size=n)) / 2
    columns |= {"r": r, "followed": np.minimum(death, watched), "died": death <= watched, "taken": taken, "u": x + e}
    return columns | {
        "response": taken + e,
        "cost": np.exp((x + e) / 3),
        "event": generator.logistic(size=n) < (r + e) / 2,
        "over": generator.normal(size=n) < e / 2,
    }


@functools.cache
def _moments(law: str) -> tuple[float, float]:
    return LAWS[law].mean(), LAWS[law].std()


@functools.cache
def truths(law: str) -> dict[str, float]:
    """By quadrature."""
    mean, sd = _moments(law)
    e = (LAWS[law].ppf((np.arange(100_000) + 0.5) / 100_000) - mean) / sd
    x, weights = np.polynomial.hermite_e.hermegauss(60)
    shift = float(2 * np.average(x * special.expit(x / 2), weights=weights))  # E[x | a = 1]
    return dict.fromkeys(("ATE", "ATT", "IPW", "matched", "variance"), 1.0) | {
        "mean": 0.0,
        "linear slope": 1 + shift / 2,  # x also acts through the treatment
        "median": float(np.median(e)),
        "skewness": float(LAWS[law].stats("s")),
        "correlation": (1 + shift / 2) / np.sqrt(2.25 + shift),
        "mean difference": 1 + 2 * shift,
        "mean ratio": (9 + shift) / (8 - shift),
        "logistic slope": 0.5,
        "Poisson slope": 1 / 3,
        "AIPW mean": 8.0,
        "survival": float(np.mean(e > 0)),
        **dict.fromkeys(("difference in medians", "instrumented slope", "median regression"), 1.0),
        **{"Cox": 0.5, "probit slope": 0.5, "gamma slope": 1 / 3, "ratio of sums": 8.5 / np.exp(1 / 8)},
        "marginal risk ratio": float(special.expit((1 + e) / 2).mean() / special.expit(e / 2).mean()),
        "AUC": float(np.mean(np.searchsorted(e, e + 1)) / len(e)),
        "RMST": float(np.minimum(np.exp(e / 2), 1).mean()),
    }


def cells(laws: Sequence[str] = tuple(LAWS)[4:]) -> list[Cell]:
    found = []
    for name, (functional, parameter) in FUNCTIONALS.items():
        prior = VAGUE_AND_POSITIVE if name in ("variance", "marginal risk ratio") else VAGUE
        for law in laws:
            data, truth = functools.partial(simulate, law), truths(law)[name]
            found += [Cell(name, law, n, data, functional, parameter, truth, prior) for n in SIZES]
    return found
