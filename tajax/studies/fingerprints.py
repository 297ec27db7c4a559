"""Tell whether `simulate` gives the same data again, without keeping the data."""

import collections
import functools
import zlib
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from tajax.data.table import Known, Table
from tajax.engine.progress import progress
from tajax.engine.random import host_generator
from tajax.errors import TajaxError, collecting_warnings, warn
from tajax.methods.analysis import Reader
from tajax.studies.checkpoint import FINGERPRINT, Rows
from tajax.studies.plan import Plan, reader_for
from tajax.studies.scenarios import Scenario

_ROUNDING = 1e-6  # of a column's spread: other hardware may round a float32 simulation otherwise
_LAST_DIGITS = 1e-12
_FEWEST_TRIES = 50


@functools.lru_cache(maxsize=8)
def _multipliers(count: int) -> np.ndarray:
    """Unequal, so that the order of the rows shows."""
    return 1 + host_generator("fingerprint").random(count)


def _parts(table: Table) -> tuple[list[np.ndarray], int]:
    """All that an analysis can see: columns of numbers, and a checksum of whatever no rounding can change."""
    layout = table.layout
    design = table.counts, table.weights, table.units, *(() if layout is None else (layout.strata, layout.fractions))
    numbers = [table.columns[name] for name in sorted(table.columns)] + [each for each in design if each is not None]
    exact: list[object] = [len(table), sorted(table.columns), sorted(table.levels.items())]
    for name, column in () if table.frame is None else table.frame.items():
        is_float = pd.api.types.is_float_dtype(column)
        numbers += [column.to_numpy(float, na_value=np.nan)] if is_float else []
        exact += [str(name), [] if is_float else column.astype(str).where(column.notna(), "").tolist()]
    checksum = zlib.crc32(repr(exact).encode())
    for place, values in enumerate(numbers):
        if not (is_finite := np.isfinite(values)).all():
            checksum = zlib.crc32(np.packbits(is_finite).tobytes(), checksum)
            numbers[place] = np.where(is_finite, values, 0)
    return numbers, checksum


def fingerprint(table: Table | None) -> list[float]:
    """The checksum, and a weighted sum of each column. Data that could not be made or read have an empty one."""
    if table is None:
        return []
    numbers, checksum = _parts(table)
    return [checksum, *(float(values @ _multipliers(len(values))) for values in numbers)]


def _matches(table: Table | None, earlier: list[float]) -> bool:
    now = fingerprint(table)
    if table is None or len(now) != len(earlier) or now == earlier:
        return now == earlier
    slack = [_ROUNDING * x.std() * np.sqrt(len(x)) + _LAST_DIGITS * np.abs(x).sum() for x in _parts(table)[0]]
    return bool(np.all(np.abs(np.subtract(now, earlier)) <= [0, *slack]))


def _table(reader: Reader, simulate: Callable[[], object]) -> Table | None:
    with collecting_warnings(quiet=True):
        try:
            return reader.loaded(simulate()).table
        except (ValueError, ArithmeticError):
            return None


def check_uses_its_generator(plan: Plan, scenario: Scenario) -> None:
    """Other generators must give other data, and the same one the same."""
    n, reader, untouched = max(plan.sizes), reader_for(scenario), list[bool]()

    def tried(number: int) -> Table | None:
        generator = plan.generator(scenario, n, f"trial {number}")
        before = repr(generator.bit_generator.state), repr(generator.bit_generator.seed_seq)
        table = _table(reader, functools.partial(plan.simulated, scenario, n, generator))
        untouched.append(before == (repr(generator.bit_generator.state), repr(generator.bit_generator.seed_seq)))
        return table

    first = fingerprint(tried(0))
    if not _matches(tried(0), first):
        fault = (
            "gives other data each time for the same one, so the methods see different data and no run can be repeated"
        )
    # Where events are rare, many data sets are the same by chance.
    elif first and all(_matches(tried(number), first) for number in range(1, max(plan.datasets, _FEWEST_TRIES))):
        fault = "gives the same data set for every one, so the coverage and the power mean nothing"
    else:
        return
    mend = "Draw all its random numbers from its first argument, as in rng.normal(size=n) or rvs(n, random_state=rng)."
    if all(untouched):
        raise TajaxError(f"Scenario {scenario.name!r}: simulate ignores its generator, and {fault}. {mend}")
    warn(f"Scenario {scenario.name!r}: simulate uses its generator, but {fault}. {mend}")


def check_finished_data(plan: Plan, known: Mapping[str, Known], rows: Rows, out: str) -> None:
    """Simulate every finished data set again, as an edit may change only a few of them.

    What is `known` of each scenario's columns comes from its pilot.
    """
    recorded = collections.defaultdict[tuple[str, int], dict[int, list[float]]](dict)
    for (name, n, _, dataset), (row, *_) in rows.items():
        if isinstance(earlier := row.get(FINGERPRINT), list):  # which earlier releases did not record
            recorded[name, n][dataset] = earlier
    if older := sum(FINGERPRINT not in row and not row["failure"] for row, *_ in rows.values()):
        warn(
            f"{older:,} finished fit(s) of this study were made by an earlier release, and are kept as they are. If "
            "the upgrading page lists this analysis among the corrected ones, run it into a new folder."
        )
    scenarios = {scenario.name: scenario for scenario in plan.scenarios}
    with progress("Checking the finished data sets", sum(map(len, recorded.values()))) as advance:
        for (name, n), fingerprints in recorded.items():
            reader, datasets = reader_for(scenarios[name], known[name]), sorted(fingerprints)
            for dataset, simulate in zip(datasets, plan.simulations_of(scenarios[name], n, datasets), strict=True):
                if not _matches(_table(reader, simulate), fingerprints[dataset]):
                    raise TajaxError(
                        f"{out!r} holds a study with other settings: the data of scenario {name!r} now give other "
                        f"numbers, first in data set {dataset} of size {n:,}. Use a new folder, or restore simulate."
                    )
                advance(1)
