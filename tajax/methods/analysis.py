"""The steps that every method shares: check the request, read the data, and assemble the result."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tajax.data.expressions import normal_name
from tajax.data.formula import other_columns
from tajax.data.loading import load_table, open_source
from tajax.data.table import Table
from tajax.errors import TajaxError, collecting_warnings, warn, whole_number
from tajax.functionals.interface import Estimator, Functional
from tajax.functionals.joint import further_needs
from tajax.methods.stream import DrawStream
from tajax.numerics.machine import host_memory
from tajax.numerics.runtime import one_blas_thread
from tajax.results.certainty import warn_of_certainty
from tajax.results.posterior import Posterior
from tajax.samplers.interface import Chains

FEWEST_EFFECTIVE = 400
_COPIES_OF_THE_DRAWS = 8  # the pool, its weights, the result and the temporaries of a summary


@dataclasses.dataclass(frozen=True)
class Request:
    draws: int
    chains: int
    seed: int

    @classmethod
    def of(cls, draws: Any, chains: Any, seed: Any) -> "Request":
        # Split R-hat needs four draws.
        return cls(whole_number("draws", draws, 4), whole_number("chains", chains, 1), whole_number("seed", seed, 0))

    @property
    def total(self) -> int:
        return self.draws * self.chains

    def most_draws(self, parameters: int) -> int:
        """The most draws, over all chains, that this machine can hold."""
        return host_memory() // (8 * _COPIES_OF_THE_DRAWS * (parameters + 1))

    def check_memory(self, parameters: int) -> None:
        if self.total > (most := self.most_draws(parameters)):
            raise TajaxError(
                f"{self.chains:,} chain(s) of {self.draws:,} draws need about "
                f"{self.total / most * host_memory() / 2**30:,.0f} GiB of memory, and this machine has "
                f"{host_memory() / 2**30:.0f}. At most draws={most // self.chains:,} would fit."
            )


@contextlib.contextmanager
def fitting() -> Iterator[list[str]]:
    """The setting of one fit. It yields the list of the warnings raised."""
    with one_blas_thread(), collecting_warnings() as messages:
        yield messages


def read_inputs(
    data: Any,
    functional: Any,
    missing: str = "error",
    counts: str | None = None,
    also: Mapping[str, Functional] | None = None,
) -> tuple[Table, Functional, dict[str, Functional]]:
    """The table, and the functionals to use from here on: their formulas have each dot written out."""
    if not isinstance(functional, Functional):
        raise TajaxError(
            f'The functional must come from tajax.functionals, such as Mean("y"), not {functional!r:.60}. '
            "Wrap a function of your own in Statistic, EstimatingEquation or LossMinimizer."
        )
    also = also or {}
    source = open_source(data, further_needs([functional, *also.values()], ()).columns)
    available = other_columns(source.names, [] if counts is None else [normal_name(counts)])
    functional, *others = (each.with_columns(available) for each in (functional, *also.values()))
    table = load_table(source, further_needs([functional, *others], source.names), missing, counts)
    return functional.prepare(table), functional, dict(zip(also, others, strict=True))


def read_data(data: Any, functional: Any, missing: str = "error", counts: str | None = None) -> Table:
    return read_inputs(data, functional, missing, counts)[0]


def warn_of_failures(stream: DrawStream) -> None:
    if stream.failed_share > 1e-3:
        warn(
            f"{stream.failures.total():,} of {stream.attempted:,} posterior draws ({stream.failed_share:.1%}) were "
            f"left out, because {stream.commonest_failure}. The posterior is conditional on the functional having a "
            "value. Make it defined for every distribution, for example with a small ridge, or raise max_steps."
        )


def warn_of_few_draws(result: Chains, request: Request, mend: str) -> None:
    if (least := result.effective.min()) < FEWEST_EFFECTIVE:
        mend = "Raise draws." if least > request.total / 10 else mend
        warn(f"Only {least:,.0f} of {request.total:,} draws are effective, so the summary is unreliable. {mend}")


def assemble(
    method: str,
    functional: Functional,
    estimator: Estimator,
    table: Table,
    request: Request,
    result: Chains,
    settings: dict[str, Any],
    diagnostics: dict[str, Any],
    messages: list[str],
    further_names: tuple[str, ...] = (),
) -> Posterior:
    warn_of_certainty(estimator.names + further_names, result.draws, table.columns.values(), table.observations)
    common = {
        "method": method,
        "functional": functional.describe(),
        "rows": table.observations,
        "dropped_rows": table.dropped,
    }
    found = {
        "ess": dict(zip(estimator.names + further_names, np.maximum(result.effective, 1).tolist(), strict=True)),
        "acceptance_rate": result.acceptance_rate,
    } | functional.facts(table, estimator)
    return Posterior(
        dict(zip(estimator.names + further_names, result.draws, strict=True)),
        common | settings | dataclasses.asdict(request),
        found | diagnostics,
        tuple(messages),
    )
