"""A case's data: as the user gives them, and as the plain rows that they stand for."""

import uuid
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl

import tajax
from tests.crossed.estimators import ESTIMATORS, covariates
from tests.examples import make_data

LABELS = ["east", "north", "west"]
DESIGNS = {
    "none": None,
    "weights": tajax.Design(weights="w"),
    "clusters": tajax.Design("cluster"),
    "survey": tajax.Design("cluster", "stratum", "w", "population"),
}
_MEASURED = ["x", "y", "t", "count", "cost", "dose"]


class Data(NamedTuple):
    given: pd.DataFrame  # with counts, and rows for `where` and `missing` to leave out
    plain: pd.DataFrame  # complete and filtered, with the counts written out


def further_covariates(case):
    return 0 if case.terms is None else case.terms - ESTIMATORS[case.estimator].terms


def _analysed_rows(case, generator):
    rows, clusters = case.rows, case.clusters or case.rows
    frame = pd.DataFrame(make_data(generator, rows))
    cluster = np.arange(rows) * clusters // rows
    frame["y"] += generator.normal(size=clusters)[cluster]
    frame["gappy"] = frame.y.where(frame.a == 1)
    others = {name: generator.normal(size=rows) for name in covariates(further_covariates(case))}
    others |= {
        "answer": np.where(generator.random(rows) < 0.7, "yes", "no"),
        "region": np.array(LABELS)[np.arange(rows) % case.groups],
        "cluster": cluster,
        "stratum": cluster % 2,
        "population": 3 * clusters,
        "w": generator.uniform(1, 3, rows),
        "n": generator.integers(1, 4, rows) if case.counts else 1,
        "eligible": "yes",
    }
    return pd.concat([frame, pd.DataFrame(others)], axis=1).round(5)  # so that a file holds the same numbers


def make(case, generator):
    """The rows to be left out lie in clusters that have others, and would move any estimate far."""
    analysed = _analysed_rows(case, generator)

    def strays():
        return analysed.sample(case.rows // 4, random_state=generator)

    parts = [analysed]
    if case.where:
        far = strays().assign(eligible="no", answer="no", d=1.0, cause=1.0)
        far[_MEASURED] *= 3
        parts.append(far)
    if case.dropped:
        parts.append(strays().assign(**dict.fromkeys([*_MEASURED, "a", "d", "answer"], np.nan)))
    if case.counts:
        parts.append(strays().assign(n=0, y=1e3))
    given = pd.concat(parts).sort_index(kind="stable").round(5).reset_index(drop=True)
    plain = analysed
    if case.design == "weights":  # whose units are the rows, so that one which is left out stays, with no weight
        plain = pd.concat([analysed, *(analysed.loc[part.index].assign(n=part.n, w=0.0) for part in parts[1:])])
        plain = plain.sort_index(kind="stable")
    return Data(given, plain.iloc[np.repeat(np.arange(len(plain)), plain.n)].reset_index(drop=True))


def options(case):
    return {
        "design": DESIGNS[case.design],
        "counts": "n" if case.counts else None,
        "where": "eligible == 'yes'" if case.where else None,
        "missing": "drop" if case.dropped else "error",
    }


def as_source(frame, case, folder):
    source = case.source
    if source == "frame":
        return frame.set_axis(frame.index[::-1] + 1000)
    if source == "mapping":  # of Series from two tables, to be matched by their indexes
        return {**frame.loc[:, :"answer"], **frame.loc[::-1, "region":]}
    if source == "polars":
        return pl.from_pandas(frame)
    kind = "parquet" if case.seed % 2 else "csv"
    path = folder / f"{uuid.uuid4()}.{kind}"
    getattr(frame, f"to_{kind}")(path, index=False)
    return path
