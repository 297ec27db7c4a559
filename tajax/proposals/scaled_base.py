"""The default base: a centre taken from the data, with noise on the scale of the data."""

import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.numerics import random
from tajax.numerics.fusion import pin
from tajax.numerics.runtime import pytree, static
from tajax.proposals.interface import Base


@pytree
class ReflectedNormal:
    """A normal folded back at `lower`, which may be −∞."""

    loc: Any
    scale: Any
    lower: Any

    def log_prob(self, x: Array) -> Array:
        direct, mirrored = (stats.norm.logpdf(point, self.loc, self.scale) for point in (x, 2 * self.lower - x))
        return jnp.where(x >= self.lower, jnp.logaddexp(direct, mirrored), -jnp.inf)

    def cdf(self, x: Array) -> Array:
        direct, mirrored = (stats.norm.cdf(point, self.loc, self.scale) for point in (x, 2 * self.lower - x))
        return jnp.maximum(direct - mirrored, 0)


@pytree
class ScaledBase(Base):
    """Pick one of the `centres`, add normal noise to some columns, and toss a coin for others.

    What differs between columns is held in arrays, so other data of the same shape reuse the kernels.
    """

    centres: Any  # (columns, centres)
    cumulative: Any  # (centres,) running probabilities, or None if they are equal
    stretch: Any  # (centres,): how many times the usual noise each gets
    noise: Any  # (columns, width); the rows of columns without noise are 0
    non_negative: Any  # (columns,): folded back at 0
    multiplicative: Any  # (columns,): the noise is on the log scale
    coin: Any  # (columns,): 0 or 1 with equal chances, whatever the centre
    columns: tuple[str, ...] = static()
    on_rows: bool = static()  # whether the centres are the rows of the data

    @property
    def names(self) -> tuple[str, ...]:
        return self.columns

    @property
    def width(self) -> int:
        return self.noise.shape[1]

    @property
    def chances(self) -> np.ndarray:
        count = self.centres.shape[1]
        return np.full(count, 1 / count) if self.cumulative is None else np.diff(self.cumulative, prepend=0)

    def with_columns(self, columns: dict[str, np.ndarray], shares: np.ndarray) -> "ScaledBase":
        """Add columns that are as in a random row: the centre's own, if it is a row."""
        values, base = np.array(list(columns.values())), self
        if not self.on_rows:
            values = np.tile(values, self.centres.shape[1])
            base = dataclasses.replace(
                self,
                centres=np.repeat(self.centres, len(shares), axis=1),
                cumulative=np.cumsum(np.outer(self.chances, shares)),
                stretch=np.repeat(self.stretch, len(shares)),
            )
        more = (0, len(columns))
        return dataclasses.replace(
            base,
            centres=np.vstack([base.centres, values]),
            noise=np.pad(base.noise, (more, (0, 0))),
            columns=(*base.columns, *columns),
            non_negative=np.pad(base.non_negative, more),
            multiplicative=np.pad(base.multiplicative, more),
            coin=np.pad(base.coin, more),
        )

    def atoms(self, normals: Array, states: Array) -> dict[str, Array]:
        count = self.centres.shape[1]
        chance = random.uniform(random.branch(states, "centre"))
        picked = (chance * count).astype(int) if self.cumulative is None else jnp.searchsorted(self.cumulative, chance)
        picked, tosses = pin((picked, random.branch(states, "coins")))
        stretch = 1 if count == 1 else pin(self.stretch.at[picked].get(mode="clip"))
        atoms = {}
        for index, name in enumerate(self.columns):
            centre = self.centres[index, 0] if count == 1 else pin(self.centres[index].at[picked].get(mode="clip"))
            noise = sum(self.noise[index, j] * normals[j] for j in range(self.width))
            noise *= stretch
            value = centre + noise
            if count > 1:
                value = jnp.where(self.multiplicative[index], centre * jnp.exp(noise), value)
            value = jnp.where(self.non_negative[index], jnp.abs(value), value)
            heads = (random.word(tosses, index) >> 63).astype(float)
            atoms[name] = jnp.where(self.coin[index] & ~jnp.isnan(centre), heads, value)
        return atoms

    def is_continuous(self, name: str) -> bool:
        return bool(np.any(self.noise[self.columns.index(name)]))

    def bounds(self, name: str) -> tuple[float, float]:
        index = self.columns.index(name)
        if self.is_continuous(name):
            return (0.0 if self.non_negative[index] else -np.inf), np.inf
        values = [0.0, 1.0] if self.coin[index] else self.centres[index]
        return float(np.nanmin(values)), float(np.nanmax(values))

    def marginal(self, name: str) -> ReflectedNormal | None:
        if self.centres.shape != (1, 1) or not self.is_continuous(name):
            return None
        return ReflectedNormal(self.centres[0, 0], np.linalg.norm(self.noise), np.float64(self.bounds(name)[0]))

    def finite_support(self) -> tuple[dict[str, np.ndarray], np.ndarray] | None:
        count, coins = self.centres.shape[1], int(np.sum(self.coin))
        if np.any(self.noise) or count * 2**coins > 256:
            return None
        tosses = list(itertools.product((0.0, 1.0), repeat=coins))
        atoms = np.tile(self.centres, len(tosses))
        atoms[self.coin] = np.repeat(np.array(tosses).T, count, axis=1)
        return dict(zip(self.columns, atoms, strict=True)), np.tile(self.chances, len(tosses)) / len(tosses)

    def check_can_produce(self, table: Table, grid: dict[str, float]) -> None:
        """Only data other than those that the base was scaled to can fail."""
        if set(self.columns) != table.columns.keys():
            raise TajaxError("This proposal was chosen for other columns. Leave it out, and one will be chosen anew.")
        for index, name in enumerate(self.columns):
            values = table.columns[name]
            if self.is_continuous(name):
                bad = values < self.bounds(name)[0]
            else:
                bad = ~np.isin(values, (0, 1) if self.coin[index] else self.centres[index]) & ~np.isnan(values)
            if np.any(bad):
                raise TajaxError(
                    f"The base was scaled to other data and cannot produce column {name!r} in {table.where(bad)}. "
                    "Leave the proposal out, or give it a base of your own."
                )

    def describe(self) -> dict[str, str]:
        """Each column in words, for the record of a fit."""
        words = {}
        for index, name in enumerate(self.columns):
            spread = float(np.linalg.norm(self.noise[index]))
            if self.coin[index]:
                words[name] = "Bernoulli(0.5)"
            elif not spread:
                words[name] = "as in a random row"
            elif self.multiplicative[index]:
                words[name] = f"the value or fitted count of a random row, times LogNormal(0, {spread:.6g})"
            else:
                words[name] = self._normals(index, spread) + ", folded at 0" * bool(self.non_negative[index])
        return words

    def _normals(self, index: int, spread: float) -> str:
        if self.on_rows:
            return f"Normal(the value in a random row, {spread:.6g})"
        parts, groups = np.unique([self.centres[index], self.stretch * spread], axis=1, return_inverse=True)
        shares = [f"{share:.3g} " * (parts.shape[1] > 1) for share in np.bincount(groups.ravel(), self.chances)]
        return " + ".join(f"{share}Normal({at:.15g}, {sd:.6g})" for share, at, sd in zip(shares, *parts, strict=True))
