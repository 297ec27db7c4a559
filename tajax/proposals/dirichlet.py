"""The Dirichlet process, before and after the data."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tajax.data.distributions import parse_distributions
from tajax.data.expressions import normal_name
from tajax.data.table import Table, centre_and_spread
from tajax.errors import TajaxError, number_between, unknown, warn
from tajax.numerics import models, random
from tajax.numerics.atoms import Atoms, Columns, Measure, SharedRows
from tajax.numerics.fusion import apart, joined, pin
from tajax.numerics.runtime import pytree, static
from tajax.proposals.bootstrap import GammaWeights
from tajax.proposals.interface import Base, RandomMeasure

_LARGEST_CONCENTRATION = 1e4


@dataclasses.dataclass(frozen=True)
class DirichletProcess:
    """The proposal DP(φ, G₀). Whatever is left out is chosen to suit the data.

    After n rows, a draw of F has Exp(1) weights on the rows and one Gamma(φ) weight spread over atoms from
    G₀ by stick-breaking, so the base counts for as much as φ rows.

    Args:
        concentration: φ.
        base: G₀: a NumPyro distribution or text such as "Normal(0, 10)" for each column, or a NumPyro model
            whose sites are named after the columns. A column of labels takes the values 0, 1, ... in the order
            of its levels.
        grid: The width to which continuous columns are rounded, in the data and the base alike; one number,
            or one for each column. Without it the grid is that of float64.
        tolerance: Stick-breaking stops when the expected weight left over is below this share of one row's
            weight (before the data: of the lightest weight that can move the functional). The last atom
            takes what is left.
    """

    concentration: float | None = None
    base: models.Distributions | Base | None = None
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
            self.base is None or isinstance(self.base, Base) or callable(self.base)
        ):
            raise TajaxError('base must name its columns, as in {"y": dist.Normal(0, 10)}, or be a NumPyro model.')

    def grid_widths(self, base: Base) -> dict[str, float]:
        """The width for each column; 0 where nothing is rounded."""
        if isinstance(self.grid, Mapping):
            widths = {normal_name(name): width for name, width in self.grid.items()}
            for name in widths.keys() - set(base.names):
                raise unknown("column in grid:", name, base.names)
        else:
            widths = dict.fromkeys(base.names, self.grid or 0.0)
        return {name: float(widths.get(name) or 0) * base.is_continuous(name) for name in base.names}


def to_grid(values: Any, width: Any, xp: Any) -> Any:
    # A grid finer than float64's own changes nothing, and dividing by it could overflow.
    coarse = width > xp.abs(values) * 2.0**-52
    return xp.where(coarse, xp.round(xp.where(coarse, values, 0) * (1 / xp.where(width > 0, width, 1))) * width, values)


def round_table(table: Table, grid: Mapping[str, float]) -> Table:
    rounded = {name: to_grid(table.columns[name], width, np) for name, width in grid.items() if width}
    for name, values in rounded.items():
        spread = centre_and_spread(table.columns[name], table.shares)[1]
        if spread and np.nanmax(np.abs(values - table.columns[name])) > spread / 4:
            warn(
                f"Rounding column {name!r} to a grid of {grid[name]:g} changes it a lot: its standard "
                f"deviation is {spread:.3g}. Use a finer grid."
            )
    return table.with_columns(rounded)


def stick_count(concentration: float, leftover: float) -> int:
    """The fewest atoms for which the last one's expected share, (φ/(1+φ))^(atoms−1), is at most `leftover`."""
    return 1 + max(0, math.ceil(math.log(leftover) / -math.log1p(1 / concentration)))


def stick_shares(exponentials: Array, concentration: Any) -> Array:
    """Shares (sticks, draws) from one Exp(1) less than sticks: 1 − Beta(1, φ) is exp(−Exp(1)/φ)."""
    count = len(exponentials)
    if count <= 128:
        running = np.tri(count + 1, count, -1, exponentials.dtype) @ exponentials
    else:
        running = lax.associative_scan(jnp.add, jnp.pad(exponentials, ((1, 0), (0, 0))))
    remaining = pin(jnp.exp(apart(running) * (-1 / concentration).astype(exponentials.dtype)))
    return joined([jnp.maximum(remaining[:-1] - remaining[1:], 0), remaining[-1:]])


@pytree
class StickBreaking(RandomMeasure):
    """Draws of a Dirichlet process: from its posterior if a block is given rows, else from its prior."""

    concentration: Any
    base: Base
    grid: dict[str, Any]
    counts: Any
    sticks: int = static()

    @property
    def own_atoms(self) -> int:
        return self.sticks

    def before_data(self, tolerance: float, atoms_needed: int) -> "StickBreaking":
        sticks = atoms_needed - 1 + stick_count(self.concentration, tolerance)
        return dataclasses.replace(self, counts=None, sticks=sticks)

    def after_data(self, tolerance: float, counts: np.ndarray | None) -> "StickBreaking":
        # The base weighs φ rows on average.
        sticks = stick_count(self.concentration, tolerance / self.concentration)
        return dataclasses.replace(self, counts=counts, sticks=max(sticks, 2))

    def atoms(self, normals: Array, states: Array) -> dict[str, Array]:
        drawn = pin(self.base.atoms(normals, states))
        return pin({name: to_grid(values, self.grid[name], jnp) for name, values in drawn.items()})

    def fresh_atoms(self, states: Array) -> dict[str, Array]:
        states = pin(states)
        normals = pin(random.normal(random.words(states, self.base.width)))
        return self.atoms(normals.astype(jnp.float64), states)

    def block(self, states: Array, rows: SharedRows | None, featurise: Callable[[Columns], Any], dtype: Any) -> Measure:
        columns = self.fresh_atoms(random.words(pin(random.branch(states, "atoms")), self.sticks))
        breaks = random.exponential(random.words(pin(random.branch(states, "sticks")), self.sticks - 1))
        shares = stick_shares(breaks.astype(dtype), self.concentration)
        if rows is None:
            return Measure(states, None, None, Atoms(*pin((featurise(columns), shares)), shared=False))
        mass = random.gamma(random.branch(states, "mass"), self.concentration).astype(dtype)
        own = Atoms(*pin((featurise(columns), shares * pin(mass))), shared=False)
        return Measure(states, rows, GammaWeights(states, rows.count, self.counts, dtype), own)
