"""The parts of a config that analyses and studies share: the functional and the proposal."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, TypeAlias, cast

from tajax import functionals
from tajax.augmentation.model import Proposal
from tajax.config.reading import Section
from tajax.data.design import Design
from tajax.distributions.text import parse_distributions
from tajax.engine.arrays import Bounds
from tajax.errors import TajaxError, quoted, unknown
from tajax.functionals.derived import Together
from tajax.functionals.interface import Functional
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.mixture.process import DirichletProcessMixture

_OF_OTHERS = ("ByGroup", "Derived", "PredictionPowered")  # each has a table of its own
_ALL = [getattr(functionals, name) for name in functionals.__all__ if name not in _OF_OTHERS]
KINDS: dict[str, type[Functional]] = {cls.kind: cls for cls in _ALL if not cls.takes_a_function()}


def build_functional(settings: Mapping[str, object]) -> Functional:
    arguments = dict(settings)
    kind = arguments.pop("kind", None)
    if kind is None:
        near = [key for key in arguments if "Did you mean" in str(unknown("", key, ["kind"]))]
        raise TajaxError(
            f"The functional needs a kind{f', not {near[0]!r}' if near else ''}: one of {quoted(KINDS, 30)}."
        )
    if kind in [cls.kind for cls in _ALL if cls.takes_a_function()]:
        raise TajaxError(f"A functional of the kind {kind!r} is a function, which a config cannot hold. Use Python.")
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown("kind of functional", kind, KINDS)
    fields = {field.name: field for field in dataclasses.fields(KINDS[kind])}
    for key in arguments.keys() - fields.keys():
        raise unknown(f"config key for the functional {kind!r}:", key, fields)
    if absent := [
        name for name, field in fields.items() if name not in arguments and field.default is dataclasses.MISSING
    ]:
        raise TajaxError(f"The functional {kind!r} needs {quoted(absent)}. Add what is missing.")
    return KINDS[kind](**arguments)


class ByGroupSection(Section):
    group: str
    contrast: str = "difference"


class PredictionPoweredSection(Section):
    predictions: dict[str, str]
    weight: float | None = None


class BoundedFormula(Section):
    formula: str
    bounds: list[float]


DerivedSection: TypeAlias = dict[str, str | BoundedFormula]


def combined(
    functional: Functional,
    by_group: ByGroupSection | None,
    derived: DerivedSection | None,
    also: Mapping[str, Functional] | None = None,
    powered: PredictionPoweredSection | None = None,
) -> Functional:
    """The groups come first, so that a derived parameter can use their names, and those of `also`."""
    if powered is not None:
        functional = functionals.PredictionPowered(functional, powered.predictions, powered.weight)
    if by_group is not None:
        functional = functionals.ByGroup(functional, by_group.group, by_group.contrast)
    if not derived:
        return functional
    formulas = {name: entry if isinstance(entry, str) else entry.formula for name, entry in derived.items()}
    bounds = {name: cast(Bounds, entry.bounds) for name, entry in derived.items() if not isinstance(entry, str)}
    return functionals.Derived(Together(functional, also) if also else functional, formulas, bounds or None)


class DesignSection(Section):
    clusters: str | None = None
    strata: str | None = None
    weights: str | None = None
    population: str | None = None

    def build(self) -> Design:
        return Design(**self.model_dump())


class ProposalSection(Section):
    kind: Literal["dirichlet_process", "dirichlet_process_mixture"] = "dirichlet_process"
    concentration: float | None = None
    base: dict[str, str] | None = None
    grid: float | dict[str, float] | None = None
    tolerance: float | None = None
    components: int | None = None
    responses: list[str] | None = None
    nodes: int | None = None
    warmup: int | None = None

    def build(self) -> Proposal:
        cls = DirichletProcess if self.kind == "dirichlet_process" else DirichletProcessMixture
        given = self.model_dump(exclude={"kind"}, exclude_none=True)
        if foreign := given.keys() - {field.name for field in dataclasses.fields(cls)}:
            raise TajaxError(
                f"A proposal of the kind {self.kind!r} has no {quoted(sorted(foreign))}. Remove that, or change the "
                "kind."
            )
        if "base" in given:
            given["base"] = parse_distributions(given["base"], "base") or None
        return cls(**given)
