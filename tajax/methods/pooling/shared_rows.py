"""Give each result a fingerprint of its rows, and refuse to pool results whose fingerprints show rows in common."""

import collections
import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import bdtrc, rel_entr

from tajax.data.fingerprint import Fingerprint
from tajax.data.table import Table
from tajax.errors import TajaxError, warn
from tajax.io.groups import GroupSource
from tajax.io.memory import MemorySource
from tajax.io.source import ROW_NUMBER
from tajax.results.posterior import Posterior

_EVIDENCE = 12.0  # minus the log of the chance of a false alarm among all the groups
_MOST_FOR_ALL_PAIRS = 24  # groups
_FINE = 0.1  # the chance that two values meet, in a column that is not coarse
# How far the agreement must go from chance towards all rows. Imputed cells keep it from going all the way.
_SOME, _MOST, _NEARLY_ALL = 1 / 3, 0.7, 0.95
_MEND = (
    "Pooling would count those rows more than once, and its intervals would be too narrow. Use groups of separate "
    "rows, or compare subgroups in one fit with ByGroup. Imputations of one data set are no groups to pool."
)


def index_of(data: object) -> pd.Index | None:
    """The labels of the rows. A subset of a pandas frame keeps those that it had in the whole."""
    if isinstance(data, GroupSource) and isinstance(whole := data.whole.source, MemorySource):
        data = whole.data
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else None


def with_fingerprint(posterior: Posterior, table: Table, index: pd.Index | None) -> Posterior:
    """Only a result with a likelihood can be pooled, so no other needs one."""
    if posterior._cache is None:
        return posterior
    found = Fingerprint.of(table, index, ROW_NUMBER)
    return dataclasses.replace(posterior, _arrays=posterior._arrays | found.arrays())


def _matches(first: np.ndarray, second: np.ndarray) -> tuple[int, int]:
    """How many rows agree, and how many keys the two have in common."""
    _, here, there = np.intersect1d(first[0], second[0], assume_unique=True, return_indices=True)
    return int(np.count_nonzero(first[1, here] == second[1, there])), len(here)


def _excess(agreeing: int, common: int, chance: float, needed: float) -> float:
    """The share of the way from chance to full agreement, or 0 if luck could explain it, by Chernoff's bound."""
    if not common or (share := agreeing / common) <= chance:
        return 0.0
    evidence = common * (rel_entr(share, chance) + rel_entr(1 - share, 1 - chance))
    return (share - chance) / (1 - chance) if evidence > needed else 0.0


def _agreement(first: Fingerprint, second: Fingerprint, needed: float) -> tuple[float, float]:
    """The greatest excess of any kind of key, and the chance that values agree."""
    by_frequency, by_order = np.sqrt(first.chance * second.chance).tolist()
    found = [
        _excess(*_matches(first.by_label, second.by_label), by_order, needed),
        _excess(*_matches(first.by_place, second.by_place), by_order, needed),
    ]
    agreeing, common = _matches(first.by_value, second.by_value)
    if agreeing:
        # Two rows that have one value by chance are at least as likely to be in one group as in different ones.
        sampled_by_both = min(first.by_value[0, -1], second.by_value[0, -1])
        twins = sum(int(np.sum(each.twins <= sampled_by_both)) for each in (first, second))
        if bdtrc(agreeing - 1, agreeing + twins, 0.5) < np.exp(-needed):
            found.append(_excess(agreeing, max(common - twins, agreeing), by_frequency, needed))
    return max(found), by_frequency


def _likely_pairs(prints: Sequence[Fingerprint]) -> set[tuple[int, int]]:
    """Among many groups: for each kind of key, each group and the earlier one with which most rows agree in turn."""
    pairs = set()
    for kind in ("by_label", "by_place", "by_value"):
        hashes = [getattr(each, kind)[1] for each in prints]
        groups = np.repeat(np.arange(len(prints)), [len(each) for each in hashes])
        joined = np.concatenate(hashes)
        order = np.argsort(joined, kind="stable")
        groups, is_met = groups[order], joined[order][1:] == joined[order][:-1]
        met = collections.Counter(zip(groups[:-1][is_met].tolist(), groups[1:][is_met].tolist(), strict=True))
        best = {later: earlier for (earlier, later), _ in reversed(met.most_common())}
        pairs |= {(earlier, later) for later, earlier in best.items() if earlier != later}
    return pairs


def check_rows_are_separate(posteriors: Mapping[str, Posterior]) -> None:
    known = {label: found for label, each in posteriors.items() if (found := Fingerprint.within(each._arrays))}
    if len(known) < 2:
        return
    labels, prints = list(known), list(known.values())
    needed = _EVIDENCE + np.log(len(known) * (len(known) - 1) / 2)
    is_few = len(known) <= _MOST_FOR_ALL_PAIRS
    doubtful = None
    for first, second in itertools.combinations(range(len(known)), 2) if is_few else sorted(_likely_pairs(prints)):
        excess, chance = _agreement(prints[first], prints[second], needed)
        pair = f"{labels[first]!r} and {labels[second]!r}"
        # A coarse outcome also agrees often where the groups have the same covariates by design.
        may_be_by_design = chance > _FINE and prints[first].columns > 1
        if excess > (_NEARLY_ALL if may_be_by_design else _SOME):
            raise TajaxError(f"The groups {pair} have rows in common, so they are not independent. {_MEND}")
        if excess > _MOST:
            doubtful = doubtful or pair
    if doubtful:
        warn(f"The groups {doubtful} agree in most of their rows, as copies of one data set do. If they are: {_MEND}")
