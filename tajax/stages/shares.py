"""The chances of some events given others, where all are decided by a few 0/1 columns."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from tajax.engine.atoms import Measure
from tajax.engine.fusion import stacked
from tajax.engine.runtime import pytree, static
from tajax.expressions.expression import Expression
from tajax.recipes.sample import Sample, Traits
from tajax.recipes.stage import AtomValues, Features, FirstPass, Reads, Solution, Stage
from tajax.recipes.values import DrawValue, RowValue


@pytree
class Shares(Stage[None]):
    """Hits and misses are added up apart, so that a share near 1 keeps the digits of its complement."""

    hits: tuple[Expression, ...] = static()
    misses: tuple[Expression, ...] = static()

    @property
    def reads(self) -> Reads:
        return Reads.SUMS

    def features(self, atoms: AtomValues) -> Features[None]:
        return Features(None, stacked(atoms[each].astype(atoms.dtype) for each in self.hits + self.misses))

    def solve(self, measure: Measure[None], first: FirstPass, safeguarded: bool) -> Solution:
        hits, misses = jnp.split(first.means.astype(np.float64), 2)
        return Solution(hits / (hits + misses))


def shares(sample: Sample, pairs: Sequence[tuple[RowValue, RowValue | None]]) -> list[DrawValue]:
    """P(event | given) for each pair of indicators. With None it is P(event)."""
    hits = [event if given is None else event * given for event, given in pairs]
    misses = [~event if given is None else ~event * given for event, given in pairs]
    columns = dict.fromkeys(name for hit in hits for name in sample.source(hit).names())
    stage = Shares(*(tuple(each.expression for each in side) for side in (hits, misses)))
    number = sample.add(stage, Traits(len(pairs), atoms_needed=2, outcomes=tuple(map(Expression.name, columns))))
    return [sample.as_share(sample.estimate(number, entry, (0.0, 1.0)), *pair) for entry, pair in enumerate(pairs)]
