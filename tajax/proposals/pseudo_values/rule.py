"""The default's one rule: from θ under the probes to the centre and covariance of the pseudo-values.

docs/defaults.md gives it in the same symbols. Arrays have one row for each parameter, after any axis of data sets.
"""

from typing import NamedTuple

import numpy as np

from tajax.proposals.pseudo_values.base import NormalPseudoValues
from tajax.proposals.pseudo_values.link import Link
from tajax.proposals.pseudo_values.probes import STEP, Probes

CONCENTRATION = 2.0
# These three were chosen for coverage, on other laws than those of docs/coverage.md. Theory gives 1, 2 and 1 for the
# variance alone, and an interval needs more, as what pseudo-values add has long tails.
_LEVERAGE_POWER, _FEW_UNITS, _DOMINANCE = 2.25, 2.5, 1.5
_MOST_LEVERAGE = 4.0
_LEAST_SPREAD = 0.75  # the variance of S is at least so many times n·U, which keeps 1/q nearly flat
_PUSHED_BACK = 0.7  # of φ: dividing by q undoes so much of the centre's pull
_UNMOVED = 0.2  # a parameter that so many of the probes leave exactly as it was has point masses


class Influence(NamedTuple):
    """What the probes show of each parameter, on the scale η."""

    estimate: np.ndarray
    loadings: np.ndarray  # (parameters, ·): their products give the covariance U, to first order
    leverage: np.ndarray  # A: how much more halving a unit moves η than a small change foretells, squared
    acceleration: np.ndarray  # a, of Efron's BCa interval
    bias: np.ndarray  # b: the curvature of η across the direction in which it moves most
    dominance: np.ndarray  # Σz⁴/(Σz²)², beyond what normal influences give


def _ratio(above: np.ndarray, below: np.ndarray, otherwise: float = 0) -> np.ndarray:
    return np.divide(above, below, out=np.full(above.shape, float(otherwise)), where=below > 0)


def _influence_on(probes: Probes, link: Link) -> Influence:
    values = np.concatenate(probes[:6], axis=-1)
    eta = np.asarray(link.to_line(values))
    with np.errstate(invalid="ignore"):
        moves = np.nan_to_num(eta - eta[..., :1], posinf=0, neginf=0)  # a probe with no value says nothing
    moves[np.mean(probes.forward == probes.estimate, axis=-1) > _UNMOVED] = 0
    size = np.maximum(np.abs(moves).max(axis=-1), 1e-300)  # so that no fourth power overflows
    ends = np.cumsum([each.shape[-1] for each in probes[:5]])
    _, halved, forward, backward, short_forward, short_backward = np.split(moves / size[..., None], ends, axis=-1)

    roots = np.sqrt(probes.repeats)
    z = -2 * halved / probes.shortened
    z -= (z @ roots)[..., None] * (roots / (roots @ roots))
    squares = z * z
    total = squares.sum(axis=-1)
    skew = _ratio((squares * z) @ (1 / roots), total**1.5)
    kurtosis = _ratio(squares**2 @ roots**-2, total**2)

    odd = (forward - backward) / (2 * STEP)
    even = (forward + backward) / (2 * STEP**2)
    foretold = z @ probes.directions
    slope = _ratio(np.vecdot(odd, foretold), np.vecdot(foretold, foretold))
    unforetold = (odd - slope[..., None] * foretold) / np.sqrt(odd.shape[-1])
    along = foretold**2 - np.mean(foretold**2, axis=-1, keepdims=True)
    bias = even.mean(axis=-1) - _ratio(np.vecdot(even, along), np.vecdot(along, along)) * np.mean(foretold**2, axis=-1)

    # A smooth function bends alike over a step and over half of it. A step function, or a loose solver, does not.
    short = (short_forward + short_backward) / (2 * (STEP / 2) ** 2)
    long = even[..., : short.shape[-1]]
    smoothness = np.maximum(1 - _ratio(np.vecdot(short - long, short - long), np.vecdot(long, long), 1), 0)
    return Influence(
        np.nan_to_num(eta[..., 0], posinf=0, neginf=0),
        size[..., None] * np.concatenate([slope[..., None] * z, unforetold], axis=-1),
        np.clip(1 + smoothness * (_ratio(np.ones(slope.shape), slope**2, 1) - 1), 1, _MOST_LEVERAGE),
        skew / 6,
        size * smoothness * bias,
        np.maximum(kurtosis - 3 / probes.repeats.sum(), 0),
    )


def influence_of(probes: Probes, link: Link) -> Influence:
    found = _influence_on(probes, link)
    if not link.bounded:
        return found
    # The curvature of a logarithm is no leverage.
    plain = _influence_on(probes, Link.none(len(link.bounds)))
    return found._replace(leverage=np.minimum(found.leverage, plain.leverage))


def triangular_root(loadings: np.ndarray) -> np.ndarray:
    """The lower triangular L with L·Lᵀ = loadings·loadingsᵀ. That product would square its condition number."""
    size = loadings.shape[-2]
    (moving,) = np.nonzero(loadings.any(axis=-1).reshape(-1, size).any(axis=0))
    upper = np.asarray(np.linalg.qr(loadings[..., moving, :].mT, mode="r"))
    root = np.zeros((*loadings.shape[:-1], size))
    signs = np.where(np.linalg.diagonal(upper) < 0, -1, 1)
    root[..., moving[:, None], moving[: upper.shape[-2]]] = upper.mT * signs[..., None, :]
    return root


def pseudo_values(found: Influence, link: Link, n: int, strata: int, is_survey: bool) -> NormalPseudoValues:
    """For n units. The variances here are multiples of U, and the shifts multiples of its root."""
    phi = CONCENTRATION
    of_a_mean = 1.0 if is_survey else (1 - 0.5 / n) ** -2
    leverage = np.maximum(found.leverage / of_a_mean, 1)
    size = np.abs(found.loadings).max(axis=-1)
    sd = size * np.linalg.norm(found.loadings / np.where(size > 0, size, 1)[..., None], axis=-1)
    bootstrap = (1.0 if is_survey else n / (n + 1)) / leverage
    doubt = _FEW_UNITS / max(n - strata, 1) + _DOMINANCE * found.dominance / (1 + found.dominance)
    wanted = of_a_mean * leverage**_LEVERAGE_POWER * (1 + doubt)
    # BCa would take twice the bias. Its estimate is noisy, and half of that covers better.
    shift = np.clip(3 * found.acceleration - _ratio(found.bias, sd), -1, 1)

    offset = shift * (n + phi) / (phi - _PUSHED_BACK)
    kept, given = np.array([n * (n + 1), phi * (phi + 1)]) / ((n + phi) * (n + phi + 1))  # E(1 − ε)² and E ε²
    from_offset = offset**2 * (given - (phi / (n + phi)) ** 2)
    variance = np.maximum((wanted - kept * bootstrap - from_offset) / given, _LEAST_SPREAD * n)
    # The variance of S is that of an atom over φ + 1. The intercept goes last, so that origins change no slope's draws.
    root = triangular_root((np.sqrt((phi + 1) * variance)[..., None] * found.loadings)[..., ::-1, :])[..., ::-1, :]
    return NormalPseudoValues(found.estimate + sd * offset, root, link)
