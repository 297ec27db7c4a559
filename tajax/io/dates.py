"""Dates as numbers of days. A cell that holds a date is read through its ISO text, so all sources agree."""

import datetime
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from tajax.errors import TajaxError

_ORIGIN = datetime.datetime(1960, 1, 1, tzinfo=datetime.UTC)  # Stata's, whose dates are numbers already
_ISO = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)([T ].+)?")
_CLOCK = r"(([01]\d|2[0-3]):[0-5]\d|\d+:\d\d:\d\d(\.\d+)?|\d\d?(:\d\d){1,2} ?[ap]m)"
_TIME = re.compile(rf"(-?\d+ days?,? \+?)?{_CLOCK}(Z|[+-]\d\d:\d\d)?", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_LOCAL_DATE = re.compile(
    rf"(\d\d?([-/.]) ?\d\d?\2 ?|\d\d?\.?[-/ ]?{_MONTH}[-/ ,]*|{_MONTH} \d\d?,? |\d{{4}}[-/.]\d\d?[-/.])(\d\d){{1,2}}"
    r"([T ,].*\d:\d.*)?",
    re.IGNORECASE,
)


def as_text(cell: datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64) -> str:
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(cell))
    return str(pd.Timestamp(cell)).removesuffix(" 00:00:00")


def _since_origin(text: str) -> datetime.timedelta | None:
    if not (match := _ISO.fullmatch(text)):
        return None
    year, month, day, time = match.groups("")
    try:
        moment = datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{time.removesuffix(' UTC')}")
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _ORIGIN


def to_days(text: str) -> float | None:
    """The days from the origin to an ISO date, in UTC if it has a zone; None for any other text."""
    return None if (span := _since_origin(text)) is None else span / datetime.timedelta(days=1)


def to_moments(texts: Iterable[str]) -> np.ndarray:
    """ISO dates, in UTC if they have a zone, and NaT for any other text."""
    return np.datetime64(_ORIGIN.date()) + np.array([_since_origin(text) for text in texts], "timedelta64[us]")


def array_to_days(moments: np.ndarray) -> np.ndarray:
    return (moments.astype("datetime64[us]") - np.datetime64(_ORIGIN.date())) / np.timedelta64(1, "D")


def refuse_other_times(name: str, words: Sequence[str]) -> None:
    """Refuse times that would pass for labels, as they have no one value in days."""
    for pattern, fault in (
        (_TIME, "times of day or durations, such as {!r}. Convert them to a number of hours or days"),
        (_LOCAL_DATE, "dates such as {!r}, which tajax does not read. Write them year first, as in 2024-01-31"),
    ):
        if 2 * len(found := list(filter(pattern.fullmatch, words))) > len(words):
            raise TajaxError(f"Column {name!r} has {fault.format(found[0])}, or write C({name}) if it is a factor.")
