"""With few clusters: the default's 95% coverage under a vague prior, and its width against the jackknife t interval.

Run `python -m benchmarks.cluster_coverage --help`. It resumes if it is interrupted.
"""

import argparse
import functools
import itertools
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import tajax
from benchmarks import report
from tajax import functionals as fn
from tajax.studies.plan import Plan

# The law of the clusters' effects and the rows' errors, and that of the sizes. The defaults were chosen on the first.
LAWS = {
    "normal": (stats.norm(), stats.lognorm(0.6, scale=20)),
    "t(7)": (stats.t(7), stats.gamma(3, scale=12)),
    "gamma(10)": (stats.gamma(10), stats.uniform(3, 40)),
}
CORRELATIONS = (0.02, 0.3)
FUNCTIONALS = {
    "mean": (fn.Mean("y"), "mean"),
    "difference": (fn.MeanDifference("y", "a"), "difference"),
    "slope": (fn.LinearRegression("z ~ x"), "x"),
    "share": (fn.Mean("b"), "mean"),
    "log odds ratio": (fn.LogisticRegression("b ~ a"), "a"),
}


@functools.cache
def _standardised(law: str) -> np.ndarray:
    """Quantiles, to draw from and to integrate over."""
    values = LAWS[law][0].ppf((np.arange(100_000) + 0.5) / 100_000)
    return (values - values.mean()) / values.std()


@functools.cache
def _sizes(law: str) -> np.ndarray:
    return np.ceil(LAWS[law][1].ppf((np.arange(1000) + 0.5) / 1000)).astype(int) + 1


def _chance(effects: np.ndarray, correlation: float) -> np.ndarray:
    """The correlation is that of the latent logistic variable."""
    return special.expit(effects * np.sqrt(np.pi**2 / 3 * correlation / (1 - correlation)) - 0.7)


def simulate(law: str, correlation: float, generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    """n clusters, half of them treated, to no effect."""
    g = np.repeat(np.arange(n), generator.choice(_sizes(law), n))
    (level, slope), error = (
        generator.choice(_standardised(law), (2, n))[:, g],
        generator.choice(_standardised(law), len(g)),
    )
    y, x = np.sqrt(correlation) * level + np.sqrt(1 - correlation) * error, generator.normal(size=len(g))
    b = generator.random(len(g)) < _chance(level, correlation)
    return {"g": g, "a": g % 2, "x": x, "y": y, "z": y + np.sqrt(correlation) * slope * x, "b": b}


def scenario(name: str, law: str, correlation: float) -> tajax.Scenario:
    functional, parameter = FUNCTIONALS[name]
    truth = float(_chance(_standardised(law), correlation).mean()) if name == "share" else 0.0
    return tajax.Scenario(
        f"{name}; {law}; {correlation}",
        functools.partial(simulate, law, correlation),
        {parameter: truth},
        functional,
        {parameter: dist.Normal(0, 30)},
        design=tajax.Design(clusters="g"),
    )


def jackknife_width(name: str, columns: dict[str, np.ndarray], clusters: np.ndarray) -> float:
    y = columns["z" if name == "slope" else "b" if "b" in columns else "y"]
    x = columns.get("x", columns.get("a", y))
    sums = np.array([np.bincount(clusters, values) for values in (y**0, x, y, x * x, x * y)])
    count, x, y, xx, xy = sums.sum(axis=1, keepdims=True) - sums
    with np.errstate(all="ignore"):
        if name == "log odds ratio":
            without = special.logit(xy / x) - special.logit((y - xy) / (count - x))
        else:
            without = y / count if name in ("mean", "share") else (xy - x * y / count) / (xx - x * x / count)
        return 2 * stats.t(len(count) - 1).ppf(0.975) * np.sqrt((len(count) - 1) * without.var())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cluster_coverage", description=__doc__)
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=list(LAWS)[1:])
    parser.add_argument("--only", nargs="+", choices=FUNCTIONALS, default=list(FUNCTIONALS))
    parser.add_argument("--clusters", nargs="+", type=int, default=[6, 10, 20])
    parser.add_argument("--datasets", type=int, default=800)
    parser.add_argument("--seed", type=int, default=1, help="0 was used to choose the defaults")
    parser.add_argument("--out", type=Path, default=Path("out/cluster_coverage"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", tajax.TajaxWarning)  # the table counts the failures
    rows = []
    # The laws take turns, so that each meets weak and strong correlation.
    for (index, name), correlation in itertools.product(enumerate(FUNCTIONALS), CORRELATIONS):
        if name not in options.only:
            continue
        law = options.laws[(index + CORRELATIONS.index(correlation)) % len(options.laws)]
        cell, sizes, count = scenario(name, law, correlation), options.clusters, options.datasets
        settings = {"datasets": count, "draws": 500, "seed": options.seed, "sampler": "importance"}
        found = tajax.study(cell, sizes, ["tab", "bb"], out=options.out / cell.name, **settings).metrics
        tab, bb = (found[found.method == method].set_index("n") for method in ("tab", "bb"))
        plan, row = Plan.of(cell, sizes, "bb", count, 500, 4, options.seed, "mh", 0.95), {}
        for n in sizes:
            tables = (plan.table(cell, n, index) for index in range(count))
            widths = np.array([jackknife_width(name, table.columns, table.units) for table in tables])
            ratio = tab["size"][n] / widths[np.isfinite(widths)].mean()
            row[f"{n} clusters"] = f"{100 * tab.coverage[n]:.1f} / {100 * bb.coverage[n]:.1f} / {ratio:.2f}"
        rows.append({"θ": name, "law": law, "correlation": correlation} | row | {"failed": int(tab.failed.sum())})
        print(*rows[-1].values(), sep=" | ", flush=True)
    (options.out / "coverage.md").write_text(report.table(rows) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
