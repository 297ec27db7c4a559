"""Weighted least squares for a block of measures, as a correction to the full-data fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tajax.functionals.interface import MOST_LOST_IN_FLOAT32, STABILISER
from tajax.numerics.linalg import apply, invert_with_ridge, symmetric
from tajax.numerics.status import Status, failing


def fit_rows(x: np.ndarray, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Coefficients for terms x (terms, rows), on the host."""
    root = np.sqrt(shares)
    return np.linalg.lstsq((x * root).T, y * root)[0]


def residual_scale(residuals: np.ndarray, y: np.ndarray) -> float:
    """A unit for the residuals that is positive even for a perfect fit."""
    return float(np.max(np.abs(residuals)) + 1e-9 * np.max(np.abs(y))) or 1.0


def ridge_pull(fitted: np.ndarray, x: np.ndarray, y: np.ndarray, shares: np.ndarray, ridge: float) -> np.ndarray:
    """`fitted` less the point that the ridge shrinks towards, which the reference rows x and y decide.

    That point is 0, unless the ridge is a mere stabiliser and the signal dwarfs the noise, as it does for values
    near 1e12 without an intercept. It then moves up to 100 residual sds from the fit, where it causes no bias.
    """
    reference = fit_rows(x, y, shares)
    reach = 100 * np.sqrt(np.average((y - reference @ x) ** 2, weights=shares)) + 1e-9 * np.linalg.norm(reference)
    if ridge > STABILISER or np.linalg.norm(reference) <= reach:
        return fitted
    return fitted - reference * (1 - reach / np.linalg.norm(reference))


def correction(gram: Array, score: Array, pull: Any, ridge: Any, careful: bool) -> tuple[Array, Array]:
    """How far the ridge least-squares fit lies from the full-data one, with a status.

    `gram` is E[x xᵀ], packed, and `score` is E[x·residual]. Working from the residuals keeps float32 accurate
    however well the model fits.
    """
    inverse, lost = invert_with_ridge(symmetric(gram), jnp.asarray(ridge, gram.dtype))
    change = apply(inverse, score - (ridge * pull[:, None]).astype(score.dtype))
    return change, failing(False if careful else ~(lost < MOST_LOST_IN_FLOAT32), Status.SINGULAR)
