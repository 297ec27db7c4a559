"""Small, skewed, unbalanced and weighted samples, and users' own functions."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special, stats

import tajax
from benchmarks.coverage.cell import VAGUE_AND_POSITIVE, Cell, Columns
from tajax import functionals as fn

Generator = np.random.Generator
_CLUSTERS = tajax.Design(clusters="g")


def _column(law: stats.rv_continuous, generator: Generator, n: int) -> Columns:
    return {"y": law.rvs(n, random_state=generator)}


def _of(law: stats.rv_continuous) -> functools.partial[Columns]:
    return functools.partial(_column, law)


def _revenue(generator: Generator, n: int) -> Columns:
    return {"y": (generator.random(n) < 0.1) * generator.lognormal(0, 1.2, n)}


def _small_group(generator: Generator, n: int) -> Columns:
    g = np.arange(n) < n // 10
    return {"g": g, "y": generator.normal(0, 1 + g)}


def _skewed_covariates(generator: Generator, n: int) -> Columns:
    x = generator.lognormal(size=(3, n))
    mean = 1 + x.sum(axis=0)
    return {"x0": x[0], "x1": x[1], "x2": x[2], "y": generator.normal(mean, mean / 4)}


def _covariates(count: int, generator: Generator, n: int) -> Columns:
    x = generator.normal(size=(count, n))
    return {f"x{j}": x[j] for j in range(count)} | {"y": generator.normal(x[0])}


def _clicks(generator: Generator, n: int) -> Columns:
    views = generator.geometric(0.1, n)
    return {"views": views, "clicks": generator.binomial(views, generator.beta(2, 8, n))}


def _costs(generator: Generator, n: int) -> Columns:
    x = np.arange(n) % 2
    return {"x": x, "y": generator.gamma(0.5, 1000 * np.exp(x / 2))}


def _logistic(generator: Generator, n: int) -> Columns:
    x, z = generator.normal(size=(2, n))
    return {"x": x, "z": z, "y": generator.logistic(size=n) < x - z / 2}


def _rare(generator: Generator, n: int) -> Columns:
    a = np.arange(n) % 2
    return {"a": a, "y": generator.random(n) < 0.03 + 0.07 * a}


def _confounded(generator: Generator, n: int) -> Columns:
    x = generator.normal(size=n)
    a = generator.logistic(size=n) < 1.5 * x
    return {"x": x, "a": a, "y": generator.normal(x + a)}


def _trial(treated: int, generator: Generator, n: int) -> Columns:
    g = np.repeat(np.arange(n), np.ceil(generator.lognormal(2.2, 0.6, n)).astype(int))
    return {"g": g, "x0": g < treated, "y": generator.normal(0.2**0.5 * generator.normal(size=n)[g], 0.8**0.5)}


def _line(row: dict, theta: dict) -> list:
    residual = row["y"] - theta["level"] - theta["slope"] * row["x0"]
    return [residual, residual * row["x0"]]


def _gini(atoms: dict, weights: jnp.ndarray) -> jnp.ndarray:
    return weights @ jnp.abs(atoms["y"][:, None] - atoms["y"]) @ weights / (2 * weights @ atoms["y"])


def _formula(count: int) -> fn.LinearRegression:
    return fn.LinearRegression("y ~ " + " + ".join(f"x{j}" for j in range(count)))


def tuning_cells() -> list[Cell]:
    """The rule was chosen with these laws, on other seeds."""
    line = fn.EstimatingEquation(_line, {"level": 0.0, "slope": 0.0})
    mean = fn.Mean("y")
    rate = fn.Derived({"c": fn.Mean("clicks"), "v": fn.Mean("views")}, {"rate": "c / v"})
    gini = fn.Statistic(_gini, "gini", bounds={"gini": (0, 1)})
    true_gini = special.erf(0.4)
    one, twelve = (functools.partial(_covariates, count) for count in (1, 12))
    aipw = fn.AverageTreatmentEffect("y ~ x", "a ~ x")
    logistic = fn.LogisticRegression("y ~ x + z")
    trial = functools.partial(Cell, truth=0.0, design=_CLUSTERS, least_squares=("y", "x0"))
    arms = functools.partial(functools.partial, _trial)
    difference = fn.MeanDifference("y", "x0")
    return [
        Cell("mean", "normal", 10, _of(stats.norm()), mean, "mean", 0.0),
        Cell("mean", "lognormal(0, 1)", 30, _of(stats.lognorm(1)), mean, "mean", np.exp(0.5)),
        Cell("mean", "90% zeros, else lognormal(0, 1.2)", 300, _revenue, mean, "mean", 0.1 * np.exp(0.72)),
        Cell("`y ~ g`", "6 rows with sd 2, 54 with sd 1", 60, _small_group, fn.LinearRegression("y ~ g"), "g", 0.0),
        Cell("slope", "3 lognormal covariates, sd ∝ mean", 40, _skewed_covariates, _formula(3), "x0", 1.0),
        Cell("slope", "12 normal covariates", 40, twelve, _formula(12), "x0", 1.0),
        Cell("slope", "normal", 20, one, _formula(1), "x0", 1.0),
        Cell("slope, as `EstimatingEquation`", "normal", 20, one, line, "slope", 1.0),
        Cell("clicks / views, as `Derived`", "geometric views, Beta(2, 8) rates", 25, _clicks, rate, "rate", 0.2),
        Cell("Gini, as `Statistic`", "lognormal(0, 0.8)", 50, _of(stats.lognorm(0.8)), gini, "gini", true_gini),
        Cell("variance", "normal", 40, _of(stats.norm()), fn.MeanVariance("y"), "variance", 1.0, VAGUE_AND_POSITIVE),
        Cell("gamma slope", "shape 0.5, two arms", 200, _costs, fn.GeneralizedLinear("y ~ x", "gamma"), "x", 0.5),
        Cell("logistic slope", "2 normal covariates", 80, _logistic, logistic, "x", 1.0),
        Cell("risk difference", "3% against 10%", 80, _rare, fn.MeanDifference("y", "a"), "difference", 0.07),
        Cell("ATE", "log odds of treatment 1.5·x", 80, _confounded, aipw, "ate", 1.0),
        trial("difference", "4 against 4 clusters", 8, arms(4), difference, "difference"),
        trial("difference, as `EstimatingEquation`", "5 against 5 clusters", 10, arms(5), line, "slope"),
        trial("difference", "3 against 17 clusters", 20, arms(3), difference, "difference"),
    ]


def _skewed_arms(generator: Generator, n: int) -> Columns:
    a = np.arange(n) % 3 == 0
    return {"a": a, "y": generator.weibull(1.2, n) * (1 + a / 2)}


def _survival(generator: Generator, n: int) -> Columns:
    a = np.arange(n) % 2
    death = generator.exponential(1 + a)
    watched = generator.uniform(0.5, 4, n)
    return {"a": a, "t": np.minimum(death, watched), "d": death <= watched}


def _mediated(generator: Generator, n: int) -> Columns:
    x = generator.normal(size=n)
    m = x / 2 + generator.logistic(size=n) / 2
    return {"x": x, "m": m, "y": m / 2 + generator.logistic(size=n) / 2}


def _labels(generator: Generator, n: int) -> Columns:
    y = generator.random(n) < 0.5
    return {"y": y, "p": y ^ (generator.random(n) < 0.2)}


def _weighted(generator: Generator, n: int) -> Columns:
    x = generator.normal(size=n)
    return {"w": generator.lognormal(0, 0.8, n), "x": x, "y": x + generator.gamma(3, size=n)}


def _case_control(generator: Generator, n: int) -> Columns:
    y = np.arange(n) % 2
    return {"y": y, "w": np.where(y, 1, 500), "x": generator.random(n) < 0.25 + 0.25 * y}


def _survey(generator: Generator, n: int) -> Columns:
    """n clusters, three in each stratum."""
    g = np.repeat(np.arange(n), generator.integers(5, 15, n))
    y = generator.gamma(4, size=n)[g] / 2 + generator.normal(size=len(g))
    return {"g": g, "s": g // 3, "w": 1 + g // 3 % 3, "y": y}


def _clustered(generator: Generator, n: int) -> Columns:
    g = np.repeat(np.arange(n), generator.integers(4, 30, n))
    x = generator.normal(size=len(g))
    level = generator.logistic(size=n)[g] / 3
    return {"g": g, "x": x, "y": level + generator.normal(size=len(g)), "k": generator.poisson(np.exp(level + x / 3))}


def _kappa(frame: pd.DataFrame, weights: np.ndarray) -> float:
    y = frame["y"].to_numpy()
    p = frame["p"].to_numpy()
    w = weights / len(weights)
    by_chance = (w @ y) * (w @ p) + (w @ ~y) * (w @ ~p)
    return (w @ (y == p) - by_chance) / (1 - by_chance)


def _theil(frame: pd.DataFrame, weights: np.ndarray) -> float:
    y = frame["y"].to_numpy()
    relative = y * (len(y) / (weights @ y))
    return weights @ (relative * np.log(relative)) / len(y)


def _huber(row: dict, theta: dict) -> jnp.ndarray:
    return jnp.hypot(1, row["y"] - theta["centre"])


def fresh_cells() -> list[Cell]:
    """None of these had a part in choosing the rule."""
    mean = fn.Mean("y")
    slope = fn.LinearRegression("y ~ x")
    weights = tajax.Design(weights="w")
    gap = special.gamma(1 + 1 / 1.2) / 2
    rmst = fn.ByGroup(fn.RestrictedMeanSurvival("t", "d", 1.5), "a")
    gained = 2 * (1 - np.exp(-0.75)) - (1 - np.exp(-1.5))
    paths = {"first": fn.LinearRegression("m ~ x"), "second": fn.LinearRegression("y ~ x + m")}
    product = fn.Derived(paths, {"indirect": "first[x] * second[m]"})
    f1 = fn.Derived({"tp": fn.Mean("y*p"), "s": fn.Mean("y+p")}, {"f1": "2*tp/s"}, bounds={"f1": (0, 1)})
    kappa = fn.PythonEstimator(_kappa)
    theil = fn.PythonEstimator(_theil, {"estimate": (0, np.inf)})
    true_theil = special.digamma(4) - np.log(3)
    huber = fn.LossMinimizer(_huber, {"centre": 0.0})
    ratio = fn.ByGroup(mean, "a", "ratio")
    odds = fn.LogisticRegression("y ~ x")
    by_outcome = tajax.Design(strata="y", weights="w")
    survey = tajax.Design("g", "s", "w")
    counts = fn.PoissonRegression("k ~ x")
    return [
        Cell("`ByGroup` difference", "Weibull(1.2), 1:2", 45, _skewed_arms, fn.ByGroup(mean, "a"), "difference", gap),
        Cell("`ByGroup` ratio", "Weibull(1.2), 1:2", 45, _skewed_arms, ratio, "ratio", 1.5, VAGUE_AND_POSITIVE),
        Cell("`ByGroup` RMST", "exponential, censored", 60, _survival, rmst, "difference", gained),
        Cell("indirect effect, as `Derived`", "logistic errors", 60, _mediated, product, "indirect", 0.25),
        Cell("F1, as `Derived`", "80% accurate", 40, _labels, f1, "f1", 0.8),
        Cell("κ, as `PythonEstimator`", "80% accurate", 50, _labels, kappa, "estimate", 0.6),
        Cell("Theil, as `PythonEstimator`", "gamma(3)", 60, _of(stats.gamma(3)), theil, "estimate", true_theil),
        Cell("centre, as `LossMinimizer`", "t(3)", 20, _of(stats.t(3)), huber, "centre", 0.0),
        Cell("mean", "gamma(3), lognormal weights", 50, _weighted, mean, "mean", 3.0, design=weights),
        Cell("slope", "gamma(3), lognormal weights", 50, _weighted, slope, "x", 1.0, design=weights),
        Cell("log odds ratio", "cases oversampled 500:1", 100, _case_control, odds, "x", np.log(3), design=by_outcome),
        Cell("mean", "strata of 3 clusters, weights", 12, _survey, mean, "mean", 2.0, design=survey),
        Cell("median", "clusters of 4 to 29", 12, _clustered, fn.Quantile("y"), "quantile", 0.0, design=_CLUSTERS),
        Cell("Poisson slope", "clusters of 4 to 29", 12, _clustered, counts, "x", 1 / 3, design=_CLUSTERS),
    ]  # fmt: skip


def cells() -> list[Cell]:
    return tuning_cells() + fresh_cells()
