"""Check `CrossFittedEffect` against DoubleML, and `PredictionPowered` against ppi-python, on real data.

Those libraries are too heavy for the test suite. Run `python -m benchmarks.agreement`, with the `bench` extra.
"""

from collections.abc import Iterator
from pathlib import Path

import doubleml
import numpy as np
import pandas as pd
import ppi_py
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression

import tajax
from benchmarks import report
from tajax import functionals as fn

_DATA = Path(__file__).parent.parent / "configs/data"
_Z = 1.959964


def _row(name: str, data: pd.DataFrame, functional: object, estimate: float, error: float, within: float) -> dict:
    """The last parameter's estimate must lie `within` so many standard errors, and its sd within 5% of one."""
    *_, (parameter, ours) = tajax.plug_in(data, functional).items()
    sd = tajax.fit(data, functional).sd()[parameter]
    if abs(ours - estimate) > within * error or abs(sd / error - 1) > 0.05:
        raise AssertionError(f"{name}: {ours} ± {sd}, against {estimate} ± {error}")
    gap = f"{abs(ours - estimate) / error:.1g}"
    return {"case": name, "tajax": f"{ours:.6f} ± {sd:.5f}", "peer": f"{estimate:.6f} ± {error:.5f}", "gap, SEs": gap}


def _cross_fitted() -> dict:
    data = pd.read_csv(_DATA / "nhefs.csv").dropna().reset_index(drop=True)
    folds = np.arange(len(data)) % 5
    settings = {"n_estimators": 100, "min_samples_leaf": 20, "random_state": 0}
    learners = RandomForestRegressor(**settings), RandomForestClassifier(**settings)
    theirs = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(data, "wt82_71", "qsmk"), *learners, draw_sample_splitting=False
    )
    theirs.set_sample_splitting([(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)]).fit()
    ours = fn.CrossFittedEffect("wt82_71 ~ .", "qsmk ~ .", *learners, folds="fold")
    return _row("NHEFS, forests; DoubleML", data.assign(fold=folds), ours, theirs.coef[0], theirs.se[0], 1e-9)


def _powered() -> Iterator[dict]:
    data = pd.read_csv(_DATA / "wilms.csv")
    known, mean = data.central.notna().to_numpy(), fn.Mean("central")
    arrays = data.central[known].to_numpy(), data.local[known].to_numpy(), data.local[~known].to_numpy()
    for lam, words, within in ((0.7, "λ fixed", 1e-9), (None, "each with its own λ", 0.1)):
        low, high = np.ravel(ppi_py.ppi_mean_ci(*arrays, alpha=0.05, lam=lam))
        # Its λ multiplies the unlabelled rows' mean, and ours that of all rows.
        ours = fn.PredictionPowered(mean, {"central": "local"}, lam and lam / np.mean(~known))
        yield _row(f"Wilms, {words}; ppi-python", data, ours, (low + high) / 2, (high - low) / 2 / _Z, within)

    data = pd.read_csv(_DATA / "apistrat.csv")
    judge = LinearRegression().fit(data[["api99"]], data.api00)
    data = pd.read_csv(_DATA / "apiclus1.csv").sample(3000, replace=True, random_state=0)
    data = data.assign(judge=judge.predict(data[["api99"]]))
    known = np.arange(3000) < 500
    x = np.c_[np.ones(3000), data.meals]
    y = data.api00.to_numpy(float)
    guess = data.judge.to_numpy()
    arrays = x[known], y[known], guess[known], x[~known], guess[~known]
    low, high = (ends[1] for ends in ppi_py.ppi_ols_ci(*arrays, alpha=0.05, coord=1))
    ours = fn.PredictionPowered(fn.LinearRegression("y ~ meals"), {"y": "judge"})
    data = data.assign(y=np.where(known, y, np.nan))
    yield _row("A slope, 500 labels in 3,000; ppi-python", data, ours, (low + high) / 2, (high - low) / 2 / _Z, 0.5)


if __name__ == "__main__":
    print(report.table([_cross_fitted(), *_powered()]))
