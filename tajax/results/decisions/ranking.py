"""Which of several parameters is the best, and what choosing each would cost."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tajax.errors import TajaxError, quoted
from tajax.expressions.expression import find_parameter


def ranking(draws: Mapping[str, np.ndarray], parameters: str | Sequence[str], lowest: bool = False) -> pd.DataFrame:
    names = list(draws)
    asked = [parameters] if isinstance(parameters, str) else parameters
    if not isinstance(asked, Sequence) or not all(isinstance(name, str) for name in asked):
        raise TajaxError(f'A ranking needs a name such as "mean", or a list of names, not {parameters!r:.60}.')
    if not isinstance(lowest, bool | np.bool_):
        raise TajaxError(f"lowest must be True or False, not {lowest!r:.60}.")
    chosen = list(dict.fromkeys(names[index] for name in asked for index in find_parameter(name, names)))
    if len(chosen) < 2:
        raise TajaxError(
            f"A ranking needs at least two parameters, and got {quoted(chosen) or 'none'}. Name a vector, such as "
            "'mean' for mean[a] and mean[b] of ByGroup, or give a list."
        )
    values = np.stack([draws[name].ravel() for name in chosen]) * (-1 if lowest else 1)
    losses = values.max(axis=0) - values
    is_best = losses == 0
    found = {"best": (is_best / is_best.sum(axis=0)).mean(axis=1), "expected_loss": losses.mean(axis=1)}
    frame = pd.DataFrame(found, pd.Index(chosen, name="parameter"))
    return frame.assign(rank=frame["expected_loss"].rank(method="min").astype(int))
