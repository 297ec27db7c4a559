"""The logistic family."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from tajax.data.table import Table
from tajax.functionals import glm
from tajax.functionals.interface import STABILISER
from tajax.numerics.elementary import softplus
from tajax.numerics.fusion import joined, pin
from tajax.numerics.linalg import apply, combine, pair_products, symmetric
from tajax.numerics.runtime import pytree

_MOST_FOR_SECOND_ORDER = 3


class Labelled(NamedTuple):
    """The features of atoms with a 0/1 label."""

    # The terms, negated where the label is 0. Then the label's probability is expit(signed·β) for every atom.
    signed: Array
    products: Array | None
    score: Array  # of the full-data fit; with few terms, its packed Hessian follows
    response: None = None


def scaled_ridge(ridge: float, labels: np.ndarray, reference: Table) -> float:
    """Rare events carry little information, so a mere stabiliser is scaled down with it."""
    share = float(reference.shares @ labels)
    return ridge if ridge > STABILISER else ridge * max(4 * share * (1 - share), 1 / reference.observations)


@pytree
class LogisticFit(glm.Fit):
    bend: Any = None  # (terms, terms²): half of the loss's third derivative, if there are few terms

    @classmethod
    def of_labels(cls, x: np.ndarray, labels: np.ndarray, table: Table, ridge: float) -> "LogisticFit":
        signed = x * (2 * labels - 1)
        fit = cls.of(signed, None, table, ridge)
        if len(x) > _MOST_FOR_SECOND_ORDER:
            return fit
        miss = expit(-fit.coefficients @ signed)
        third = table.shares * miss * (1 - miss) * (miss - 0.5)
        return dataclasses.replace(fit, bend=(signed * third) @ (signed[:, None] * signed).reshape(-1, len(miss)).T)

    def first_step(self, score: Array) -> Array:
        """With few terms, a correction of the second order costs less than the pass over the atoms that it saves."""
        size = len(self.coefficients)
        step = super().first_step(score[:size])
        if self.bend is None:
            return step
        bent = self.bend.astype(score.dtype) @ (step[:, None] * step).reshape(size * size, -1)
        left = score[:size] - apply(symmetric(score[size:]), step) - bent - self.ridge.astype(score.dtype) * step
        correction = super().first_step(left)
        return step + jnp.where(4 * jnp.sum(correction**2, axis=0) < jnp.sum(step**2, axis=0), correction, 0)

    @staticmethod
    def pull(linear: Any, y: Any, xp: Any) -> Any:
        return expit(-linear) if xp is np else jax.nn.sigmoid(-linear)

    @staticmethod
    def curvature(pull: Any, y: Any) -> Any:
        return pull * (1 - pull)

    @staticmethod
    def loss(linear: Any, y: Any, xp: Any) -> Any:
        return np.logaddexp(0, -linear) if xp is np else softplus(-linear)

    def features(self, x: Array, labels: Array, dtype: Any, shared: bool) -> Labelled:
        signed = pin((x * (2 * labels - 1)).astype(dtype))
        miss = pin(self.pull(combine(signed, self.coefficients.astype(dtype)), None, jnp))
        score = signed * miss
        if self.bend is not None and dtype == np.float32:
            score = joined([score, pair_products(signed) * (miss * (1 - miss))])
        return Labelled(signed, pair_products(signed) if shared else None, score)
