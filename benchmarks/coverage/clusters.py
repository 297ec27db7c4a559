"""Few clusters of unequal sizes."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special, stats

import tajax
from benchmarks.coverage.cell import VAGUE, Cell
from tajax import functionals as fn

# The law of the clusters' effects and the rows' errors, and that of the sizes. The defaults were chosen on the first.
LAWS = {
    "normal": (stats.norm(), stats.lognorm(0.6, scale=20)),
    "t(7)": (stats.t(7), stats.gamma(3, scale=12)),
    "gamma(10)": (stats.gamma(10), stats.uniform(3, 40)),
}
CORRELATIONS = (0.02, 0.3)
SIZES = (6, 10, 20)
_LEAST_SQUARES = {"mean": ("y", None), "difference": ("y", "a"), "slope": ("z", "x"), "share": ("b", None)}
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
    level, slope = generator.choice(_standardised(law), (2, n))[:, g]
    error = generator.choice(_standardised(law), len(g))
    y = np.sqrt(correlation) * level + np.sqrt(1 - correlation) * error
    x = generator.normal(size=len(g))
    b = generator.random(len(g)) < _chance(level, correlation)
    return {"g": g, "a": g % 2, "x": x, "y": y, "z": y + np.sqrt(correlation) * slope * x, "b": b}


def cells(laws: Sequence[str] = tuple(LAWS)[1:]) -> list[Cell]:
    """The laws take turns, so that each meets weak and strong correlation."""
    found, design = [], tajax.Design(clusters="g")
    for (index, name), (turn, correlation) in itertools.product(enumerate(FUNCTIONALS), enumerate(CORRELATIONS)):
        law = laws[(index + turn) % len(laws)]
        truth = float(_chance(_standardised(law), correlation).mean()) if name == "share" else 0.0
        data = functools.partial(simulate, law, correlation)
        label = f"{law}, correlation {correlation}"
        rest = *FUNCTIONALS[name], truth, VAGUE, design, _LEAST_SQUARES.get(name)
        found += [Cell(name, label, n, data, *rest) for n in SIZES]
    return found
