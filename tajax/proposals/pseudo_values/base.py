"""A base whose atoms are pseudo-values of θ, and no rows.

An unseen row matters to θ, to first order, only through its pseudo-value: θ plus its influence. So on a scale η that
has no bounds, a posterior draw is (1 − ε)·η* + ε·S. There η* is a bootstrap draw, ε ~ Beta(φ, n) is the base's share of
the weight, and S is the stick-breaking mean of the base's atoms. Before the data ε is 1, so q is the law of S.
"""

import dataclasses
import functools
import math
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from tajax.density.interface import looked_up
from tajax.engine import random
from tajax.engine.arrays import Array, Scalar
from tajax.engine.fusion import materialise
from tajax.engine.linalg import apply
from tajax.engine.random import host_generator
from tajax.engine.runtime import parallel_map, pytree
from tajax.proposals.dirichlet.process import ParameterBase
from tajax.proposals.pseudo_values.link import Link

_NODES = 128
_SAMPLE = 64 * _NODES
_MOST_STICKS = 1000
_PIECE = 10_000  # draws, whose temporaries stay in the cache


@functools.lru_cache(maxsize=16)
def squared_sticks(concentration: float) -> np.ndarray:
    """Equally likely values of R = Σw², for the stick-breaking weights w. Given R, S is normal with R times the base's
    covariance. Draws of S and its density both read this table, so they agree exactly.
    """
    generator = host_generator("squared sticks")
    levels = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
    left = levels ** (1 / concentration)
    squares = np.full(_SAMPLE, 1 / (concentration + 1))
    for _ in range(min(int(6 * concentration) + 6, _MOST_STICKS)):  # one more stick in front of those so far
        generator.shuffle(left)
        squares = (1 - left) ** 2 + left**2 * squares
    return np.sort(squares).reshape(_NODES, -1).mean(axis=1)


@pytree
class NormalPseudoValues:
    """The base on the scale η. A parameter whose row of `root` is 0 gets no pseudo-values, and keeps η*."""

    centre: Array
    root: Array  # of the covariance
    link: Link

    def mixed(self, theta: Array, share: Array, normals: Array, xp: ModuleType) -> Array:
        """From bootstrap draws, ε, and (parameters, draws) independent normals of the variance R."""
        eta = self.link.to_line(theta, xp)
        with np.errstate(invalid="ignore"):
            moved = self.root @ normals if xp is np else apply(self.root[..., None], normals)
            moved += self.centre[:, None]
            moved -= eta
            moved *= share
            moved += eta
        moved = self.link.from_line(moved, xp)
        is_moved = xp.any(self.root != 0, axis=1)[:, None] & xp.isfinite(eta)
        return moved if xp is np and is_moved.all() else xp.where(is_moved, moved, theta)

    def drawn(self, theta: np.ndarray, concentration: float, units: int, state: np.uint64) -> np.ndarray:
        """Posterior draws from bootstrap draws. A number's noise depends on no later draw and no later parameter."""
        result = np.empty_like(theta)
        spreads = np.sqrt(squared_sticks(concentration))

        def fill(first: int) -> None:
            piece = theta[:, first : first + _PIECE]
            generator = functools.partial(host_generator, int(state), first)
            normals, count = np.empty(piece.shape), piece.shape[1]
            mass = generator("mass").standard_gamma(concentration, count)
            rest = generator("rows").standard_gamma(units, count)
            spread = spreads[generator("sticks").integers(_NODES, size=count, dtype=np.uint8)]
            for index, row in enumerate(normals):
                generator(index).standard_normal(out=row)
            normals *= spread
            result[:, first : first + _PIECE] = self.mixed(piece, np.divide(mass, mass + rest), normals, np)

        list(parallel_map(fill, range(0, theta.shape[1], _PIECE)))
        return result

    def drawn_in_a_kernel(self, theta: Array, concentration: float, units: Scalar, states: Array) -> Array:
        """Draws of the same law as `drawn` gives. A fit by itself uses that, which spares it compiling this."""
        mass, rest = (
            random.gamma(random.branch(states, part), shape)
            for part, shape in (("mass", concentration), ("rows", units))
        )
        nodes = (random.branch(states, "sticks") % _NODES).astype(jnp.int32)
        (spread,) = looked_up(np.sqrt(squared_sticks(concentration)), nodes, (0,))
        normals = materialise(random.normal(random.words(states, len(theta)))) * spread
        return self.mixed(theta, materialise(mass / (mass + rest)), normals, jnp)


@dataclasses.dataclass(frozen=True, eq=False)
class PseudoValueBase(ParameterBase):
    """What a filled-in proposal holds as its base. It serves only the functional that it was made for."""

    names: tuple[str, ...]
    law: NormalPseudoValues  # of those parameters, and then of any parts that tie them
    functional: dict[str, object]  # as it describes itself
    functions: tuple[object, ...] = ()  # the user's own, which a description only names

    def is_for(self, functional: dict[str, object], functions: tuple[object, ...]) -> bool:
        return (functional, functions) == (self.functional, self.functions)

    def describe(self) -> dict[str, str]:
        words = {}
        law = self.law
        for name, centre, row, ends in zip(self.names, law.centre, law.root, law.link.bounds, strict=False):
            scale = ("", ", on the log scale", ", on the logit scale")[np.isfinite(ends).sum()]
            if not (sd := math.hypot(*row)):
                words[name] = "none: it falls on a few exact values"
                continue
            decimals = 2 - math.floor(math.log10(sd))
            words[name] = f"pseudo-values from Normal({round(float(centre), decimals) + 0:.15g}, {sd:.3g}){scale}"
        return words
