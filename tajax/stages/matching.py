"""Each atom's match: a Gaussian-kernel average of the other arm's outcomes, by a score between 0 and 1.

A Gaussian is the convolution of two narrower ones. Summing over a row of nodes in between therefore gives the
kernel to five digits at a cost that is linear in the rows, where all pairs would be quadratic.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from tajax.engine.arrays import Array, Index, Scalar
from tajax.engine.atoms import Atoms, Inputs, Measure
from tajax.engine.fusion import joined, materialise, stacked
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, PredictingStage, Solution, fixed_value
from tajax.recipes.value_parts import Given, Varying
from tajax.recipes.values import RowValue, leaves, of_rows


class _Arms(NamedTuple):
    summands: Array  # the indicators of the arms 1 and 0; then those times y less the arm's full-data mean
    score: Varying


@pytree
class Matching(PredictingStage[_Arms]):
    """The unknowns are the smoothed summands at each node, as (nodes, 4, draws)."""

    compiles_quickly = False
    means: Array
    bandwidth: Scalar
    nodes: Index
    most_nodes: int = static()
    outcome: Expression = static()
    arm: Expression = static()
    score: Expression = static()

    def features(self, atoms: AtomValues) -> Features[_Arms]:
        members = stacked([atoms[self.arm], 1 - atoms[self.arm]])
        summands = joined([members, members * (atoms[self.outcome] - self.means[:, None, None])])
        return Features(_Arms(materialise(summands.astype(atoms.dtype)), atoms.varying(self.score)))

    def _nearness(self, score: Array, node: Array) -> Array:
        location = (self.bandwidth * (0.6 * node - 2.5)).astype(score.dtype)
        return materialise(jnp.exp((score - location) ** 2 * -(self.bandwidth**-2).astype(score.dtype)))

    def solve(self, measure: Measure[_Arms], first: FirstPass, safeguarded: bool) -> Solution:
        def at_nodes(atoms: Atoms[_Arms]) -> Array:
            summands = atoms.features.summands
            score = atoms.features.score(Given(atoms, first.earlier))

            def fill(node: Array, sums: Array) -> Array:
                return jnp.asarray(sums).at[node].set(atoms.sum(summands, atoms.weights * self._nearness(score, node)))

            return lax.fori_loop(0, self.nodes, fill, jnp.zeros((self.most_nodes, 4, measure.draws), score.dtype))

        return Solution(measure.integrate(at_nodes))

    def fixed_prediction(self, kind: str, inputs: Inputs, xp: ModuleType) -> Array:
        return xp.where(fixed_value(self.arm, inputs, (), xp) == 1, self.means[1], self.means[0])

    def prediction(self, kind: str, kept: _Arms, unknowns: Array, given: Given) -> Array:
        members, score = kept.summands[:2], kept.score(given)

        def add(node: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            near = self._nearness(score, node)
            others = materialise(list(unknowns[node]))
            weight, matched = ((members[0] * others[j + 1] + members[1] * others[j]) * near for j in (0, 2))
            return sums[0] + weight, sums[1] + matched

        weight, matched = lax.fori_loop(0, self.nodes, add, (jnp.zeros_like(score),) * 2)
        if score.dtype == np.float32:  # which underflows ten bandwidths from the nearest match; NaN asks for float64
            return jnp.where(weight < 1e-24, jnp.nan, matched / weight)
        return matched / (weight + 1e-300)  # with no match in reach, the other arm's full-data mean will do


def matched(sample: Sample, y: RowValue, arm: RowValue, score: RowValue, bandwidth: float) -> RowValue:
    kinds = [leaf.kind for leaf in leaves(of_rows(score))]
    if score.expression.plain_name is None or kinds != ["probability"]:
        raise TajaxError("The score for matching must be a propensity's probability, as it stands.")
    outcomes = sample.values(y)
    labels = sample.values(arm)
    shares = sample.table.shares
    means = np.array([np.average(outcomes, weights=shares * (labels == each)) for each in (1, 0)])
    nodes = int(np.ceil((1 / bandwidth + 5.5) / 0.6))
    stage = Matching(
        means,
        np.float64(bandwidth),
        np.int64(nodes),
        128 if nodes <= 128 else 1024,
        y.expression,
        arm.expression,
        score.expression,
    )
    traits = Traits(0, outcomes=(sample.source(y),), compares=(arm.expression, (~arm).expression))
    return RowValue.predicted("matched", sample.add(stage, traits))
