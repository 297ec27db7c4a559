"""The chance that a case scores above a control, with a tie counted as a half."""

import dataclasses

import jax.numpy as jnp

from tajax.data.table import is_binary
from tajax.engine.atoms import Measure, Rows
from tajax.engine.runtime import pytree, static
from tajax.errors import TajaxError
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, Reads, Solution, Stage
from tajax.recipes.values import DrawValue, RowValue
from tajax.stages.ordering import Keyed, RowOrder, in_order, running_totals


@pytree
class Concordance(Stage[Keyed]):
    fast_dtype = None
    compiles_quickly = False
    reads = Reads.ALL_ROWS
    score: int = static()
    label: Expression = static()
    rows: RowOrder | None = None

    def for_rows(self, rows: Rows | None, own_atoms: int, alone: bool) -> "Concordance":
        return self if rows is None else dataclasses.replace(self, rows=RowOrder.of(rows, rows.inputs[self.score][0]))

    def features(self, atoms: AtomValues) -> Features[Keyed]:
        return Features(Keyed(atoms.input(self.score, 1)[0], atoms[self.label][None]))

    def solve(self, measure: Measure[Keyed], first: FirstPass, safeguarded: bool) -> Solution:
        atoms = in_order(measure, self.rows)
        cases, controls = (atoms.gathered(atoms.weights * part) for part in (atoms.values[0], 1 - atoms.values[0]))
        at_or_above = running_totals(cases, reverse=True)
        concordant = jnp.sum(controls * (at_or_above - cases / 2), axis=0)
        return Solution(jnp.clip(concordant / (at_or_above[0] * jnp.sum(controls, axis=0)), 0, 1)[None])


def concordance(sample: Sample, score: RowValue, label: RowValue) -> DrawValue:
    if not is_binary(sample.values(label)):
        raise TajaxError("The label of a concordance must be 0 or 1 in every row. Write a comparison.")
    traits = Traits(
        1, atoms_needed=4, outcomes=(sample.source(score),), compares=(label.expression, (~label).expression)
    )
    stage = Concordance(sample.input_of(score), label.expression)
    return sample.estimate(sample.add(stage, traits), 0, (0.0, 1.0))
