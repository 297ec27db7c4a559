"""A base whose atoms are whole pseudo-clusters: the rows of a template, with their outcomes moved together."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from tajax.data.inputs import Input, Program
from tajax.numerics import random
from tajax.numerics.alias import AliasTable
from tajax.numerics.arrays import Array
from tajax.numerics.atoms import Inputs
from tajax.numerics.fusion import materialise
from tajax.numerics.linalg import combine
from tajax.numerics.padding import pad, padded_terms
from tajax.numerics.runtime import pytree, static
from tajax.proposals.interface import Computed
from tajax.proposals.noisy_rows import NoisyRows
from tajax.proposals.scaled_base import ScaledBase


@pytree
class ClusterSource:
    """The templates' rows lie end to end in `rows`, and so in the other arrays."""

    rows: NoisyRows
    program: Program | None  # if the inputs must be computed from the columns
    chances: AliasTable  # of the templates
    shares: Array
    loadings: Array  # (width, outcomes, rows)
    log_odds: Array
    rows_each: int = static()
    patterns: int = static()

    @property
    def width(self) -> int:
        return len(self.loadings)

    def __call__(self, normals: Array, states: Array) -> Inputs:
        return self.clusters(normals, states)[0]

    def clusters(self, normals: Array, states: Array) -> tuple[Inputs, Array]:
        """The inputs of all the clusters' rows, and each row's share (clusters, rows, draws) of its cluster."""
        template = self.chances.pick(materialise(random.uniform(random.branch(states, "centre"))))
        picked = materialise(template[:, None] * self.rows_each + jnp.arange(self.rows_each, dtype=jnp.int32)[:, None])

        def looked_up(table: Array) -> Array:
            return materialise(jnp.take(table, picked, axis=-1, mode="clip"))

        shifts = materialise(combine(looked_up(self.loadings), materialise(normals)[:, None, :, None]))
        shares, flat = looked_up(self.shares), (-1, states.shape[1])
        if self.patterns > 1:
            logits = (looked_up(self.log_odds) + shifts[0]).reshape(len(states), -1, self.patterns, flat[1])
            shares = shares * materialise(jax.nn.softmax(materialise(logits.astype(jnp.float32)), 2)).reshape(
                shares.shape
            )
        picked = picked.reshape(flat)
        inputs = self.rows.at(picked, shifts.reshape(len(shifts), *picked.shape), jnp.zeros((1, 1), jnp.uint64))
        return inputs if self.program is None else self.program(inputs[0]), shares


@dataclasses.dataclass(frozen=True, eq=False)
class ClusterBase(ScaledBase):
    """The centres are the templates' rows, end to end, and their chances are their shares of their templates.

    Continuous outcomes are shifted. For 0/1 outcomes each row is there once with each of their `patterns`, and the
    shift goes to the patterns' log odds.
    """

    template_chances: np.ndarray
    loadings: np.ndarray  # (width, outcomes, centres): each row's shift, from one standard normal vector
    log_odds: np.ndarray  # (centres,)
    patterns: int
    moved: tuple[str, ...]
    concentration: float  # the default that goes with it

    def source(self, inputs: Sequence[Input], grid: Mapping[str, float]) -> ClusterSource:
        plain = super().source(inputs, grid)
        rows, program = (plain.columns, plain.program) if isinstance(plain, Computed) else (plain, None)
        assert isinstance(rows, NoisyRows)
        size, each = len(rows.stretch), len(self.chances) // len(self.template_chances)
        return ClusterSource(
            rows,
            program,
            AliasTable.of(self.template_chances, size // each),
            pad(self.chances, size),
            pad(self.loadings, padded_terms(len(self.loadings)), rows.width, size),
            pad(self.log_odds, size),
            each,
            self.patterns,
        )

    def marginal(self, name: str) -> None:
        return None

    def finite_support(self) -> None:
        return None

    def describe(self) -> dict[str, str]:
        how = "log odds" if self.patterns > 1 else "values"
        moved = f"as in a random cluster, its {how} moved together on the scale of the spread between clusters"
        return {name: moved if name in self.moved else "as in a random cluster" for name in self.columns}
