"""From a design's columns to a table's units and weights."""

import dataclasses

import numpy as np
import pandas as pd

from tajax.data.design import Design, Units
from tajax.data.table import Table
from tajax.errors import TajaxError
from tajax.io.cells import missing_marks, tidy
from tajax.io.source import ROW_NUMBER, Cells

_MOST_COPIES = 10**7
_MIX = np.uint64(0x9E3779B97F4A7C15)


def label_codes(header: str, cells: Cells) -> np.ndarray:
    """A number for each label, or NaN. There may be millions, and long identifiers keep all their digits."""
    spellings, numbers = missing_marks(tuple(cells.missing_values))
    rows, distinct = pd.factorize(cells.columns[header])
    if distinct.dtype == object:
        texts = [f"{cell:.17g}" if isinstance(cell, float) else tidy(cell) for cell in distinct]
        codes = np.where(
            [text.lower() in spellings for text in texts], np.nan, pd.factorize(np.array(texts, object))[0]
        )
    else:
        codes = np.where(
            np.isin(distinct, numbers) if distinct.dtype.kind in "iuf" else False, np.nan, np.arange(len(distinct))
        )
    return np.append(codes, np.nan)[rows]


def _numbered(codes: np.ndarray) -> np.ndarray:
    """Whole numbers from 0, with those that do not occur closed up."""
    codes = codes.astype(np.intp)
    occurs = np.bincount(codes) > 0
    return codes if occurs.all() else (np.cumsum(occurs) - 1)[codes]


def _check(table: Table, design: Design, given: dict[str, np.ndarray]) -> None:
    for role, values in given.items():
        if np.any(empty := np.isnan(values)):
            raise TajaxError(
                f"The {role} column {design.columns[role]!r} is empty in {table.where(empty)}. Fill it in, or remove "
                'those rows from the data: missing="drop" and where keep a row\'s place in the design.'
            )
    if "weights" in given:
        if np.any(bad := (given["weights"] < 0) | np.isinf(given["weights"])):
            raise TajaxError(
                f"The weights in {design.weights!r} must be finite and not negative, unlike "
                f"{given['weights'][bad][0]:g} in {table.where(bad)}. Mend them; a weight of 0 leaves a row out."
            )
        if not given["weights"].any():
            raise TajaxError(f"Every weight in {design.weights!r} is 0. Check the column.")


def _fractions(table: Table, design: Design, strata: np.ndarray, sizes: np.ndarray, given: np.ndarray) -> np.ndarray:
    population = np.empty(len(sizes))
    units = "clusters" if design.clusters else "rows"
    population[strata[::-1]] = given[::-1]
    if np.any(bad := ~np.isclose(given, population[strata], rtol=1e-6, atol=0)):
        raise TajaxError(
            f"The population {design.population!r} changes within {'a stratum' if design.strata else 'the data'}, in "
            f"{table.where(bad)}. Give every row its stratum's number of {units}, and name the strata."
        )
    if np.any(small := population < sizes * (1 - 1e-9)):
        first = np.argmax(small)
        raise TajaxError(
            f"The population {design.population!r} is {population[first]:g} in {table.where(strata == first)}, which "
            f"is less than the {sizes[first]:,} {units} sampled there. Give the number of {units} that there were to "
            "choose from, and not a share."
        )
    return np.minimum(sizes / population, 1)


def _sampling_weights(
    table: Table, design: Design, given: dict[str, np.ndarray], strata: np.ndarray, fractions: np.ndarray
) -> np.ndarray:
    """Of each row, the largest being 1. Unless they are given, a population implies N/n in each stratum."""
    if "weights" in given:
        return given["weights"] / given["weights"].max()
    if "population" not in given or len(fractions) == 1:
        return np.ones(len(table))
    if not fractions.all():
        raise TajaxError(
            f"The population {design.population!r} is infinite in {table.where(fractions[strata] == 0)}, so it does "
            "not say how much that stratum weighs. Give its size, or give weights."
        )
    return (fractions.min() / fractions)[strata]


def with_design(table: Table, design: Design, given: dict[str, np.ndarray]) -> Table:
    """`given` has the design's columns by role. No row has been left out yet, so that every unit is seen."""
    _check(table, design, given)
    if table.counts is not None and "clusters" not in given:  # each observation is a unit
        if table.observations > _MOST_COPIES:
            raise TajaxError(f"With a design and no clusters, the counts may add up to {_MOST_COPIES:,}. Use fewer.")
        copies = np.repeat(np.arange(len(table)), table.counts.astype(int))
        table = dataclasses.replace(table.take(copies), counts=None)
        given = {role: values[copies] for role, values in given.items()}
    strata = _numbered(given["strata"]) if "strata" in given else np.zeros(len(table), np.intp)
    units = _numbered(given["clusters"]) if "clusters" in given else np.arange(len(table))
    if "clusters" in given and "strata" in given:
        units = pd.factorize(strata * (units.max() + 1) + units)[0]
    of_units = np.zeros(units.max() + 1, np.intp)
    of_units[units] = strata
    sizes = np.bincount(of_units)
    fractions = _fractions(table, design, strata, sizes, given["population"]) if "population" in given else 0.0 * sizes
    if len(sizes) > 1 and np.any(lonely := (sizes == 1) & (fractions < 1)):
        raise TajaxError(
            f"The strata in {design.strata!r} include {lonely.sum():,} with only one "
            f"{'cluster' if design.clusters else 'row'}, which shows no spread: see {table.where(lonely[strata])}. "
            "Merge each with a similar stratum; or, if it was certain to be sampled, give it a population of 1."
        )
    if np.all(fractions == 1):
        raise TajaxError(
            f"By {design.population!r} the whole population was sampled, so nothing is uncertain. Leave population "
            "out, to infer about the process behind it."
        )
    weights = _sampling_weights(table, design, given, strata, fractions)
    weights = weights if table.counts is None else weights * table.counts
    return dataclasses.replace(table, weights=weights, units=units, layout=Units(of_units, fractions, design.is_survey))


def row_keys(table: Table) -> np.ndarray:
    """A whole number below 2²⁹ that follows from a row's values alone. Sums of them are exact."""
    keys = np.zeros(len(table), np.uint64)
    for values in table.columns.values():
        keys ^= np.ascontiguousarray(values).view(np.uint64)
        keys ^= keys >> np.uint64(31)
        keys *= _MIX
    return (keys >> np.uint64(35)).view(np.int64).astype(float)


def _as_plain_rows(table: Table, units: np.ndarray, masses: np.ndarray) -> Table | None:
    """Equal clusters that each repeat one row say what those rows do."""
    firsts = np.zeros(len(masses), np.intp)
    if np.ptp(masses[masses > 0]) > 0:
        return None
    if table.counts is not None and ROW_NUMBER in table.columns:  # a Python function may rest on the number of rows
        return None
    firsts[units[::-1]] = np.arange(len(table))[::-1]
    for rows in (slice(64), slice(None)):  # a few rows nearly always settle it
        if not all(np.array_equal(x[rows], x[firsts[units[rows]]], equal_nan=True) for x in table.columns.values()):
            return None
    plain = table.take(np.sort(firsts[masses > 0]))
    return dataclasses.replace(plain, counts=None, weights=None, units=None, layout=None)


def normalise_design(table: Table, design: Design) -> Table:
    """Once rows have been left out: scale the weights so that a unit weighs 1 on average, and number the units.

    They are numbered by what they hold, so that neither their labels nor the order of the rows changes a draw.
    """
    weights, units, layout = table.weights, table.units, table.layout
    assert weights is not None and units is not None and layout is not None
    masses = np.bincount(units, weights, len(layout))
    if (count := np.count_nonzero(masses)) < 2:
        raise TajaxError(
            f"All rows used are in one cluster of {design.clusters!r}, so nothing shows how clusters differ. Name "
            "smaller clusters, or leave them out to infer about this one alone."
            if design.clusters
            else "Only one row is left. Check the weights and the condition."
        )
    record = {
        "columns": design.columns,
        "rows": table.observations,
        "clusters": int(count) if design.clusters else None,
        "strata": len(layout.fractions) if design.strata else None,
        "effective_sample_size": float(masses.sum() ** 2 / (masses @ masses)),
    }
    if not design.is_survey and (plain := _as_plain_rows(table, units, masses)) is not None:
        return dataclasses.replace(plain, design=record)
    scale = count / masses.sum()
    keys = np.bincount(units, row_keys(table), len(layout))
    by_key = np.argsort(np.bincount(layout.strata, keys), kind="stable")
    strata = np.argsort(by_key)[layout.strata]
    order = np.lexsort(((masses * scale).astype(np.float32), keys, strata))
    layout = Units(strata[order], layout.fractions[by_key], layout.is_survey)
    return dataclasses.replace(
        table, weights=weights * scale, units=np.argsort(order)[units], layout=layout, design=record
    )
