"""Every estimator, with any number of terms, and the formulas that tie its parameters."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from tajax import functionals as fn
from tests.examples import EXAMPLES


def python_mean(frame, weights):
    """It needs weights with a mean of 1, and a frame with a fresh index."""
    return {"mean": (frame.y * pd.Series(weights)).sum() / len(frame)}


def penalised_share(frame, weights):
    """Like scikit-learn's penalties, it needs weights that add up to the number of observations."""
    return {"share": (weights @ (frame.answer.to_numpy() == "yes") + 10) / (weights.sum() + 40)}


def covariates(count):
    return [f"z{index}" for index in range(count)]


def own_logistic_regression(extra):
    names = ["x", *covariates(extra)]

    def score(row, theta):
        x = jnp.array([1.0, *(row[name] for name in names)])
        return x * (row["a"] - jax.nn.sigmoid(x @ theta["beta"]))

    return fn.EstimatingEquation(score, {"beta": np.zeros(len(names) + 1)})


def formulas_of(functional):
    return {name: text for name, text in vars(functional).items() if isinstance(text, str) and "~" in text}


def with_covariates(functional):
    def build(extra):
        changes = {name: " + ".join([text, *covariates(extra)]) for name, text in formulas_of(functional).items()}
        return dataclasses.replace(functional, **changes)

    return build


def terms_of(functional):
    """In its longest formula. None if it has no formula."""
    counts = [text.count("+") + 2 - text.count("strata(") for text in formulas_of(functional).values()]
    return max(counts) - isinstance(functional, fn.CoxRegression) if counts else None


def win_ties(d):
    odds = (1 + d["net_benefit"]) / (1 - d["net_benefit"])
    return [(d["win_odds"], odds), (np.sign(d["win_ratio"] - 1), np.sign(d["net_benefit"]))]


def classification_ties(d):
    return [(d["f1"], 2 / (1 / d["precision"] + 1 / d["recall"]))]


@dataclasses.dataclass(frozen=True)
class Estimator:
    build: Callable  # from the number of further covariates to the functional
    terms: int | None = None  # with no further covariates; None if it takes none
    ties: Callable = lambda draws: []  # from the draws to pairs that are equal in each
    same_as: str | None = None  # the built-in that a user's function imitates
    local_means: int = 0  # how many a kernel smoother fits, in effect

    @property
    def is_python(self):
        return isinstance(self.build(0), fn.PythonEstimator)


_MATCHED = EXAMPLES["matched"].functional
_TIES = {
    "classification": classification_ties,
    "marginal_effect": lambda d: [(d["ratio"], d["mean[1]"] / d["mean[0]"])],
}
ESTIMATORS = {
    kind: Estimator(with_covariates(each.functional), terms_of(each.functional), _TIES.get(kind, Estimator.ties))
    for kind, each in EXAMPLES.items()
    if kind not in ("derived", "by_group")  # which are axes of their own
} | {
    "estimating_equation": Estimator(own_logistic_regression, 2, same_as="logistic_regression"),
    # The arms are alike in these outcomes, so that the draws lie on both sides of no effect.
    "win_ratio": Estimator(lambda _: fn.WinRatio([("t", "d"), "site"], "a", horizon=6), ties=win_ties),
    "matched": Estimator(with_covariates(_MATCHED), terms_of(_MATCHED), local_means=round(1 / _MATCHED.bandwidth)),
    "mean": Estimator(lambda _: fn.Mean("y")),
    "share": Estimator(lambda _: fn.Mean("d")),
    "python_mean": Estimator(lambda _: fn.PythonEstimator(python_mean), same_as="mean"),
    "python_penalised": Estimator(lambda _: fn.PythonEstimator(penalised_share, {"share": (0, 1)})),
}
