"""The steps that every method shares: read the data, and assemble the result."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tajax.data.table import Needs, Table
from tajax.draws.request import Request
from tajax.engine.runtime import one_blas_thread
from tajax.errors import TajaxError, collecting_warnings, warn
from tajax.formula.formula import other_columns
from tajax.functionals.derived import joint_needs
from tajax.functionals.interface import Functional
from tajax.io.frames import ROW_NUMBER, NumberedSource, whole_frame
from tajax.io.loading import Selection, load_table, open_source
from tajax.recipes.estimator import Estimator
from tajax.results.certainty import warn_of_certainty
from tajax.results.diagnostics import FEWEST_EFFECTIVE
from tajax.results.posterior import Posterior
from tajax.samplers.pool import Chains
from tajax.stages.few_clusters import warn_of_few_units

_EVERY_ROW = Selection()


@contextlib.contextmanager
def fitting() -> Iterator[list[str]]:
    """The setting of one fit. It yields the list of the warnings raised."""
    with one_blas_thread(), collecting_warnings() as messages:
        yield messages


class Read(NamedTuple):
    """The data, and the functionals to use from here on: their formulas have each dot written out."""

    table: Table
    functional: Functional
    also: dict[str, Functional]


class Reader:
    """Reads data for a functional and any further ones. What follows from the columns' names is worked out once."""

    def __init__(self, functional: object, selection: Selection = _EVERY_ROW, also: object = None) -> None:
        if not isinstance(functional, Functional):
            raise TajaxError(
                f'The functional must come from tajax.functionals, such as Mean("y"), not {functional!r:.60}. '
                "Wrap a function of your own in PythonEstimator, or if it is in JAX, Statistic or EstimatingEquation."
            )
        if not isinstance(also := {} if also is None else also, Mapping) or not all(
            isinstance(key, str) and isinstance(value, Functional) for key, value in also.items()
        ):
            raise TajaxError('also must name its functionals, as in {"q90": fn.Quantile("y", 0.9)}.')
        self.functionals = [functional, *also.values()]
        self.labels = list(also)
        self.selection = selection
        self.expected = _needs(self.functionals, ()).columns
        self._by_names: dict[tuple[str, ...], tuple[list[Functional], Needs]] = {}

    def _for_columns(self, names: tuple[str, ...]) -> tuple[list[Functional], Needs]:
        if names not in self._by_names:
            functionals = [each.with_columns(other_columns(names, self.selection.columns)) for each in self.functionals]
            self._by_names[names] = functionals, _needs(functionals, names)
        return self._by_names[names]

    def __call__(self, data: object) -> Read:
        source, frame = open_source(data, self.expected), None
        functionals, needs = self._for_columns(tuple(source.names))
        if ROW_NUMBER in needs.columns:
            frame = whole_frame(data, source)
            needs |= Needs(either=tuple(name for each in functionals for name in each.gaps_read(frame)))
            source = NumberedSource(source, len(frame))
        table = load_table(source, needs, self.selection)
        table = table if frame is None else dataclasses.replace(table, frame=frame)
        for each in functionals:
            table = each.prepare(table)
        return Read(table, functionals[0], dict(zip(self.labels, functionals[1:], strict=True)))


def _needs(functionals: Sequence[Functional], available: Sequence[str]) -> Needs:
    """The columns of all. Only the first functional may have empty cells, and only in columns of its own."""
    if any(other.needs(available).may_be_empty for other in functionals[1:]):
        raise TajaxError("A further functional cannot read an outcome with missing values. Fit it by itself.")
    return joint_needs(functionals, available)


def read_data(data: object, functional: object, selection: Selection = _EVERY_ROW, also: object = None) -> Read:
    return Reader(functional, selection, also)(data)


def warn_of_few_draws(chains: Chains, request: Request, mend: str) -> None:
    if (least := chains.effective.min()) < FEWEST_EFFECTIVE:
        mend = "Raise draws." if least > request.total / 10 else mend
        warn(f"Only {least:,.0f} of {request.total:,} draws are effective, so the summary is unreliable. {mend}")


def robust_summary(names: Sequence[str], draws: np.ndarray) -> dict[str, dict[str, float]]:
    low, middle, high = np.quantile(draws.reshape(len(names), -1), [0.158655, 0.5, 0.841345], axis=1)
    found = {"median": middle, "robust_sd": (high - low) / 2}
    return {key: dict(zip(names, values.tolist(), strict=True)) for key, values in found.items()}


def _warn_of_narrow_intervals(estimators: Sequence[Estimator], draws: np.ndarray, with_prior: Sequence[str]) -> None:
    """In one warning, as one row that decides a parameter often leaves another with no spread at all."""
    names = [name for each in estimators for name in each.names]
    table = estimators[0].table
    with collecting_warnings(quiet=True) as few_units:
        explained = {name for each in estimators for name in warn_of_few_units(each, with_prior)}
    with collecting_warnings(quiet=True) as no_spread:
        if rest := [index for index, name in enumerate(names) if name not in explained]:
            draws = draws[rest] if explained else draws
            warn_of_certainty([names[index] for index in rest], draws, table.columns.values(), table.observations)
    if no_spread or few_units:
        warn(" ".join(no_spread + few_units))


def assemble(
    method: str,
    functional: Functional,
    estimator: Estimator,
    request: Request,
    chains: Chains,
    settings: Mapping[str, object],
    diagnostics: Mapping[str, object],
    messages: list[str],
    selection: Selection,
    with_prior: Sequence[int] = (),
    further: Sequence[Estimator] = (),
) -> Posterior:
    names = tuple(name for each in (estimator, *further) for name in each.names)
    table = estimator.table
    _warn_of_narrow_intervals([estimator, *further], chains.draws, [names[index] for index in with_prior])
    common = {"functional": functional.describe(), "rows": table.observations, "dropped_rows": table.dropped}
    if table.design is not None:
        common |= {"rows": table.design["rows"], "design": {k: v for k, v in table.design.items() if k != "rows"}}
    if selection.where is not None:
        common |= {"where": selection.where, "excluded_rows": table.excluded}
    facts = estimator.facts()
    if facts.pop("may_have_no_mean", False):
        facts |= robust_summary(names, chains.draws)
    ess = dict(zip(names, np.maximum(chains.effective, 1).tolist(), strict=True))
    return Posterior(
        dict(zip(names, chains.draws, strict=True)),
        {"method": method, **common, **settings, **dataclasses.asdict(request)},
        {"ess": ess, "acceptance_rate": chains.acceptance_rate, **facts, **diagnostics},
        tuple(messages),
    )
