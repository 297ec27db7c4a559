"""Newton's method for one problem, in NumPy. Every loop is bounded, and the result says whether it converged."""

from collections.abc import Callable

import numpy as np

_MOST_HALVINGS = 60


def shortened(loss: Callable[[np.ndarray], float], point: np.ndarray, step: np.ndarray) -> np.ndarray | None:
    """The step, halved until it does not raise the loss; None if no length will do, as when either is NaN."""
    level = loss(point)
    ceiling = level + 1e-12 * abs(level)
    for _ in range(_MOST_HALVINGS if np.isfinite(level) else 0):
        if loss(point + step) <= ceiling:
            return step
        step = step / 2
    return None


def minimum(
    loss: Callable[[np.ndarray], float],
    newton_step: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    most_steps: int,
    tolerance: float,
) -> np.ndarray | None:
    """The point from which Newton's step is below `tolerance` times 1 + its length; None if none is found."""
    point = start
    with np.errstate(all="ignore"):
        for _ in range(most_steps):
            try:
                step = newton_step(point)
            except np.linalg.LinAlgError:
                return None
            if np.linalg.norm(step) < tolerance * (1 + np.linalg.norm(point)):
                return point + step
            if (accepted := shortened(loss, point, step)) is None:
                return None
            point = point + accepted
    return None
