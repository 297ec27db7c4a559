"""The Dirichlet process, before and after the data."""

import dataclasses
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.augmentation.model import Proposal
from tajax.data.table import Table, centre_and_spread
from tajax.distributions import models
from tajax.distributions.text import parse_distributions
from tajax.engine import random
from tajax.engine.arrays import Array, DType, Scalar
from tajax.engine.atoms import CHUNK, Atoms, F, Featurise, Measure, SharedRows
from tajax.engine.fusion import joined, materialise, unaliased
from tajax.engine.padding import padded_terms, power_of_two_from
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError, number_between, unknown, warn
from tajax.expressions.expression import normal_name
from tajax.measures.bootstrap import row_weights
from tajax.measures.random_measure import AtomSource, AtomWeights, Base, RandomMeasure, to_grid

_LARGEST_CONCENTRATION = 1e4


class ParameterBase:
    """A base whose atoms are values of θ, and no rows. Only the default makes one."""


@dataclasses.dataclass(frozen=True)
class DirichletProcess(Proposal):
    """The proposal DP(φ, G₀). Whatever is left out is chosen to suit the data.

    After n rows, a draw of F has Exp(1) weights on the rows and one Gamma(φ) weight spread over atoms from
    G₀ by stick-breaking, so the base counts for as much as φ rows.

    Args:
        concentration: φ.
        base: G₀: a NumPyro distribution or text such as "Normal(0, 10)" for each column, or a NumPyro model
            whose sites are named after the columns. A column of labels takes the values 0, 1, ... in the order
            of its levels. By default it draws pseudo-values of θ, on the scale of the data, and no rows.
        grid: The width to which continuous columns are rounded, in the data and the base alike; one number,
            or one for each column. Without it the grid is that of float64.
        tolerance: Stick-breaking stops when the expected weight left over is below this share of one row's
            weight (before the data: of the lightest weight that can move the functional). The last atom
            takes what is left.
    """

    concentration: float | None = None
    base: models.Distributions | Base | ParameterBase | None = None
    grid: float | Mapping[str, float] | None = None
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        if self.concentration is not None:
            number_between("concentration", self.concentration, 0, _LARGEST_CONCENTRATION)
        number_between("tolerance", self.tolerance, 0, 1)
        for width in self.grid.values() if isinstance(self.grid, Mapping) else [self.grid]:
            if width is not None:
                number_between("grid", width, 0, math.inf)
        if isinstance(self.base, Mapping):
            object.__setattr__(self, "base", parse_distributions(self.base, "base"))
        elif isinstance(self.base, models.Distribution) or not (
            self.base is None or isinstance(self.base, Base | ParameterBase) or callable(self.base)
        ):
            raise TajaxError('base must name its columns, as in {"y": dist.Normal(0, 10)}, or be a NumPyro model.')

    def describe(self, base: Mapping[str, str], is_default: bool, grid: Mapping[str, float]) -> dict[str, object]:
        """For the record of a fit, once it is filled in."""
        return {
            "kind": "dirichlet_process",
            "concentration": float(self.concentration or 0),
            "base": base,
            "default_base": is_default,
            "grid": {name: float(width) for name, width in grid.items() if width},
            "tolerance": float(self.tolerance),
        }

    def grid_widths(self, base: Base) -> dict[str, float]:
        """The width for each column; 0 where nothing is rounded."""
        if isinstance(self.grid, Mapping):
            widths = {normal_name(name): width for name, width in self.grid.items()}
            for name in widths.keys() - set(base.columns):
                raise unknown("column in grid:", name, base.columns)
        else:
            widths = dict.fromkeys(base.columns, self.grid or 0.0)
        return {name: float(widths.get(name) or 0) * base.is_continuous(name) for name in base.columns}


def round_table(table: Table, grid: Mapping[str, float]) -> Table:
    rounded = {name: np.asarray(to_grid(table.columns[name], width, np)) for name, width in grid.items() if width}
    for name, values in rounded.items():
        spread = centre_and_spread(table.columns[name], table.shares)[1]
        if spread and np.nanmax(np.abs(values - table.columns[name])) > spread / 4:
            warn(
                f"Rounding column {name!r} to a grid of {grid[name]:g} changes it a lot: its standard "
                f"deviation is {spread:.3g}. Use a finer grid."
            )
    return table.with_columns(rounded) if rounded else table


def stick_count(concentration: float, leftover: float) -> int:
    """The fewest atoms for which the last one's expected share, (φ/(1+φ))^(atoms−1), is at most `leftover`."""
    return 1 + max(0, math.ceil(math.log(leftover) / -math.log1p(1 / concentration)))


@pytree
class StickBreaking(RandomMeasure):
    """Draws of a Dirichlet process: from its posterior if a block is given rows, else from its prior."""

    concentration: Scalar
    atoms: AtomSource
    sticks: np.int64
    padded_sticks: int = static()
    atom_weights: AtomWeights | None = None

    @classmethod
    def of(
        cls, concentration: float, atoms: AtomSource, tolerance: float, at_least: int | None, is_padded: bool
    ) -> "StickBreaking":
        """`at_least` is how many heavy atoms a prior draw needs, and is None after the data."""

        def sticks(concentration: float, tolerance: float, at_least: int | None) -> int:
            if at_least is None:  # the base then weighs φ rows on average
                return max(stick_count(concentration, tolerance / concentration), 2)
            return at_least + stick_count(concentration, tolerance)

        # The default φ follows the number of terms, so it is padded as they are.
        most = padded_terms(math.ceil(concentration)) if concentration > 1 else power_of_two_from(concentration)
        padded = sticks(most, 10 ** math.floor(math.log10(tolerance) + 1e-9), at_least and padded_terms(at_least))
        padded += -padded % CHUNK if padded > 4 * CHUNK else 0
        count = sticks(concentration, tolerance, at_least)
        return cls(np.float64(concentration), atoms, np.int64(count), max(count, padded * is_padded))

    @property
    def own_atoms(self) -> int:
        return self.padded_sticks

    @property
    def unpadded_atom_count(self) -> int:
        return int(self.sticks)

    def own(self, normals: Array, states: Array, weights: Array, featurise: Featurise[F]) -> Atoms[F]:
        """The base's atoms, with these shares of its mass."""
        if self.atom_weights is not None:
            weights = materialise(weights * self.atom_weights(states).astype(weights.dtype))
        return Atoms(featurise(self.atoms(normals.astype(np.float64), states), False), weights, shared=False)

    def shares(self, exponentials: Array) -> Array:
        """(sticks, draws) from one Exp(1) less than sticks: 1 − Beta(1, φ) is exp(−Exp(1)/φ)."""
        count, dtype = len(exponentials), exponentials.dtype
        if count <= 128:
            running = np.tri(count + 1, count, -1, dtype) @ exponentials
        else:
            running = lax.associative_scan(jnp.add, jnp.pad(exponentials, ((1, 0), (0, 0))))
        is_real = materialise((jnp.arange(count + 1) < self.sticks).astype(dtype))[:, None]
        remaining = materialise(is_real * jnp.exp(unaliased(running) * (-1 / self.concentration).astype(dtype)))
        return joined([jnp.maximum(remaining[:-1] - remaining[1:], 0), remaining[-1:]])

    def block(self, states: Array, rows: SharedRows[F] | None, featurise: Featurise[F], dtype: DType) -> Measure[F]:
        atom_states = materialise(random.words(materialise(random.branch(states, "atoms")), self.padded_sticks))
        normals = materialise(random.normal(random.words(atom_states, self.atoms.width)))
        breaks = random.exponential(random.words(materialise(random.branch(states, "sticks")), self.padded_sticks - 1))
        shares = self.shares(breaks.astype(dtype))
        if rows is None:
            last = lax.dynamic_index_in_dim(shares, self.sticks - 1, keepdims=False)
            return Measure(states, self.own(normals, atom_states, shares, featurise), leftover=last)
        mass = random.gamma(random.branch(states, "mass"), self.concentration).astype(dtype)
        own = self.own(normals, atom_states, materialise(shares * materialise(mass)), featurise)
        return Measure.of(states, own, rows, row_weights(states, rows.rows, dtype))
