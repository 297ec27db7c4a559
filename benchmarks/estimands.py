"""The bootstrap of a Cox model, a median regression and a marginal risk ratio, by tajax and by loops over peers."""

import numpy as np
from scipy import special

from benchmarks.jobs import Side
from benchmarks.numpy_peers import generator_for

_ROWS, _PEER_DRAWS = 1000, 1000
_generator = np.random.default_rng(0)
_X = np.column_stack([_generator.random(_ROWS) < 0.5, _generator.normal(size=(_ROWS, 4))])
_LINEAR = _X @ [0.5, 0.3, -0.3, 0.2, 0]
_DEATH = _generator.exponential(np.exp(-_LINEAR))
_WATCHED = _generator.exponential(2, _ROWS)
_DATA = dict(zip("abcde", _X.T, strict=True)) | {
    "time": np.minimum(_DEATH, _WATCHED),
    "died": (_DEATH <= _WATCHED) * 1.0,
    "y": _LINEAR + _generator.normal(size=_ROWS),
    "event": (_generator.logistic(size=_ROWS) < _LINEAR - 1) * 1.0,
}
_WITH_INTERCEPT = np.asfortranarray(np.column_stack([np.ones(_ROWS), _X[:, :4]]))


def ours(name: str) -> Side:
    from tajax import bayesian_bootstrap
    from tajax import functionals as fn

    functional, parameter = {
        "cox": (fn.CoxRegression("~ a + b + c + d + e", "time", "died"), "a"),
        "median": (fn.QuantileRegression("y ~ a + b + c + d"), "a"),
        "ratio": (fn.MarginalEffect("event ~ a + b + c + d", "a", "logistic", "ratio"), "ratio"),
    }[name]
    return lambda seed: bayesian_bootstrap(_DATA, functional, draws=2500, seed=seed).draws[parameter].reshape(1, -1)


def _weights(seed: int) -> np.ndarray:
    return generator_for(seed).standard_exponential((_PEER_DRAWS, _ROWS))


def edi_cox() -> Side:
    """It takes no weights, so it resamples the rows, kept in the order of their times."""
    from edi_kernels import fast_coxph_regression

    def fit(rows: np.ndarray, **options: object) -> np.ndarray:
        x = np.asfortranarray(_X[rows])
        found = fast_coxph_regression(x, _DATA["time"][rows], _DATA["died"][rows], estimate_only=True, **options)
        return np.ravel(found["coefficients"])

    start = fit(order := np.argsort(_DATA["time"]))

    def run(seed: int) -> np.ndarray:
        samples = order[np.sort(generator_for(seed).integers(_ROWS, size=(_PEER_DRAWS, _ROWS)))]
        return np.array([[fit(rows, warm_start_beta=start, tol=1e-4)[0] for rows in samples]])

    return run


def pinball_median() -> Side:
    from pinball import get_solver

    solver, x = get_solver("br"), _WITH_INTERCEPT  # its simplex is the faster here
    return lambda seed: np.array(
        [[solver.solve(x * w[:, None], _DATA["y"] * w, 0.5).coefficients[1] for w in _weights(seed)]]
    )


def edi_ratio() -> Side:
    from edi_kernels import fast_logistic_regression

    x, y = _WITH_INTERCEPT, _DATA["event"]
    options = {"warm_start_beta": fast_logistic_regression(x, y)["b"], "tol": 1e-4, "estimate_only": True}

    def run(seed: int) -> np.ndarray:
        weights = _weights(seed)
        betas = np.array([fast_logistic_regression(x, y, weights=w, **options)["b"] for w in weights])
        untreated = betas @ (x * [1, 0, 1, 1, 1]).T
        treated, control = (
            np.einsum("ij,ij->i", weights, special.expit(z)) for z in (untreated + betas[:, 1:2], untreated)
        )
        return (treated / control)[None]

    return run
