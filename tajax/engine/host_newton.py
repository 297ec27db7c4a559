"""Newton's method in NumPy, for one problem or a batch. Every loop is bounded, and says whether it converged."""

from collections.abc import Callable

import numpy as np

_MOST_HALVINGS = 60
Loss = Callable[[np.ndarray], np.ndarray | float]


def shortened(loss: Loss, point: np.ndarray, step: np.ndarray) -> np.ndarray | None:
    """The step, halved until it does not raise the loss; None if no length will do, as when either is NaN."""
    level = np.asarray(loss(point))
    ceiling = level + 1e-12 * abs(level)
    for _ in range(_MOST_HALVINGS if np.isfinite(level).all() else 0):
        if (is_short := np.asarray(loss(point + step) <= ceiling)).all():
            return step
        step = np.where(is_short[..., None], step, step / 2)
    return None


def minimum(
    loss: Loss, newton_step: Callable[[np.ndarray], np.ndarray], start: np.ndarray, most_steps: int, tolerance: float
) -> np.ndarray | None:
    """The point from which Newton's step is below `tolerance` times 1 + its length; None if none is found."""
    point, is_done = start, np.zeros((*start.shape[:-1], 1), bool)
    with np.errstate(all="ignore"):
        for _ in range(most_steps):
            try:
                step = np.where(is_done, 0, newton_step(point))
            except np.linalg.LinAlgError:
                return None
            length, distance = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (step, point))
            is_done = length < tolerance * (1 + distance)
            point = point + np.where(is_done, step, 0)
            step = np.where(is_done, 0, step)
            if is_done.all():
                return point
            if (accepted := shortened(loss, point, step)) is None:
                return None
            point = point + accepted
    return None
