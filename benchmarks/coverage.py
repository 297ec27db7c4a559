"""The default proposal's 95% coverage under a vague prior, beside the bootstrap's, for each built-in functional.

Run `python -m benchmarks.coverage --help`. It resumes if it is interrupted.
"""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import tajax
from benchmarks import report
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
    e, x = (LAWS[law].rvs(n, random_state=generator) - mean) / sd, generator.normal(size=n)
    a, b = (generator.random(n) < special.expit(z / 2) for z in (x, e))
    y, lifetime, watched = 8 + x + a + e, np.exp(e / 2), generator.exponential(4, n)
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
    r, death, taken = (
        generator.permutation(n) % 2,
        generator.exponential(np.exp(-e / 2)),
        x + (e + generator.normal(size=n)) / 2,
    )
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


def scenario(name: str, law: str) -> tajax.Scenario:
    functional, parameter = FUNCTIONALS[name]
    # Far wider than any posterior here. For a variance or a risk ratio, vague means flat in its logarithm.
    prior = dist.LogNormal(0, 5) if name in ("variance", "marginal risk ratio") else dist.Normal(0, 30)
    return tajax.Scenario(
        f"{name}; {law}",
        functools.partial(simulate, law),
        {parameter: truths(law)[name]},
        functional,
        {parameter: prior},
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=list(LAWS)[4:])
    parser.add_argument("--only", nargs="+", choices=FUNCTIONALS, default=list(FUNCTIONALS))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--datasets", type=int, default=800, help="for each functional, law and size")
    parser.add_argument("--seed", type=int, default=2, help="0 and 1 were used to choose the defaults")
    parser.add_argument("--out", type=Path, default=Path("out/coverage"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", tajax.TajaxWarning)  # the table counts the failures
    rows = []
    for name in options.only:
        scenarios = [scenario(name, law) for law in options.laws]
        settings = {"datasets": options.datasets, "draws": 500, "seed": options.seed, "sampler": "importance"}
        metrics = tajax.study(scenarios, options.sizes, ["tab", "bb"], out=options.out / name, **settings).metrics
        for label, cells in metrics.groupby("scenario", sort=False):
            table = cells.pivot(index="n", columns="method", values="coverage")
            row = dict(zip(("functional", "data"), str(label).split("; "), strict=True))
            row |= {f"n = {n}": f"{100 * table.tab[n]:.1f} / {100 * table.bb[n]:.1f}" for n in options.sizes}
            sizes = cells.pivot(index="n", columns="method", values="size")
            row |= {f"width at n = {n}": sizes.tab[n] / sizes.bb[n] for n in options.sizes}
            rows.append(row | {"failed": int(cells.failed[cells.method == "tab"].sum())})
            print(pd.Series(rows[-1]).to_list(), flush=True)
    (options.out / "coverage.md").write_text(report.table(rows) + "\n")


if __name__ == "__main__":
    main()
