"""Weighted least squares for a block of measures, as a correction to the full-data fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.functionals.interface import MOST_LOST_IN_FLOAT32
from tajax.numerics.linalg import apply, invert_with_ridge, symmetric
from tajax.numerics.status import Status, failing


def fit_rows(x: np.ndarray, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Coefficients for terms x (terms, rows), on the host."""
    root = np.sqrt(shares)
    return np.linalg.lstsq((x * root).T, y * root)[0]


def residual_scale(residuals: np.ndarray, y: np.ndarray) -> float:
    """A unit for the residuals that is positive even for a perfect fit."""
    return float(np.max(np.abs(residuals)) + 1e-9 * np.max(np.abs(y))) or 1.0


def correction(gram: Array, score: Array, fitted: Any, ridge: Any, careful: bool) -> tuple[Array, Array]:
    """How far the minimiser of E[(y − xβ)²] + ridge·|β|² lies from `fitted`, with a status.

    `gram` is E[x xᵀ], packed, and `score` is E[x (y − x·fitted)]. Working from the residuals keeps float32
    accurate however well the model fits.
    """
    inverse, lost = invert_with_ridge(symmetric(gram), jnp.asarray(ridge, gram.dtype))
    change = apply(inverse, score - (ridge * fitted[:, None]).astype(score.dtype))
    return change, failing(False if careful else ~(lost < MOST_LOST_IN_FLOAT32), Status.SINGULAR)
