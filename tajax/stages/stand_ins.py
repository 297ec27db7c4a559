"""Run any recipe with other values standing in for some of its columns."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from tajax.data.table import Table
from tajax.engine.arrays import Bounds, Columns
from tajax.expressions.expression import Expression, normal_name
from tajax.recipes.sample import ColumnBounds, Sample
from tajax.recipes.values import DrawValue

T = TypeVar("T")
StandIns = Mapping[str, Expression]


def _substituted(item: T, stand_ins: StandIns) -> T:
    """In all the expressions that some nest of dataclasses and tuples holds."""
    found: object = item
    if isinstance(item, Expression):
        found = item.substituted(stand_ins.get)
    elif isinstance(item, tuple):
        found = tuple(_substituted(each, stand_ins) for each in item)
    elif dataclasses.is_dataclass(item) and not isinstance(item, type):
        fields = {each.name: _substituted(getattr(item, each.name), stand_ins) for each in dataclasses.fields(item)}
        found = dataclasses.replace(item, **fields)
    return found  # type: ignore[return-value]


def _columns(columns: Columns, stand_ins: StandIns) -> dict[str, np.ndarray]:
    return {**columns, **{name: each.evaluate(columns, np) for name, each in stand_ins.items()}}


def _table(table: Table, stand_ins: StandIns, renamed: Mapping[str, str]) -> Table:
    if (frame := table.frame) is not None and renamed:  # which a Python function reads
        frame, keys = frame.copy(), {normal_name(key): key for key in frame.columns}
        for name, other in renamed.items():
            frame[keys[name]] = frame[keys[other]]
    return dataclasses.replace(table, columns=_columns(table.columns, stand_ins), frame=frame)


def _check(check: Callable[[Columns], None], stand_ins: StandIns, atoms: Columns) -> None:
    check(_columns(atoms, stand_ins))


def _bounds(bounds: Callable[[ColumnBounds], Bounds], renamed: Mapping[str, str], of_column: ColumnBounds) -> Bounds:
    return bounds(lambda name: of_column(renamed.get(name, name)))


def with_stand_ins(
    sample: Sample, recipe: Callable[[Sample], Mapping[str, DrawValue]], stand_ins: StandIns
) -> Mapping[str, DrawValue]:
    """A stand-in that is another column takes the first one's place as an outcome. Any other only fills its gaps."""
    draft = sample.draft
    renamed = {name: other for name, each in stand_ins.items() if (other := each.plain_name)}
    inputs, stages, checks = len(draft.inputs), len(draft.traits), len(draft.atom_checks)
    earlier = set(draft.estimates)
    # The recipe sees changed data under the old names, and writes in the same lists.
    seen = copy.copy(draft)
    originals = (draft.table, draft.reference, sample.table, sample.reference)
    changed = {id(each): _table(each, stand_ins, renamed) for each in {id(each): each for each in originals}.values()}
    seen.table, seen.reference, table, reference = (changed[id(each)] for each in originals)
    parameters = recipe(dataclasses.replace(sample, draft=seen, table=table, reference=reference))

    draft.inputs[inputs:] = [_substituted(each, stand_ins) for each in draft.inputs[inputs:]]
    draft.atom_checks[checks:] = [functools.partial(_check, each, stand_ins) for each in draft.atom_checks[checks:]]
    for number, traits in enumerate(draft.traits[stages:], stages):
        draft.traits[number] = dataclasses.replace(
            traits,
            terms=_substituted(traits.terms, stand_ins),
            outcomes=_substituted(traits.outcomes, {name: stand_ins[name] for name in renamed}),
            responses=tuple(renamed.get(name, name) for name in traits.responses),
        )
    for name in draft.estimates.keys() - earlier if renamed else ():
        draft.estimates[name] = functools.partial(_bounds, draft.estimates[name][0], renamed), None
    return parameters
