"""The names of a factor's levels, as in `mean[0.5]` and `C(dose)[T.10]`."""

import collections
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from tajax.errors import TajaxError

Label: TypeAlias = str | int | float  # of one of the groups that are fitted apart
_EXACT_INTEGERS = 2**53  # below this, a float64 holds every whole number


def has_long_integers(values: np.ndarray) -> bool:
    """Whether a column of integers has some that a float64 may not tell apart."""
    return bool(np.any((values >= _EXACT_INTEGERS) | (values <= -_EXACT_INTEGERS)))


def number_label(number: float) -> str:
    """15 digits, which hide the rounding in 0.1 + 0.2; but every digit of a whole number."""
    short = f"{number:.15g}"
    return f"{number:.0f}" if abs(number) < _EXACT_INTEGERS and number % 1 == 0 and float(short) != number else short


def level_labels(name: str, values: Iterable[float], texts: Sequence[str] | None = None) -> list[str]:
    """A different name for each of the distinct `values`, which are places among the `texts` if there are any."""
    if texts:
        return [texts[int(value)] for value in values]
    by_label = collections.defaultdict(list)
    for value in map(float, values):
        by_label[number_label(value)].append(value)
    for label, alike in by_label.items():
        if len(alike) > 1:
            raise TajaxError(
                f"{name} has the values {alike[0]!r} and {alike[1]!r}, which would both be named {label}. Round them "
                "if they are one level, or else give them labels."
            )
    return list(by_label)
