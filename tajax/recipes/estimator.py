"""A recipe fitted to data: all that the rest of tajax knows of a functional."""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np

from tajax.data.inputs import rows_of
from tajax.data.table import Table
from tajax.engine.arrays import UNBOUNDED, Array, Bounds, Columns
from tajax.engine.atoms import GivenWeights, Measure, Rows, SharedRows
from tajax.engine.blocking import tile_for
from tajax.engine.kernel import Kernel
from tajax.engine.padding import pad, padded_rows, padded_terms
from tajax.engine.status import Status
from tajax.errors import TajaxError
from tajax.expressions.expression import Expression
from tajax.expressions.ranges import range_of
from tajax.recipes.recipe import Recipe, Report
from tajax.recipes.sample import ColumnBounds, DependsOn, Draft, Summary, Unseen
from tajax.recipes.stage import Solution
from tajax.recipes.ties import Ties
from tajax.recipes.values import DrawValue, Leaf, leaves

PART = "(part)"  # begins the name of an estimate that ties parameters, and is none itself
_LIGHTEST_IN_A_GROUP = 1e-6  # however light a group is, its own atoms decide its estimates
_DEEPEST_IN_FLOAT32 = 4.5  # the weight of atom k is about exp(−k/φ)
_FLOAT32_SPREADS = (1e-15, 1e15)  # beyond these, a product of two inputs may leave its range


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    draft: Draft
    parameters: Mapping[str, DrawValue]

    def __post_init__(self) -> None:
        for name, value in self.parameters.items():
            if not isinstance(value, DrawValue):
                raise TajaxError(f"The recipe's {name!r} must be a value for each draw, such as an average gives.")

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.parameters)

    @property
    def table(self) -> Table:
        return self.draft.table

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for one in self.draft.inputs for name in one.columns))

    @property
    def groups(self) -> list[Expression]:
        """The indicators of the groups that its stages single out."""
        compared = (group for traits in self.draft.traits for group in traits.compares)
        return list(dict.fromkeys(filter(None, [*self.draft.groups, *compared])))

    @functools.cached_property
    def atoms_needed(self) -> int:
        """To determine θ. This is also the size of the largest system solved."""
        traits = self.draft.traits
        return max(
            *(each.atoms_needed for each in traits), 0 if any(each.terms for each in traits) else len(self.groups)
        )

    @property
    def lightest_weight(self) -> float:
        return min(
            *(traits.lightest_weight for traits in self.draft.traits), _LIGHTEST_IN_A_GROUP if self.groups else 1
        )

    @property
    def depends_on(self) -> set[DependsOn]:
        return {traits.depends_on for traits in self.draft.traits}

    @property
    def is_smooth(self) -> bool:
        return self.depends_on.isdisjoint({DependsOn.RANKS, DependsOn.UNKNOWN})

    @property
    def needs_three_moments_only(self) -> bool:
        return self.depends_on <= {DependsOn.MOMENTS, DependsOn.TAILS}

    @property
    def allows_padding(self) -> bool:
        return self.draft.allows_padding

    @property
    def responses(self) -> tuple[str, ...]:
        """The columns that it regresses on others, or compares between groups, each after those that may explain it."""
        names: list[str] = []
        for traits in self.draft.traits:
            names += traits.responses
            names += [name for outcome in traits.outcomes or () for name in outcome.names() if self.groups]
        return tuple(dict.fromkeys(names))

    @functools.cached_property
    def summaries(self) -> list[Summary | None]:
        """For each parameter that summarises the whole of F."""
        return [None if each is None or each.is_of_a_group else each for each in self.summaries_in_any_group]

    @property
    def summaries_in_any_group(self) -> list[Summary | None]:
        plain = (value.expression.plain_name for value in self.parameters.values())
        return [None if name is None else self.draft.estimates[name][1] for name in plain]

    @functools.cached_property
    def ties(self) -> Ties:
        """Two stages that take the mean of one column in one group count as one estimate."""
        draft, firsts, same = self.draft, dict[object, str](), {}
        for name in self._estimates:
            if (summary := draft.estimates[name][1]) is not None and summary.kind == "mean":
                group = draft.groups[Leaf.named(name).number]
                same[name] = Expression.name(firsts.setdefault((summary, group and draft.source(group)), name))
        return Ties.among([value.expression.substituted(same.get) for value in self.parameters.values()])

    @functools.cached_property
    def _with_parts(self) -> "Estimator":
        parts = {f"{PART} {place}": DrawValue(part) for place, part in enumerate(self.ties.parts, len(self.names))}
        return Estimator(self.draft, {**self.parameters, **parts})

    @property
    def with_parts(self) -> "Estimator":
        """With the estimates that tie its parameters as further parameters, which no result shows."""
        return self._with_parts if self.ties.parts else self

    def bounds(self, of_column: ColumnBounds) -> np.ndarray:
        """The range (parameters, 2) of θ, given that of each column."""

        def of(expression: Expression) -> Bounds:
            if expression.plain_name is not None:
                low, high = self.draft.estimates[expression.plain_name][0](of_column)
            else:
                low, high = range_of(expression, [of(operand) for operand in expression.operands])
            least, most = self.draft.ranges.get(expression, UNBOUNDED)
            return max(low, least), min(high, most)

        return np.array([of(value.expression) for value in self.parameters.values()], float)

    @property
    def vouched_ranges(self) -> dict[int, Bounds]:
        """Those that the user or the recipe gave for some parameters, by index."""
        found = (self.draft.ranges.get(value.expression) for value in self.parameters.values())
        return {index: ends for index, ends in enumerate(found) if ends is not None} if self.draft.ranges else {}

    def check_atoms(self, atoms: Columns) -> None:
        """Refuse a base whose atoms, of which these are a sample, make no sense to this estimator."""
        for check in self.draft.atom_checks:
            check(atoms)

    @property
    def takes_made_up_rows(self) -> bool:
        return self.table.frame is None

    def check_takes_made_up_rows(self, purpose: str) -> None:
        if not self.takes_made_up_rows:
            raise TajaxError(
                f"A PythonEstimator sees only the real rows, and {purpose} needs made-up ones. Leave that out, or "
                "write the function with jax.numpy, as a Statistic."
            )

    @property
    def unseen(self) -> list[Unseen]:
        """The kinds of row to make up. There are none unless θ rests on one that the sample lacks."""
        lacking = {leaf.name for each in self.draft.unseen for leaf in each.lacking_for}
        return [] if lacking.isdisjoint(self._estimates) else self.draft.unseen

    def with_ranges(self, ranges: dict[str, Bounds]) -> "Estimator":
        """For the same rows, of whose columns more is known. No stage reads that."""
        table = dataclasses.replace(self.table, ranges=ranges)
        return Estimator(dataclasses.replace(self.draft, table=table, reference=table), self.parameters)

    def check_separation(self, with_prior: Collection[int]) -> None:
        """Refuse infinite coefficients, unless a prior is there to say how large they may be."""
        used = [set(leaves(value.expression)) for value in self.parameters.values()]
        for message, infinite in self.draft.separations:
            affected = {index for index, each in enumerate(used) if each & infinite}
            if not with_prior or (affected and affected.isdisjoint(with_prior)):
                raise TajaxError(message)

    def facts(self) -> dict[str, object]:
        """Diagnostics of the full-data fit, for the record. The first stage to state one has the say."""
        known: dict[str, object] = {}
        for key, new in (item for facts in self.draft.facts for item in facts().items()):
            old = known.setdefault(key, new)
            if isinstance(old, dict) and isinstance(new, dict):
                known[key] = old | new | old
        return known

    @functools.cached_property
    def _estimates(self) -> list[str]:
        return list(dict.fromkeys(name for value in self.parameters.values() for name in value.expression.names()))

    @property
    def free_parameters(self) -> int:
        """At most so many of them vary independently."""
        return min(len(self.names), len(self._estimates))

    @functools.cached_property
    def recipe(self) -> Recipe:
        """Before its stages have seen the rows; a kernel takes it from `prepared`."""
        reported = tuple(sorted({Leaf.named(name).number for name in self._estimates}))
        count = sum(self.draft.traits[stage].size for stage in reported)
        stages = tuple(self.draft.stages)
        groups = tuple(self.draft.groups)
        width = padded_terms(self.atoms_needed)
        return Recipe(stages, groups, reported, count, width, self.table.layout is not None)

    def places_of(self, stage: int) -> slice:
        """Of a reported stage's estimates, among the recipe's."""
        first = sum(self.draft.traits[earlier].size for earlier in self.recipe.reported if earlier < stage)
        return slice(first, first + self.draft.traits[stage].size)

    @functools.cached_property
    def report(self) -> Report:
        reported, used = self.recipe.reported, self._estimates
        ends = itertools.accumulate((self.draft.traits[stage].size for stage in reported), initial=0)
        firsts = dict(zip(reported, ends, strict=False))
        entries = np.array([firsts[leaf.number] + leaf.entry for leaf in map(Leaf.named, used)])
        formulas = [value.expression for value in self.parameters.values()]
        if [formula.plain_name for formula in formulas] == used:
            return Report(entries, None)
        places = {name: Expression.name(str(index)) for index, name in enumerate(used)}
        return Report(entries, tuple(formula.substituted(places.get) for formula in formulas))

    def of_all_unknowns(self) -> "Estimator":
        """With every estimate of its equations as a parameter."""
        starts = enumerate(() if traits.start is None else traits.start for traits in self.draft.traits)
        values = [DrawValue.estimated(stage, entry) for stage, start in starts for entry in range(len(start))]
        return Estimator(self.draft, {str(value): value for value in values})

    def rows(self, table: Table, size: int | None = None) -> Rows:
        return rows_of(
            self.draft.inputs, table, size or (padded_rows(len(table)) if self.allows_padding else len(table))
        )

    def prepared(self, rows: Rows | None, own_atoms: int) -> Recipe:
        """The recipe for measures of these rows and so many atoms of their own."""
        alone = not self.recipe.reads_row_weights
        stages = tuple(stage.for_rows(rows, own_atoms, alone) for stage in self.recipe.stages)
        return dataclasses.replace(self.recipe, stages=stages)

    def suits_float32(self, rows: Rows) -> bool:
        if self.draft.separations or not all(stage.suits_fast_solve for stage in self.recipe.stages):
            return False
        for one, values in zip(self.draft.inputs, rows.inputs, strict=True):
            if one.whitening is None:
                real = np.asarray(values)[..., : len(one.expressions), : np.max(rows.count)]
                spreads = np.fmax.reduce(real, axis=-1) - np.fmin.reduce(real, axis=-1)
                is_safe = (spreads == 0) | ((spreads > _FLOAT32_SPREADS[0]) & (spreads < _FLOAT32_SPREADS[1]))
                if self.table.shows(~is_safe):
                    return False
        return True

    def suits_float32_before_the_data(self, concentration: float) -> bool:
        """Whether the atoms that determine a regression are, in most prior draws, near enough in weight."""
        if not any(traits.terms for traits in self.draft.traits):
            return False  # its prior draws are cheap as they are
        is_able = all(stage.supports_float32_prior_draws for stage in self.recipe.stages)
        is_able &= self.suits_float32(self.rows(self.table))
        return is_able and self.atoms_needed * (2 if self.groups else 1) <= _DEEPEST_IN_FLOAT32 * concentration

    def on_data(self) -> np.ndarray:
        """θ of the empirical distribution."""
        table, calls = self.table, self.draft.python_calls
        solved = Solution(np.zeros((self.recipe.estimate_count, 1)), np.zeros(1, np.int8))
        if len(calls) < len(self.draft.stages):
            rows = self.rows(table)
            solved = _on_data(self.prepared(rows, 0), rows, pad(table.shares, rows.size), tile=tile_for(rows.size))
        values = np.array(solved.values)
        solved = solved._replace(values=values)
        for stage, each in calls.items():
            values[self.places_of(stage), 0] = each.estimate
        theta, status, _ = self.report(solved, np)
        if status[0] != Status.OK:
            raise TajaxError(
                f"The functional has no value on the data themselves: {Status(int(status[0])).message}. "
                "Check its definition and its starting values."
            )
        return np.asarray(theta[:, 0])


@Kernel
def _on_data(recipe: Recipe, rows: Rows, shares: Array, *, tile: int) -> Solution:
    shared = SharedRows.of(rows, recipe.featuriser(safeguarded=True), tile)
    measure = Measure.of(jnp.zeros(1, jnp.uint64), None, shared, GivenWeights(shares[:, None]))
    return recipe.solve(measure, safeguarded=True)
