"""Find parameters whose draws differ by rounding alone.

Draws cannot show this by themselves: 0 ± 1e-16 is rounding beside data near 1, and a real posterior for data near
1e-15. So their spread is set against the least that data of these sizes could give.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tajax.errors import quoted, warn

_SAMPLE = 2**12
_GLANCE = 2**6
_LAST_DIGITS = 8 * np.finfo(float).eps
_FLOAT64_NOISE = 1e-11
_COARSE_NOISE = 1e-5  # of float32, or of a stabilising ridge


class _Spread(NamedTuple):
    size: float
    width: float
    coarse: bool  # float32 repeats a few values, and a ridge divided by a random weight has a long tail


def _spread(values: np.ndarray) -> _Spread:
    """The width leaves out draws at the median, where a quantile's may rightly pile up."""
    sample = values[:: max(len(values) // _SAMPLE, 1)]
    centre = np.sort(sample)[len(sample) // 2]
    gaps = np.abs((values if np.all(sample == centre) else sample) - centre)
    if not len(gaps := np.sort(gaps[gaps != 0])):
        return _Spread(abs(centre), 0.0, True)
    middle, width, far = (gaps[int(share * len(gaps))] for share in (0.5, 0.9, 0.99))
    repeats = np.count_nonzero(np.diff(gaps)) < 0.75 * len(sample)
    return _Spread(abs(centre), width, bool(repeats or far > 20 * middle))


def may_be_certain(draws: np.ndarray) -> np.ndarray:
    """For (data sets, parameters, ·): False where the spread is so plain that `warn_of_certainty` looks no further."""
    ordered = np.sort(draws[..., :_GLANCE])
    count = ordered.shape[-1]
    widths = ordered[..., 3 * count // 4] - ordered[..., count // 4]
    largest = np.abs(ordered[..., count // 2]).max(axis=1, initial=1)
    return np.asarray(widths.min(axis=1) < 10 * _COARSE_NOISE * largest)


def warn_of_certainty(
    names: Sequence[str], draws: np.ndarray, columns: Iterable[np.ndarray] = (), observations: int = 1
) -> None:
    """`draws` is (parameters, ...). Without the data's `columns`, they are taken to be of order 1."""
    spreads = [_spread(values.ravel()) for values in draws]
    largest = max(1.0, *(spread.size for spread in spreads))
    if all(spread.width > _COARSE_NOISE * largest for spread in spreads):
        return
    ends = np.array([(0, 1), *((np.fmin.reduce(values), np.fmax.reduce(values)) for values in columns)])
    ranges, sizes = ends[:, 1] - ends[:, 0], np.abs(ends).max(axis=1)
    varies = ranges > 0
    relative = np.min(ranges[varies] / sizes[varies])  # data such as 1e12 ± 1 leave only the last digits to vary
    unit = ranges[varies].min() / np.nanmax(sizes)  # the least unit of a slope; that of a curvature is its square
    size, width, coarse = np.array(spreads).T
    noise = np.minimum(np.where(coarse, _COARSE_NOISE, _FLOAT64_NOISE), 0.01 / observations)
    equal = width <= size * np.maximum(_LAST_DIGITS, noise * relative)
    # Near 0, use an absolute tolerance, scaled by the other parameters' values and spreads.
    inherited = max(_FLOAT64_NOISE * unit * size[equal].max(initial=0), _COARSE_NOISE * unit**2 * width.max())
    equal |= (size < 5 * width) & (width <= np.maximum(noise * unit**2 * largest, inherited))
    if certain := list(itertools.compress(names, equal)):
        warn(
            f"The draws of {quoted(certain)} are all equal, up to rounding, so the result shows no uncertainty there. "
            "That is seldom true: look for a constant column, a perfect fit, or a group with one row or no events. "
            "Add rows or drop terms, or use tajax.fit with a base of your own that allows other values."
        )
