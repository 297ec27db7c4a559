"""Bind an analysis to many tables, and stack what its kernels take.

Tables of one kind go through the recipe and its checks together. One that differs, or that some check would speak of,
is bound by itself and then joins the others. One that needs more than the batch's kernels do is left to the caller.
"""

import collections
import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping

import jax
import numpy as np

from tajax.augmentation.induced import InducedDensity
from tajax.augmentation.model import Model, Proposal
from tajax.augmentation.priors import Prior
from tajax.augmentation.weighting import Weighting
from tajax.data import batch
from tajax.data.table import Irregular, Table
from tajax.draws.kernel import Solver
from tajax.engine import batching
from tajax.engine.arrays import PyTree
from tajax.engine.blocking import tile_for
from tajax.engine.kernel import signature
from tajax.engine.padding import padded_rows
from tajax.errors import collecting_warnings
from tajax.functionals.interface import Functional
from tajax.measures.bootstrap import Bootstrap
from tajax.measures.random_measure import RandomMeasure
from tajax.proposals.choice import PriorFor, model_for, needs_made_up_rows, no_prior
from tajax.proposals.dirichlet.model import DirichletModel
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.pseudo_values.model import column_range
from tajax.recipes.arithmetic_checks import check_independent
from tajax.recipes.estimator import Estimator
from tajax.stages.few_clusters import check_half_samples, warn_of_few_units


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What all the data sets have in common."""

    functional: Functional
    prior_for: PriorFor = no_prior
    proposal: Proposal | None = None  # None for the Bayesian bootstrap
    model: Model | None = None  # if one serves all, and then its q
    q: InducedDensity | None = None
    usual_rows: int = 0  # so many data sets have this size that it is worth kernels of its own

    def padded(self, table: Table) -> int:
        return max(-(-len(table) // 8) * 8, 16) if len(table) == self.usual_rows else padded_rows(len(table))

    @property
    def suits_a_batch(self) -> bool:
        if self.model is not None:
            return isinstance(self.model, DirichletModel)
        proposal = self.proposal or DirichletProcess()
        return isinstance(proposal, DirichletProcess) and proposal.base is None and proposal.grid is None


@dataclasses.dataclass(frozen=True)
class Member:
    """One data set of a stack."""

    key: int
    table: Table
    warnings: tuple[str, ...]
    comparison: object  # as its diagnostics would state it
    model: DirichletModel | None = None  # if its base makes up rows, and then its m
    weighting: Weighting | None = None


@dataclasses.dataclass(frozen=True)
class Stack:
    """Data sets whose kernels' arguments have the same shapes."""

    members: list[Member]
    arguments: PyTree  # the recipe, the process and the rows, each array with a first axis of data sets
    # These are the first member's. The others' differ only in their numbers.
    estimator: Estimator
    prior: Prior | None
    solver: Solver
    bounds: np.ndarray  # where pseudo-values are drawn, with those of the parts that tie the parameters

    def kind(self) -> Hashable:
        report, weighting = self.estimator.report, self.members[0].weighting
        theta = self.estimator.names, report.formulas, np.asarray(report.entries).tobytes(), self.bounds.tobytes()
        return signature(self.solver.arguments), self.solver.safeguarded, theta, weighting and signature(weighting.m)

    def take(self, places: np.ndarray) -> "Stack":
        members = [self.members[place] for place in places]
        return dataclasses.replace(self, members=members, arguments=batching.unstack(self.arguments, places))


def _bind(analysis: Analysis, table: Table) -> tuple[Estimator, DirichletModel | None]:
    functional, model = analysis.functional, analysis.model
    if analysis.proposal is None:
        return functional.bind(table), None
    if table.shows(model is not None):
        assert isinstance(model, DirichletModel)
        return model.bind(table), model
    estimator = functional.bind(table, may_be_separated=True)
    if not table.shows(needs_made_up_rows(estimator, analysis.prior_for(estimator.names))):
        return estimator, None
    model = model_for(table, functional, analysis.proposal, prior_for=analysis.prior_for)
    assert isinstance(model, DirichletModel)
    return model.estimator, model


def _stack(analysis: Analysis, keys: list[int], tables: list[Table], table: Table) -> Stack | None:
    """`table` is the batch of the `tables`, or the only one."""
    with collecting_warnings(quiet=True) as messages:
        estimator, model = _bind(analysis, table)
        prior, weighting = analysis.prior_for(estimator.names), None
        if not estimator.is_smooth or (model and estimator.vouched_ranges):
            return None
        if prior and (prior.discrete or prior.whole_shares or prior.has_point_masses):
            return None
        warn_of_few_units(estimator)
        estimator.check_separation(prior.indices if prior else ())
        facts = estimator.facts()
        check_half_samples(estimator)
    table.shows(bool(messages))
    if model is not None and prior is not None:
        if analysis.q is None and model.closed_form(prior.indices) is None:
            return None
        weighting = Weighting.of(model, prior, 0, analysis.q)
    elif prior is not None:
        check_independent(estimator, prior.indices)
    process: RandomMeasure = Bootstrap() if model is None else model.posterior_process(estimator)
    size = analysis.padded(tables[0]) if estimator.allows_padding else None
    rows = estimator.rows(table, size)
    recipe = estimator.prepared(rows, process.own_atoms)
    is_fast = recipe.has_fast_solve and estimator.suits_float32(rows)
    arguments = (recipe, process, rows)
    bounds = estimator.with_parts.bounds(functools.partial(column_range, table)) if model is None else model.bounds
    if table.sizes is not None:  # one data set by itself shows which arrays lack the first axis
        estimator = analysis.functional.bind(tables[0])
        rows = estimator.rows(tables[0], size)
        recipe = estimator.prepared(rows, process.own_atoms)
    solver = Solver.of(recipe, process, rows, np.uint64(0), safeguarded=not is_fast)
    arguments = jax.tree.map(
        lambda one, x: np.broadcast_to(x, (len(keys), *np.shape(one))), solver.arguments[:3], arguments
    )
    members = [
        Member(key, own, tuple(messages), facts.get("comparison"), model, weighting)
        for key, own in zip(keys, tables, strict=True)
    ]
    return Stack(members, arguments, estimator, prior, solver, bounds)


def _stacks(analysis: Analysis, tables: Mapping[int, Table], keys: list[int], as_a_batch: bool) -> Iterator[Stack]:
    own = [tables[key] for key in keys]
    try:
        stack = _stack(analysis, keys, own, batch.stacked(own, analysis.padded(own[0])) if as_a_batch else own[0])
    except Irregular as irregular:
        kinds = irregular.kinds
    except (ValueError, ArithmeticError):  # which does not say of whom, so halve them
        if len(keys) == 1:
            return
        kinds = 2 * np.arange(len(keys)) // len(keys)
    else:
        yield from filter(None, [stack])
        return
    for kind in np.unique(kinds):
        alike = [key for key, its in zip(keys, kinds, strict=True) if its == kind]
        for some in [alike] if kind >= 0 else [[key] for key in alike]:
            yield from _stacks(analysis, tables, some, as_a_batch=kind >= 0)


def stacks_of(analysis: Analysis, tables: Mapping[int, Table]) -> list[Stack]:
    """Which way a data set goes depends on itself alone. One with many rows stays out, as it has nothing to gain."""
    kinds, found = collections.defaultdict(list), collections.defaultdict(list)
    binds_batches = analysis.functional.binds_batches
    for key, table in tables.items() if analysis.suits_a_batch else ():
        if tile_for(padded_rows(len(table))) >= len(table) and table.frame is None:
            kinds[analysis.padded(table), batch.kind_of(table) if binds_batches else None].append(key)
    for (_, kind), keys in kinds.items():
        for some in [keys] if kind else [[key] for key in keys]:
            for stack in _stacks(analysis, tables, some, as_a_batch=kind is not None):
                found[stack.kind()].append(stack)
    return [
        dataclasses.replace(
            alike[0],
            members=[member for stack in alike for member in stack.members],
            arguments=batching.joined([stack.arguments for stack in alike]),
        )
        for alike in found.values()
    ]
