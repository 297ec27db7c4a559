"""The logistic family."""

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
from tajax.numerics.fusion import pin
from tajax.numerics.linalg import combine, pair_products
from tajax.numerics.runtime import pytree


class Labelled(NamedTuple):
    """The features of atoms with a 0/1 label."""

    # The terms, negated where the label is 0. Then the label's probability is expit(signed·β) for every atom.
    signed: Array
    products: Array | None
    score: Array  # of the full-data fit
    response: None = None


def scaled_ridge(ridge: float, labels: np.ndarray, reference: Table) -> float:
    """Rare events carry little information, so a mere stabiliser is scaled down with it."""
    share = float(reference.shares @ labels)
    return ridge if ridge > STABILISER else ridge * max(4 * share * (1 - share), 1 / reference.observations)


@pytree
class LogisticFit(glm.Fit):
    @classmethod
    def of_labels(cls, x: np.ndarray, labels: np.ndarray, table: Table, ridge: float) -> "LogisticFit":
        return cls.of(x * (2 * labels - 1), None, table, ridge)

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
        return Labelled(signed, pair_products(signed) if shared else None, signed * miss)
