"""The bootstrap of a classifier's F1 and AUC, and of a win ratio, by tajax and by its peers."""

import numpy as np

from benchmarks.jobs import Side
from benchmarks.numpy_peers import generator_for

_ITEMS, _PEER_DRAWS = 25_000, 1000
_generator = np.random.default_rng(0)
_LABELS = _generator.random(_ITEMS) < 0.3
_SCORES = _generator.normal(_LABELS)
_SCORED = {"label": _LABELS, "score": _SCORES, "prediction": _SCORES > 0.5}


def ours(name: str) -> Side:
    from tajax import bayesian_bootstrap
    from tajax import functionals as fn

    functional = fn.AUC("score", "label") if name == "auc" else fn.Classification("label", "prediction")
    return lambda seed: bayesian_bootstrap(_SCORED, functional, draws=2500, seed=seed).draws[name].reshape(1, -1)


def rapidstats(name: str) -> Side:
    """It keeps no draws, so the ends of its interval stand in each one's place."""
    from rapidstats import Bootstrap

    def run(seed: int) -> np.ndarray:
        bootstrap = Bootstrap(_PEER_DRAWS, seed=seed)  # its Poisson weights are no faster, and can crash it
        if name == "auc":
            low, _, high = bootstrap.roc_auc(_LABELS, _SCORES)
        else:
            low, _, high = bootstrap.confusion_matrix(_LABELS, _SCORED["prediction"]).fbeta
        return np.repeat([[low], [high]], _PEER_DRAWS, axis=1)

    return run


def same_interval(ours: np.ndarray, theirs: np.ndarray) -> str:
    """The 2.5% quantile of 1,000 draws has a standard error of 0.085 sd."""
    gap = np.abs(np.quantile(ours, [0.025, 0.975]) - theirs[:, 0]).max() / ours.std()
    if not gap < 0.4:
        raise AssertionError(f"the intervals differ by {gap:.2f} sd")
    return f"ends within {gap:.2f} sd"


def _trial(each: int) -> dict[str, np.ndarray]:
    """Half die, and censoring comes at any time, so that the pairs which tie on death make no simple block."""
    generator, arm = np.random.default_rng(0), np.arange(2 * each) % 2
    death = generator.exponential(3 + arm)
    watched = generator.uniform(1, 4, 2 * each)
    return {
        "arm": arm,
        "time": np.minimum(death, watched),
        "died": death <= watched,
        "score": generator.normal(arm / 5),
    }


def our_win_ratio(each: int, draws: int) -> Side:
    from tajax import bayesian_bootstrap
    from tajax import functionals as fn

    data = _trial(each)
    functional = fn.WinRatio([("time", "died"), "score"], "arm")
    return lambda seed: (
        bayesian_bootstrap(data, functional, draws=draws // 4, seed=seed).draws["win_ratio"].reshape(1, -1)
    )


def numpy_win_ratio(each: int, draws: int) -> Side:
    """The pairs' results as float32 matrices, 500 treated rows at a time, times blocks of 256 draws."""
    data = _trial(each)
    (time, died, score), (times, deaths, scores) = (
        [data[name][data["arm"] == arm] for name in ("time", "died", "score")] for arm in (1, 0)
    )

    # By Gehan's rule a censored time is just after a death at that time.
    time, times = (np.where(dead, x, np.nextafter(x, np.inf)) for x, dead in ((time, died), (times, deaths)))

    def results(rows: slice) -> np.ndarray:
        won = (time[rows, None] > times) & deaths
        lost = (time[rows, None] < times) & died[rows, None]
        pairs = [won | ~lost & (score[rows, None] > scores), lost | ~won & (score[rows, None] < scores)]
        return np.vstack(pairs).astype(np.float32)

    def run(seed: int) -> np.ndarray:
        weights = generator_for(seed).standard_exponential((draws // 256, 2, each, 256), np.float32)
        sums = np.zeros((len(weights), 2, 256))
        for rows in (slice(first, first + 500) for first in range(0, each, 500)):
            pairs = results(rows)
            for total, (treated, controls) in zip(sums, weights, strict=True):
                total += np.einsum("kid,id->kd", (pairs @ controls).reshape(2, -1, 256), treated[rows])
        return (sums[:, 0] / sums[:, 1]).reshape(1, -1)

    return run
