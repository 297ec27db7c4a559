"""Trials with composite or competing endpoints, and an effect whose confounding is not linear."""

import functools

import numpy as np
from scipy import special, stats

from benchmarks.coverage.cell import VAGUE, VAGUE_AND_POSITIVE, Cell, Columns
from tajax import functionals as fn

Generator = np.random.Generator
SIZES = (50, 200)
_DEATH, _RELAPSE, _CENSORING = np.array([0.5, 0.35]), np.array([0.6, 0.4]), 0.2  # rates, by arm
_SHIFT, _HORIZON = 0.3, 1.5


def _trial(generator: Generator, n: int) -> Columns:
    arm, site = np.arange(n) % 2, generator.integers(5, size=n)
    death, relapse, watched = (generator.exponential(1 / rate, n) for rate in (_DEATH[arm], _RELAPSE[arm], _CENSORING))
    first = np.minimum.reduce([watched, relapse, death])
    onset = generator.exponential(np.exp(-arm / 2)) ** (0.5 + site / 4)  # a Weibull law of another shape at each site
    return {
        "arm": arm,
        "site": site,
        "time": np.minimum(death, watched),
        "died": death <= watched,
        "score": generator.normal(_SHIFT * arm),
        "first": first,
        "cause": (first == relapse) + 2 * (first == death),
        "onset": np.minimum(onset, watched),
        "ill": onset <= watched,
    }


def _wins_and_losses() -> np.ndarray:
    """Of a pair's four times, the first decides if it is a death. Else the score does."""
    total = _DEATH.sum() + 2 * _CENSORING
    by_death = _DEATH / total * -np.expm1(-total * _HORIZON)
    return by_death + (1 - by_death.sum()) * stats.norm.cdf(np.array([1, -1]) * _SHIFT / 2**0.5)


def _confounded(generator: Generator, n: int) -> Columns:
    x, z = generator.uniform(-2, 2, (2, n))
    a = generator.random(n) < special.expit((x**2 - 4 / 3) / 2)
    return {"x": x, "z": z, "a": a, "y": a + x**2 + z + generator.normal(size=n)}


@functools.cache
def _cross_fitted() -> fn.CrossFittedEffect:
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import SplineTransformer

    learners = (make_pipeline(SplineTransformer(3, 2), model) for model in (Ridge(0.01), LogisticRegression()))
    return fn.CrossFittedEffect("y ~ x + z", "a ~ x + z", *learners)


def cells() -> list[Cell]:
    won, lost = _wins_and_losses().tolist()
    incidences = _RELAPSE / (_RELAPSE + _DEATH) * -np.expm1(-(_RELAPSE + _DEATH) * _HORIZON)
    wins = fn.WinRatio([("time", "died"), "score"], "arm", _HORIZON)
    incidence = fn.CumulativeIncidence("first", "cause", horizon=_HORIZON)
    cox = fn.CoxRegression("~ arm + strata(site)", "onset", "ill")
    linear = fn.AverageTreatmentEffect("y ~ .", "a ~ .")
    by_arm = fn.ByGroup(incidence, "arm")
    gap = float(np.diff(incidences)[0])
    rows = [
        ("win ratio", "death, then a score", _trial, wins, "win_ratio", won / lost, VAGUE_AND_POSITIVE),
        ("net benefit", "death, then a score", _trial, wins, "net_benefit", won - lost, VAGUE),
        ("incidence in one arm", "relapse before death", _trial, by_arm, "incidence[0]", incidences[0], VAGUE),
        ("difference in incidence", "relapse before death", _trial, by_arm, "difference", gap, VAGUE),
        ("stratified Cox", "5 sites", _trial, cox, "arm", 0.5, VAGUE),
        ("cross-fitted ATE", "confounded by x², splines", _confounded, _cross_fitted(), "ate", 1.0, VAGUE),
        ("linear ATE", "confounded by x²", _confounded, linear, "ate", 1.0, VAGUE),
    ]
    return [Cell(name, law, n, *rest) for name, law, *rest in rows for n in SIZES]
