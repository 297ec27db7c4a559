"""A simulation study, as a config describes it."""

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pydantic
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from tajax.config.model import (
    ByGroupSection,
    DerivedSection,
    DesignSection,
    PredictionPoweredSection,
    ProposalSection,
    build_functional,
    combined,
)
from tajax.config.reading import Section, read_toml, validated
from tajax.distributions import models
from tajax.distributions.text import TextModel, parse_distributions, parse_model
from tajax.engine.kernel import Kernel
from tajax.engine.tracing import Traced, trace
from tajax.errors import TajaxError, unknown
from tajax.expressions.expression import normal_name, parse_expression
from tajax.studies.result import StudyResult
from tajax.studies.runner import study
from tajax.studies.scenarios import BatchSimulator, Scenario

_MOST_VARIANTS = 1000
_ROWS_IN_A_CALL = 2**11  # whatever the sizes, so that one kernel serves them all


@Kernel
def _rows(one_row: Traced, keys: Array) -> dict[str, Array]:
    return jax.vmap(one_row)(keys)


@dataclasses.dataclass(frozen=True)
class TextSimulator(BatchSimulator):
    """Independent rows from distributions that may refer to one another."""

    model: TextModel

    @property
    def description(self) -> str:
        constants = [f"{name} = {value!r}" for name, value in self.model.constants]
        return "; ".join([*constants, *(f"{name} ~ {text}" for name, text in self.model.texts.items())])

    def datasets(self, generators: Sequence[np.random.Generator], n: int) -> list[dict[str, np.ndarray]]:
        """A row follows from its own keys, so the data sets are made end to end."""
        one_row = _traced_row(self.model.fingerprint, self.model.constants)
        shape = (n, len(self.model.texts), 2)
        keys = np.concatenate([generator.integers(2**32, size=shape, dtype=np.uint32) for generator in generators])
        keys = np.pad(keys, ((0, -len(keys) % _ROWS_IN_A_CALL), (0, 0), (0, 0)))
        pieces = [_rows(one_row, some) for some in np.split(keys, len(keys) // _ROWS_IN_A_CALL)]
        columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        return [{name: values[j * n : (j + 1) * n] for name, values in columns.items()} for j in range(len(generators))]


@functools.lru_cache(maxsize=64)
def _traced_row(texts: tuple[tuple[str, str], ...], constants: tuple[tuple[str, float], ...]) -> Traced:
    model = parse_model(dict(texts), "column", dict(constants))

    def one_row(keys: Array) -> dict[str, Array]:
        unused = iter(keys)

        def draw(name: str, distribution: Distribution) -> ArrayLike:
            models.check_distribution(distribution, f"The column {name!r}")
            return distribution.sample(jax.random.wrap_key_data(next(unused), impl="threefry2x32"))

        return {name: site["value"] for name, site in models.run_model(model, draw, "data").items()}

    return trace(one_row, jax.ShapeDtypeStruct((len(texts), 2), np.uint32), differentiable=False)[0]


class _AnalysisKeys(Section):
    """Given at the top for all scenarios, or in one scenario for that one."""

    functional: dict[str, object] | None = None
    prior: dict[str, str] | None = None
    proposal: ProposalSection | None = None
    learning_rate: float | list[list[float]] | None = None
    design: DesignSection | None = None
    where: str | None = None
    missing: str | None = None
    counts: str | None = None
    by_group: ByGroupSection | None = None
    derived: DerivedSection | None = None
    success: list[str | float] | None = None
    prediction_powered: PredictionPoweredSection | None = None


class ScenarioSection(_AnalysisKeys):
    name: str | None = None
    builtin: str | None = None
    data: dict[str, str] | None = None
    truth: dict[str, float | str] | None = None
    vary: dict[str, list[float]] | None = None

    def variants(self, common: _AnalysisKeys) -> list[Scenario]:
        """One for each combination of the numbers in `vary`."""
        vary = {normal_name(name): values for name, values in (self.vary or {}).items()}
        if vary and not self.data:
            raise TajaxError("vary names numbers for a scenario's own data and truth. Give it data, or remove vary.")
        for name, values in vary.items():
            if not values or not np.isfinite(values).all():
                raise TajaxError(f"vary needs a list of numbers for {name!r}, such as [0, 0.5].")
            if name in map(normal_name, self.data or ()):
                raise TajaxError(f"{name!r} is both in vary and a column of the data. Rename one.")
        if (count := math.prod(map(len, vary.values()))) > _MOST_VARIANTS:
            raise TajaxError(
                f"vary gives {count:,} scenarios, and at most {_MOST_VARIANTS:,} can run. List fewer numbers."
            )
        return [self.build(common, dict(zip(vary, each, strict=True))) for each in itertools.product(*vary.values())]

    def build(self, common: _AnalysisKeys, constants: Mapping[str, float] | None = None) -> Scenario:
        constants = constants or {}
        own = {key: getattr(self, key) for key in _AnalysisKeys.model_fields if getattr(self, key) is not None}
        keys = common.model_copy(update=own)
        fields: dict[str, Any] = {
            "name": self.name,
            "simulate": TextSimulator(parse_model(self.data, "column", constants)) if self.data else None,
            "truth": self.truth and {name: _number(entry, constants) for name, entry in self.truth.items()},
            "functional": build_functional(keys.functional) if keys.functional else None,
            "prior": parse_distributions(keys.prior, "prior") if keys.prior else None,
            "proposal": keys.proposal and keys.proposal.build(),
            "learning_rate": keys.learning_rate,
            "design": keys.design and keys.design.build(),
            "where": keys.where,
            "missing": keys.missing or "error",
            "counts": keys.counts,
            "success": None if keys.success is None else tuple(keys.success),
        }
        if self.builtin is not None:
            scenario = Scenario.builtin(
                self.builtin, **{key: value for key, value in fields.items() if value is not None}
            )
        elif None in (self.name, fields["simulate"], self.truth, fields["functional"]):
            raise TajaxError("A scenario needs either builtin, or all of name, data, truth and functional.")
        else:
            scenario = Scenario(**fields)
        name = ", ".join([scenario.name, *(f"{key} = {value:.12g}" for key, value in constants.items())])
        functional = combined(scenario.functional, keys.by_group, keys.derived, powered=keys.prediction_powered)
        return dataclasses.replace(scenario, name=name, functional=functional)


def _number(entry: float | str, constants: Mapping[str, float]) -> float:
    if not isinstance(entry, str):
        return entry
    if not (expression := parse_expression(entry)).is_one_number:
        raise TajaxError(f"A truth must be a number, or arithmetic on those in vary, not {entry!r:.60}.")
    for name in set(expression.names()) - set(constants):
        raise unknown("number of vary in a truth:", name, constants)
    with np.errstate(all="ignore"):
        return float(expression.evaluate(constants, np))


class Study(_AnalysisKeys):
    scenarios: list[ScenarioSection] = pydantic.Field(min_length=1)
    sizes: list[int]
    methods: list[str] | None = None
    datasets: int | None = None
    draws: int | dict[str, int] | None = None
    chains: int | None = None
    seed: int | None = None
    sampler: str | None = None
    level: float | None = None

    def run(
        self, out: str | os.PathLike[str] | None = None, client: str | None = None, progress: bool | None = None
    ) -> StudyResult:
        settings = self.model_dump(exclude={"scenarios", *_AnalysisKeys.model_fields}, exclude_none=True)
        scenarios = [scenario for section in self.scenarios for scenario in section.variants(self)]
        return study(scenarios, **settings, out=out, client=client, progress=progress)


def read_study(path: str | os.PathLike[str]) -> Study:
    return validated(Study, read_toml(path))
