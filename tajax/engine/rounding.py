"""Numbers with a bound on their rounding error, so that 0.3 − 0.2 and 0.2 − 0.1 can both be 0.1."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from tajax.engine.arrays import Array

_POWERS_OF_TEN = np.array([float(f"1e{k}") for k in range(309)])
_TYPED_DIGITS = 13  # a computed number has so few only by a chance of about one in a thousand
_MOST_INHERITED = 1e-9  # as a share of the number; float32 data have coarse last digits, but are not in doubt


class Rounded(NamedTuple):
    values: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Rounded":
        """Numbers that were rounded once. Whole ones are exact."""
        with np.errstate(invalid="ignore"):
            return cls(values, np.where(_is_whole(values) | ~np.isfinite(values), 0.0, np.spacing(np.abs(values))))

    @classmethod
    def of_data(cls, values: np.ndarray) -> "Rounded":
        """Numbers that may have been computed, as 5.1 − 5.0, and so carry the rounding of larger ones."""
        finite = np.where(np.isfinite(values), values, 0)
        inherited = np.minimum(2 * lowest_bit(finite), _MOST_INHERITED * np.abs(finite))
        return cls(values, np.where(is_typed(finite), cls.of(values).errors, inherited))

    def merged(self) -> np.ndarray:
        """With neighbours that lie within their errors of each other made equal to the most exact of them."""
        order = np.argsort(self.values)
        values, errors = self.values[order], self.errors[order]
        with np.errstate(invalid="ignore"):
            gaps = np.diff(values)
        is_near = gaps <= errors[1:] + errors[:-1]
        if not np.any(gaps[is_near] > 0):
            return self.values
        runs = np.append(0, np.cumsum(~is_near))
        best = np.lexsort((errors, runs))[np.searchsorted(runs, runs)]
        merged = np.empty_like(values)
        merged[order] = values[best]
        return merged

    def shortened(self) -> "Rounded":
        """With each number that is a short decimal, within its error, made that decimal."""
        with np.errstate(all="ignore"):
            decimals, is_near = nearest_decimal(self.values, self.errors, np)
        values = np.where(is_near, decimals, self.values)
        return Rounded(values, np.where(is_near, Rounded.of(values).errors, self.errors))


def _is_whole(values: np.ndarray) -> np.ndarray:
    return (values == np.round(values)) & (np.abs(values) < 2.0**53)


def _to_places(values: Array, places: Array, xp: ModuleType) -> Array:
    """Up to 22 places the powers of ten are exact, so the result is the number that its digits are read as."""
    places = xp.clip(xp.nan_to_num(places), -308, 308).astype(np.int32)
    up, down = (xp.asarray(_POWERS_OF_TEN)[xp.maximum(sign * places, 0)] for sign in (1, -1))
    digits = xp.round(values * up / down)
    return xp.where(digits == 0, 0.0, digits * down / up)  # never −0


def nearest_decimal(values: Array, errors: Array, xp: ModuleType) -> tuple[Array, Array]:
    """The nearest short decimals, and whether each is within the error.

    Short means at most two thirds of the digits that the error leaves, so that other numbers seldom pass for one.
    """
    step = errors * xp.maximum(xp.cbrt(xp.abs(values) / errors), 10)
    decimals = _to_places(values, xp.floor(-xp.log10(step)), xp)
    return decimals, xp.abs(decimals - values) <= errors


def is_typed(values: np.ndarray) -> np.ndarray:
    """Whether numbers are whole, or have so few digits that no rounding can have touched them."""
    with np.errstate(all="ignore"):
        places = _TYPED_DIGITS - 1 - np.floor(np.log10(np.abs(values)))
        return _is_whole(values) | (_to_places(values, places, np) == values)


def lowest_bit(values: np.ndarray) -> np.ndarray:
    """The value of the last binary digit that is 1. A difference keeps that of the larger numbers that it came from."""
    fractions, exponents = np.frexp(np.abs(values))
    digits = np.ldexp(fractions, 53).astype(np.int64)
    return np.ldexp((digits & -digits).astype(float), exponents - 53)
