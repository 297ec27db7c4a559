"""The mean of any value of the atoms, which may depend on earlier stages."""

from typing import NamedTuple

import numpy as np

from tajax.engine.arrays import Array, Scalar
from tajax.engine.atoms import Atoms, Measure
from tajax.engine.fusion import stacked
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import AtomValues, EstimatingStage, Features, FirstPass, Solution
from tajax.recipes.value_parts import Given, Varying
from tajax.recipes.values import DrawValue, RowValue, leaves, of_rows, varies


class _Parts(NamedTuple):
    """Of the value less the centre, and of the weight or the divisor."""

    fixed: Array  # (2, atoms, ·)
    value: Varying | None
    weight: Varying | None


@pytree
class Average(EstimatingStage[_Parts]):
    """Its unknown is the average less the `centre`."""

    supports_float32_prior_draws = True
    centre: Scalar
    value: Expression = static()
    weight: Expression = static()
    is_weighted: bool = static()  # if not, the weight only divides

    def features(self, atoms: AtomValues) -> Features[_Parts]:
        fixed = stacked(part.astype(atoms.dtype) for part in (atoms[self.value] - self.centre, atoms[self.weight]))
        value, weight = (atoms.varying(part) if varies(part) else None for part in (self.value, self.weight))
        return Features(_Parts(fixed, value, weight), None if self.is_weighted else fixed[: 1 + self._divides])

    @property
    def _divides(self) -> bool:
        return bool(self.weight.names())

    @staticmethod
    def _whole(parts: _Parts, given: Given) -> tuple[Array, Array]:
        value, weight = parts.fixed
        return value + (parts.value(given) if parts.value else 0), weight + (parts.weight(given) if parts.weight else 0)

    def solve(self, measure: Measure[_Parts], first: FirstPass, safeguarded: bool) -> Solution:
        def weighted(atoms: Atoms[_Parts]) -> tuple[Array, Array]:
            value, weight = self._whole(atoms.features, Given(atoms, first.earlier))
            return atoms.total(atoms.weights * weight * value), atoms.total(atoms.weights * weight)

        def varying(atoms: Atoms[_Parts]) -> list[Array | float]:
            given = Given(atoms, first.earlier)
            return [atoms.total(atoms.weights * part(given)) if part else 0.0 for part in atoms.features[1:]]

        if self.is_weighted:
            value, weight = measure.integrate(weighted)
        else:
            rest = measure.integrate(varying)
            value = first.means[0] + rest[0] / first.total
            weight = first.means[-1] + rest[1] / first.total if self._divides else np.ones((), value.dtype)
        return Solution((value / weight)[None])

    def estimates(self, unknowns: Array) -> Array:
        return self.centre + unknowns

    def equations(self, kept: _Parts, unknowns: Array, given: Given) -> Array:
        value, weight = self._whole(kept, given)
        return (weight * (value - unknowns[0]) if self.is_weighted else value - weight * unknowns[0])[None]


def average(
    sample: Sample, value: RowValue, *, weight: RowValue | None = None, per: RowValue | None = None
) -> DrawValue:
    """E[value]; or E[weight·value]/E[weight]; or E[value]/E[per], for an indicator `per`."""
    if weight is not None and per is not None:
        raise TajaxError("An average takes a weight or a divisor, and not both. Divide two averages.")
    expression = of_rows(value)
    draft = sample.draft
    divisor = per if weight is None else weight
    table = sample.table
    centre = np.vecdot(table.shares, draft.evaluate(expression, table.columns)) if per is None else np.float64(0)
    below = Expression.number(1) if divisor is None else of_rows(divisor)
    stage = Average(centre, expression, below, weight is not None)
    read = [leaf.number for leaf in leaves(expression) if leaf.kind == "input"]
    outcomes = tuple(draft.inputs[i].expressions[0] for i in read if i not in draft.indicators)
    traits = Traits(1, np.zeros(1), outcomes=outcomes, compares=() if per is None else (below,))
    return sample.estimate(sample.add(stage, traits))
