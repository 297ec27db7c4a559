"""Models scored on tens of items, and a few trusted labels beside an automatic judge."""

import functools

import numpy as np
from scipy import special

import tajax
from benchmarks.coverage.cell import VAGUE, Cell, Columns
from tajax import functionals as fn

Generator = np.random.Generator
ITEMS, LABELS, JUDGED = (15, 30, 100), (20, 50, 200), 2000
_FLAT = "Beta(1, 1)"
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def _accuracy(skill: float, spread: float = 1.5) -> float:
    return float(np.average(special.expit(skill + spread * _NODES), weights=_WEIGHTS))


def _two_models(generator: Generator, n: int) -> Columns:
    """An item that is hard for one is hard for the other."""
    ease, y = generator.normal(0, 1.5, n), generator.random(n) < 0.4
    a, b = (generator.logistic(size=n) < skill + ease for skill in (1.2, 2.0))
    return {"y": y, "a": y == a, "b": y == b, "a_is_right": a, "b_is_right": b}


def _passages(generator: Generator, n: int) -> Columns:
    g = np.arange(5 * n) // 5
    return {"g": g, "right": generator.logistic(size=5 * n) < 1.2 + generator.normal(0, 1.5, n)[g]}


def _verdicts(agreement: float, generator: Generator, n: int) -> Columns:
    """The judge repeats the true verdict with this chance, and otherwise passes four answers in five."""
    y = generator.random(JUDGED) < 0.7
    judge = np.where(generator.random(JUDGED) < agreement, y, generator.random(JUDGED) < 0.8)
    return {"y": np.where(np.arange(JUDGED) < n, y, np.nan), "judge": judge}


def _ratings(correlation: float, generator: Generator, n: int) -> Columns:
    y = generator.gamma(8, 8**-0.5, JUDGED)
    x = generator.normal(size=JUDGED)
    judge = 1 + correlation * y + np.sqrt(1 - correlation**2) * generator.normal(size=JUDGED)
    gaps = np.where(np.arange(JUDGED) < n, 0, np.nan)
    return {"y": y + gaps, "judge": judge, "x": x, "z": y + x + gaps, "z_judge": judge + x / 2}


def _bonett_price(data: Columns) -> tuple[float, float]:
    from evalstats.core.resampling import bonett_price_paired_ci

    return bonett_price_paired_ci(1.0 * data["b_is_right"], 1.0 * data["a_is_right"], 0.05)


def _mean_of_passages(data: Columns) -> tuple[float, float]:
    import evalstats

    return evalstats.mean_ci(data["right"].reshape(-1, 5).mean(axis=1), score_range=(0, 1), rng=0)[1:3]


def _debiased_mean(data: Columns) -> tuple[float, float]:
    import evalstats

    found = evalstats.judge_debias_mean_ci(data["judge"], data["y"], rng=0)
    return found.ci_low, found.ci_high


def cells() -> list[Cell]:
    right, gain = _accuracy(2.0), _accuracy(2.0) - _accuracy(1.2)
    f1 = 0.8 * right / (0.8 * right + 1 - right)
    models = {name: fn.Classification("y", name) for name in "ab"}
    of_labels = fn.Derived(models, {"gain": "b[accuracy] - a[accuracy]"})
    of_marks = fn.Derived({name: fn.Mean(f"{name}_is_right") for name in "ab"}, {"gain": "b - a"})
    paired = {"peer": _bonett_price}
    passages = {"design": tajax.Design(clusters="g"), "peer": _mean_of_passages}
    mean = fn.PredictionPowered(fn.Mean("y"), {"y": "judge"})
    slope = fn.PredictionPowered(fn.LinearRegression("z ~ x"), {"z": "z_judge"})
    law, judged = "70% against 81% right", {"peer": _debiased_mean}
    good, useless = (functools.partial(_verdicts, agreement) for agreement in (0.7, 0))
    rated = functools.partial(_ratings, 0.8)
    rows = [
        (ITEMS, "paired difference, of `Mean`s", law, _two_models, of_marks, "gain", gain, VAGUE, paired),
        (ITEMS, "paired difference, of `Classification`s", law, _two_models, of_labels, "gain", gain, VAGUE, paired),
        (ITEMS, "F1", "81% right, 40% cases", _two_models, models["b"], "f1", f1, _FLAT, {}),
        (
            ITEMS,
            "share",
            "passages of 5 questions",
            _passages,
            fn.Mean("right"),
            "mean",
            _accuracy(1.2),
            _FLAT,
            passages,
        ),
        (LABELS, "powered share", "the judge agrees on 89%", good, mean, "mean", 0.7, _FLAT, judged),
        (LABELS, "powered share", "the judge guesses", useless, mean, "mean", 0.7, _FLAT, {}),
        (LABELS, "powered mean", "gamma(8), correlation 0.8", rated, mean, "mean", 8**0.5, VAGUE, judged),
        (LABELS, "powered slope", "gamma(8), correlation 0.8", rated, slope, "x", 1.0, VAGUE, {}),
    ]
    return [Cell(name, law, n, *rest, **options) for sizes, name, law, *rest, options in rows for n in sizes]
