"""The steps that every method shares: read the data, and assemble the result."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tajax.data.table import Needs, Table
from tajax.draws.request import Request
from tajax.engine.runtime import one_blas_thread
from tajax.errors import TajaxError, collecting_warnings
from tajax.formula.formula import other_columns
from tajax.functionals.derived import joint_needs
from tajax.functionals.interface import Functional
from tajax.io.frames import FrameSource
from tajax.io.loading import Selection, load_table, open_source
from tajax.io.source import ROW_NUMBER
from tajax.methods.checks import Checked
from tajax.recipes.estimator import Estimator
from tajax.results.posterior import Posterior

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

    def prepared(self) -> "Read":
        """With the columns that the functionals make, such as a learner's predictions."""
        table = self.table
        for each in (self.functional, *self.also.values()):
            table = each.prepare(table)
        return self._replace(table=table)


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
        return self.loaded(data).prepared()

    def loaded(self, data: object) -> Read:
        source, frame = open_source(data, self.expected), None
        functionals, needs = self._for_columns(tuple(source.names))
        if ROW_NUMBER in needs.columns:
            source = FrameSource(source)
            frame = source.frame
            needs |= Needs(either=tuple(name for each in functionals for name in each.gaps_read(frame)))
        table = load_table(source, needs, self.selection)
        table = table if frame is None else dataclasses.replace(table, frame=frame)
        return Read(table, functionals[0], dict(zip(self.labels, functionals[1:], strict=True)))


def _needs(functionals: Sequence[Functional], available: Sequence[str]) -> Needs:
    """The columns of all. Only the first functional may have empty cells, and only in columns of its own."""
    if any(other.needs(available).may_be_empty for other in functionals[1:]):
        raise TajaxError("A further functional cannot read an outcome with missing values. Fit it by itself.")
    return joint_needs(functionals, available)


def read_data(data: object, functional: object, selection: Selection = _EVERY_ROW, also: object = None) -> Read:
    return Reader(functional, selection, also)(data)


def robust_summary(names: Sequence[str], draws: np.ndarray) -> dict[str, dict[str, float]]:
    low, middle, high = np.quantile(draws.reshape(len(names), -1), [0.158655, 0.5, 0.841345], axis=1)
    found = {"median": middle, "robust_sd": (high - low) / 2}
    return {key: dict(zip(names, values.tolist(), strict=True)) for key, values in found.items()}


def assemble(
    method: str,
    functional: Functional,
    estimator: Estimator,
    request: Request,
    checked: Checked,
    settings: Mapping[str, object],
    messages: list[str],
    selection: Selection,
    further: Sequence[Estimator] = (),
) -> Posterior:
    names = tuple(name for each in (estimator, *further) for name in each.names)
    table = estimator.table
    chains, diagnostics = checked.chains, dict(checked.diagnostics)
    common = {"functional": functional.describe(), "rows": table.observations, "dropped_rows": table.dropped}
    if table.design is not None:
        common |= {"rows": table.design["rows"], "design": {k: v for k, v in table.design.items() if k != "rows"}}
    if selection.where is not None:
        common |= {"where": selection.where, "excluded_rows": table.excluded}
    if diagnostics.pop("may_have_no_mean", False):
        diagnostics |= robust_summary(names, chains.draws)
    ess = dict(zip(names, np.maximum(chains.effective, 1).tolist(), strict=True))
    return Posterior(
        dict(zip(names, chains.draws, strict=True)),
        {"method": method, **common, **settings, **dataclasses.asdict(request)},
        {"ess": ess, "acceptance_rate": chains.acceptance_rate, **diagnostics},
        tuple(messages),
    )
