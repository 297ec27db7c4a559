"""A recipe as a kernel runs it: its stages in order, on a block of measures."""

import functools
import itertools
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tajax.engine.arrays import Array, DType
from tajax.engine.atoms import Atoms, Featurise, Inputs, Measure
from tajax.engine.fusion import joined, materialise
from tajax.engine.linalg import pair_products
from tajax.engine.point_masses import are_tied, merged, merged_with_errors, point_masses
from tajax.engine.rounding import Rounded
from tajax.engine.runtime import pytree, static
from tajax.engine.status import Status
from tajax.expressions.exact_arithmetic import evaluate_exactly
from tajax.expressions.expression import Expression
from tajax.recipes.stage import AtomValues, FirstPass, Reads, Solution, Stage, assert_shape


class Prepared(NamedTuple):
    """The features of some atoms for all stages."""

    summands: Array  # 1, then for each stage its group's indicator, its summands and, if shared, its terms' products
    sizes: list[int]  # of those pieces
    terms: list[Array | None]
    members: list[Array | None]
    kept: list[object]


@pytree
class Recipe:
    stages: tuple[Stage, ...]
    groups: tuple[Expression | None, ...] = static()  # the indicator of the atoms that each stage sees
    reported: tuple[int, ...] = static()  # the stages whose estimates θ uses
    estimate_count: int = static()  # of those, with the padding
    width: int = static()  # the size of the largest system solved, padded
    has_design: bool = static()

    @property
    def has_fast_solve(self) -> bool:
        return any(stage.fast_dtype for stage in self.stages)

    @property
    def iterates(self) -> bool:
        return any(stage.iterates for stage in self.stages)

    @property
    def reads_row_weights(self) -> bool:
        return self.has_design or self.groups != (None,) or self.stages[0].reads is not Reads.TOTALS

    @property
    def holds_all_rows(self) -> bool:
        return self.reads_row_weights and any(stage.reads in (Reads.ALL_ROWS, Reads.TOTALS) for stage in self.stages)

    @property
    def needs_sums_only(self) -> bool:
        return all(stage.reads is Reads.SUMS for stage in self.stages)

    @property
    def compiles_quickly(self) -> bool:
        return all(stage.compiles_quickly for stage in self.stages)

    def dtype(self, safeguarded: bool) -> DType:
        in_float32 = not safeguarded and all(stage.fast_dtype is np.float32 for stage in self.stages)
        return np.float32 if in_float32 else np.float64

    def featuriser(self, safeguarded: bool, is_summed: bool = False) -> Featurise[Prepared]:
        """Rows that are units come with their summands; the rest of their inputs only gives the pieces' sizes."""
        dtype = self.dtype(safeguarded)

        def featurise(inputs: Inputs, shared: bool) -> Prepared:
            atoms = AtomValues(inputs, dtype, shared, safeguarded, self.stages, [])
            nothing = inputs[0][:0]
            pieces: list[Array] = [jnp.ones(inputs[0][:1].shape, dtype)]
            terms, members = [], []
            for stage, group in zip(self.stages, self.groups, strict=True):
                kept, summands, x = stage.features(atoms)
                for piece in (summands, x):
                    if piece is not None:
                        assert_shape(piece, (None, inputs[0].shape[1], 1 if shared else None))
                member = None if group is None else materialise(atoms[group].astype(dtype))
                own = [None if member is None else member[None], summands, None]
                own[2] = pair_products(x) if shared and x is not None else None
                pieces += [within(member, nothing if piece is None else piece).astype(dtype) for piece in own]
                atoms.kept.append(kept)
                terms.append(None if shared else x)
                members.append(member)
            summands = joined([inputs[-1].astype(dtype)] if shared and is_summed else filter(len, pieces))
            return Prepared(summands, [len(piece) for piece in pieces], terms, members, atoms.kept)

        return featurise

    def solve(self, measure: Measure[Prepared], safeguarded: bool) -> Solution:
        """The estimates of the reported stages, end to end and with their padding."""
        total, *sums = measure.integrate(_first_pass)
        solutions: list[Solution] = []
        for index, stage in enumerate(self.stages):
            in_group, summands, gram = sums[3 * index : 3 * index + 3]
            weight = (in_group if len(in_group) else total)[0]
            first = FirstPass(weight, summands / weight, gram / weight, [solved.values for solved in solutions])
            solutions.append(stage.solve(measure.mapped(functools.partial(_seen_by, index)), first, safeguarded))
        unknowns, statuses, clipped = zip(*solutions, strict=True)
        estimates = self.estimates(unknowns)
        assert_shape(estimates, (self.estimate_count, measure.draws))
        return Solution(
            estimates,
            functools.reduce(jnp.maximum, statuses, jnp.zeros(measure.draws, np.int8)),
            functools.reduce(jnp.maximum, clipped, jnp.zeros(measure.draws)).astype(np.float32),
        )

    def estimates(self, unknowns: tuple[Array, ...]) -> Array:
        return joined(self.stages[index].estimates(unknowns[index].astype(np.float64)) for index in self.reported)


def within(member: Array | None, values: Array) -> Array:
    """Outside its group an atom's value may be NaN."""
    return values if member is None else jnp.where(member > 0, values, 0)


def _first_pass(atoms: Atoms[Prepared]) -> list[Array]:
    summands, sizes, terms, members, _ = atoms.features
    sums: list[Array] = list(jnp.split(atoms.sum(summands, atoms.weights), list(itertools.accumulate(sizes[:-1]))))
    for index, (x, member) in enumerate(zip(terms, members, strict=True)):
        if x is not None:
            sums[3 * index + 3] = atoms.gram(x, None, within(member, atoms.weights))
    return sums


def _seen_by(index: int, atoms: Atoms[Prepared]) -> Atoms[object]:
    features = atoms.features
    return Atoms(features.kept[index], within(features.members[index], atoms.weights), atoms.shared)


@pytree
class Report:
    """From a recipe's estimates to θ. For plain draws this runs on the host, so it is no part of the kernel's key."""

    entries: Array  # of the estimates that θ uses
    formulas: tuple[Expression, ...] | None = static()  # of those, named by their order; None if they are θ itself

    def theta(self, estimates: Array, xp: ModuleType) -> Array:
        used = estimates[self.entries]
        if self.formulas is None:
            return used
        with np.errstate(all="ignore"):
            named = {str(index): used[index] for index in range(len(used))}
            return xp.stack([formula.evaluate(named, xp) for formula in self.formulas])

    def _theta_on_host(self, estimates: np.ndarray) -> Array:
        """As `theta`, but rounding neither moves a point mass nor splits it."""
        used = estimates[self.entries]
        tied = are_tied(used)
        if self.formulas is None:
            for j in np.flatnonzero(tied):
                used[j] = merged(used[j], point_masses(used[j]))
            return used
        # A single draw, such as the plain estimate, cannot show whether it is on a point mass.
        if not tied.any() and used.shape[1] > 1:
            return self.theta(estimates, np)
        named = {
            str(j): merged_with_errors(row, point_masses(row)) if tied[j] else Rounded.of(row)
            for j, row in enumerate(used)
        }
        theta = [evaluate_exactly(formula, named).values for formula in self.formulas]
        pairs = zip(self.formulas, theta, strict=True)
        return np.stack([row if each.plain_name else merged(row, point_masses(row)) for each, row in pairs])

    def __call__(self, solution: Solution, xp: ModuleType) -> Solution:
        """A value that is not a number never passes as solved."""
        theta = self._theta_on_host(np.asarray(solution.values)) if xp is np else self.theta(solution.values, xp)
        broken = (solution.status == Status.OK.value) & ~xp.all(xp.isfinite(theta), axis=0)
        return Solution(theta, xp.where(broken, np.int8(Status.NOT_FINITE), solution.status), solution.clipped)
