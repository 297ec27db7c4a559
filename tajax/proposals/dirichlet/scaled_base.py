"""The default's made-up rows: a centre taken from the data, with noise on the scale of the data."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from tajax.data.inputs import Input, Program
from tajax.data.table import Table
from tajax.engine.alias import AliasTable
from tajax.engine.arrays import Array, Bounds, Columns, Scalar
from tajax.engine.padding import pad, padded_terms, power_of_two_from
from tajax.engine.runtime import pytree
from tajax.errors import TajaxError
from tajax.expressions.expression import LOGARITHMS, Expression
from tajax.measures.random_measure import AtomSource, Base, Computed
from tajax.proposals.dirichlet.noisy_rows import CentreWeights, Noise, NoisyRows

_FEWEST_CENTRES = 512  # with the padding, if they are rows; so most data sets share the kernel of prior draws


@pytree
class ReflectedNormal:
    """A normal folded back at `lower`, which may be −∞."""

    loc: Scalar
    scale: Scalar
    lower: Scalar

    def log_prob(self, x: Array) -> Array:
        direct, mirrored = (stats.norm.logpdf(point, self.loc, self.scale) for point in (x, 2 * self.lower - x))
        return jnp.where(x >= self.lower, jnp.logaddexp(direct, mirrored), -jnp.inf)

    def cdf(self, x: Array) -> Array:
        direct, mirrored = (stats.norm.cdf(point, self.loc, self.scale) for point in (x, 2 * self.lower - x))
        return jnp.maximum(direct - mirrored, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class ScaledBase(Base):
    """Pick one of the `centres`, add normal noise to some columns, and toss a coin for others."""

    centres: np.ndarray  # (columns, centres)
    chances: np.ndarray  # (centres,)
    stretch: np.ndarray  # (centres,): how many times the usual noise each gets
    noise: np.ndarray  # (columns, width); the rows of columns without noise are 0
    non_negative: np.ndarray  # (columns,): folded back at 0
    is_proportion: np.ndarray  # (columns,): and at 1
    multiplicative: np.ndarray  # (columns,): the noise is on the log scale
    coin: np.ndarray  # (columns,): 0 or 1 with equal chances, whatever the centre
    columns: tuple[str, ...]
    on_rows: bool  # whether the centres are the rows of the data
    weights: np.ndarray | None = None  # (centres,): under a design, their sampling weights
    changed: tuple[str, ...] = ()  # the columns in which some centres are no real rows

    def with_columns(self, columns: dict[str, np.ndarray], shares: np.ndarray) -> "ScaledBase":
        """Add columns that are as in a random row: the centre's own, if it is a row."""
        values, base = np.array(list(columns.values())), self
        if not self.on_rows:
            values = np.tile(values, self.centres.shape[1])
            base = dataclasses.replace(
                self,
                centres=np.repeat(self.centres, len(shares), axis=1),
                chances=np.outer(self.chances, shares).ravel(),
                stretch=np.repeat(self.stretch, len(shares)),
                weights=None if self.weights is None else np.repeat(self.weights, len(shares)),
            )
        more = (0, len(columns))
        return dataclasses.replace(
            base,
            centres=np.vstack([base.centres, values]),
            noise=np.pad(base.noise, (more, (0, 0))),
            columns=(*base.columns, *columns),
            non_negative=np.pad(base.non_negative, more),
            is_proportion=np.pad(base.is_proportion, more),
            multiplicative=np.pad(base.multiplicative, more),
            coin=np.pad(base.coin, more),
        )

    @property
    def _padded_centres(self) -> int:
        count = len(self.chances)
        return max(int(power_of_two_from(count)), _FEWEST_CENTRES if self.on_rows or count > 8 else 1)

    def atom_weights(self) -> CentreWeights | None:
        size = self._padded_centres
        return (
            None if self.weights is None else CentreWeights(AliasTable.of(self.chances, size), pad(self.weights, size))
        )

    def source(self, inputs: Sequence[Input], grid: Mapping[str, float]) -> AtomSource:
        """Inputs are computed at the centres and looked up, unless one is a formula of a column with noise."""
        size, width = self._padded_centres, padded_terms(self.noise.shape[1])
        centres = dict(zip(self.columns, self.centres, strict=True))
        varying = {name for name, coin in zip(self.columns, self.coin, strict=True) if coin or self.is_continuous(name)}

        def noise_of(expression: Expression) -> tuple[np.ndarray, bool, bool, bool, int, float] | None:
            """A row of each array of a `Noise`."""
            if varying.isdisjoint(expression.names()):
                return np.zeros(self.noise.shape[1]), False, False, False, -1, 0.0
            is_logged = expression.operation in LOGARITHMS
            if (name := (expression.operands[0] if is_logged else expression).plain_name) is None:
                return None
            j = self.columns.index(name)
            if not is_logged:
                return (
                    self.noise[j],
                    self.multiplicative[j],
                    self.non_negative[j],
                    self.is_proportion[j],
                    j if self.coin[j] else -1,
                    grid[name],
                )
            is_additive = self.multiplicative[j] and not (grid[name] or self.coin[j])
            return (
                (self.noise[j] * LOGARITHMS[expression.operation], False, False, False, -1, 0.0)
                if is_additive
                else None
            )

        def looked_up(inputs: Sequence[Input]) -> NoisyRows | None:
            noises: list[Noise | None] = []
            for one in inputs:
                rows = [] if one.whitening else [noise_of(expression) for expression in one.expressions]
                if any(row is None for row in rows) or (one.whitening and not varying.isdisjoint(one.columns)):
                    return None
                if rows:
                    root, *flags, coin, widths = map(np.array, zip(*rows, strict=True))
                    rest = *(pad(flag, one.size) for flag in flags), pad(coin, one.size, fill=-1), pad(widths, one.size)
                noises.append(Noise(pad(root, one.size, width), *rest) if rows else None)
            tables = tuple(pad(one.on(centres), one.size, size) for one in inputs)
            return NoisyRows(AliasTable.of(self.chances, size), pad(self.stretch, size), tables, tuple(noises), width)

        if (direct := looked_up(inputs)) is not None:
            return direct
        whole = Input(tuple(map(Expression.name, self.columns)), padded_terms(len(self.columns)))
        columns = looked_up([whole])
        assert columns is not None
        return Computed(columns, Program.of(inputs, self.columns, whole.size))

    def is_folded(self) -> bool:
        return bool(self.non_negative.any())

    def is_continuous(self, name: str) -> bool:
        return bool(np.any(self.noise[self.columns.index(name)]))

    def bounds(self, name: str) -> Bounds:
        index = self.columns.index(name)
        if self.is_continuous(name):
            return (0.0 if self.non_negative[index] else -np.inf), (1.0 if self.is_proportion[index] else np.inf)
        values = [0.0, 1.0] if self.coin[index] else self.centres[index]
        return float(np.nanmin(values)), float(np.nanmax(values))

    def marginal(self, name: str) -> ReflectedNormal | None:
        if self.centres.shape != (1, 1) or not self.is_continuous(name):
            return None
        return ReflectedNormal(
            self.centres[0, 0], np.float64(np.linalg.norm(self.noise)), np.float64(self.bounds(name)[0])
        )

    def finite_support(self) -> tuple[Columns, np.ndarray] | None:
        count, coins = self.centres.shape[1], int(np.sum(self.coin))
        if np.any(self.noise) or count * 2**coins > 256 or (self.weights is not None and np.ptp(self.weights)):
            return None
        tosses = list(itertools.product((0.0, 1.0), repeat=coins))
        atoms = np.tile(self.centres, len(tosses))
        atoms[self.coin] = np.repeat(np.array(tosses).T, count, axis=1)
        return dict(zip(self.columns, atoms, strict=True)), np.tile(self.chances, len(tosses)) / len(tosses)

    def check_can_produce(self, table: Table, grid: Mapping[str, float]) -> None:
        """Only data other than those that the base was scaled to can fail."""
        if set(self.columns) != table.columns.keys():
            raise TajaxError("This proposal was chosen for other columns. Leave it out, and one will be chosen anew.")
        for index, name in enumerate(self.columns):
            values = table.columns[name]
            if table.units is not None:  # an atom stands for a whole unit, and need not be like any row
                is_below = table.unit_totals(np.nan_to_num(values)[None])[0] < 0
                bad = is_below[table.units] & self.non_negative[index]
            elif self.is_continuous(name):
                bad = values < self.bounds(name)[0]
            else:
                bad = ~np.isin(values, (0, 1) if self.coin[index] else self.centres[index]) & ~np.isnan(values)
            if np.any(bad):
                raise TajaxError(
                    f"The base was scaled to other data, or another design, and cannot produce column {name!r} in "
                    f"{table.where(bad)}. Leave the proposal out, or give it a base of your own."
                )

    def describe(self) -> dict[str, str]:
        """Each column in words, for the record of a fit."""
        words = {}
        for index, name in enumerate(self.columns):
            spread = float(np.linalg.norm(self.noise[index]))
            spread *= float(np.sqrt(self.chances @ self.stretch**2)) if self.on_rows else 1
            if self.coin[index]:
                words[name] = "Bernoulli(0.5)"
            elif not spread:
                words[name] = "as in a random row" + ", or in a kind that the data lack" * (name in self.changed)
            elif self.multiplicative[index]:
                words[name] = f"the value in a random row, times LogNormal(0, {spread:.6g})"
            else:
                words[name] = self._normals(index, spread) + ", folded at 0" * bool(self.non_negative[index])
        return words

    def _normals(self, index: int, spread: float) -> str:
        if self.on_rows:
            return f"Normal(the value in a random row, {spread:.6g})"
        parts, groups = np.unique([self.centres[index], self.stretch * spread], axis=1, return_inverse=True)
        shares = [f"{share:.3g} " * (parts.shape[1] > 1) for share in np.bincount(groups.ravel(), self.chances)]
        return " + ".join(f"{share}Normal({at:.15g}, {sd:.6g})" for share, at, sd in zip(shares, *parts, strict=True))
