"""The win ratio (Pocock, Ariti, Collier and Wang, European Heart Journal 2012)."""

import dataclasses
import re
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from tajax.data.table import Needs
from tajax.errors import TajaxError, number_between
from tajax.functionals.interface import Functional, column_name
from tajax.functionals.means import two_groups
from tajax.recipes.sample import Sample
from tajax.recipes.values import DrawValue, apply
from tajax.stages.kaplan_meier import check_times
from tajax.stages.wins import Outcome, wins

_USAGE = 'a list of columns and (time, event) pairs, such as [("time", "died"), "score"]'


def _split(text: str) -> list[str]:
    """At the commas that lie outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in "([") - (token in ")]")
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


@dataclasses.dataclass(frozen=True)
class WinRatio(Functional):
    """`win_ratio` = W/L, `win_odds` = (W + T/2)/(L + T/2) and `net_benefit` = W − L, of the second group.

    W, L and T are the chances that a row of the second group beats one of the first, loses to it, or ties. A pair is
    compared on each outcome in turn, while it ties. Two times tie unless the earlier is an event. By Gehan's rule,
    an event comes before a censoring at the same time.

    Args:
        outcomes: In their order of priority: columns, and censored times as (time, event) or "time, event". Higher
            and later are better; for a column where lower is, write "-pain". An ordered Categorical has its order.
        group: The column with the two groups to compare.
        horizon: The time after which events do not count.

    >>> import tajax
    >>> data = {"t": [2, 5, 4, 3], "died": [1, 0, 0, 0], "score": [9, 5, 7, 1], "arm": [0, 0, 1, 1]}
    >>> tajax.plug_in(data, WinRatio([("t", "died"), "score"], group="arm"))
    {'win_ratio': 3.0, 'win_odds': 3.0, 'net_benefit': 0.5}
    """

    kind: ClassVar[str] = "win_ratio"
    outcomes: str | Sequence[str | Sequence[str]]
    group: str
    horizon: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.outcomes, tuple) and [type(each) for each in self.outcomes] == [str, str]:
            raise TajaxError(f"{self.outcomes!r} could be one censored time or two outcomes. Write {_USAGE}.")
        columns = [column_name(self.group, "group"), *(name for outcome in self._outcomes for name in outcome)]
        if any(len(set(each)) < len(each) for each in self._outcomes) or columns[0] in columns[1:]:
            raise TajaxError("The group, each time and its event must be different columns.")
        if self.horizon is not None:
            number_between("horizon", self.horizon, 0, np.inf)
            if all(len(outcome) == 1 for outcome in self._outcomes):
                raise TajaxError(f"A horizon is for censored times, and there are none. Write {_USAGE}.")

    @property
    def _outcomes(self) -> list[tuple[str, ...]]:
        given = [self.outcomes] if isinstance(self.outcomes, str) else self.outcomes
        parts = [_split(x) if isinstance(x, str) else x for x in given] if isinstance(given, Sequence) else []
        if not parts or not all(isinstance(each, Sequence) and len(each) in (1, 2) for each in parts):
            raise TajaxError(f"outcomes must be {_USAGE}, not {self.outcomes!r:.60}.")
        return [tuple(column_name(name, "An outcome") for name in each) for each in parts]

    def needs(self, available: Sequence[str]) -> Needs:
        values, events = (tuple(name for each in self._outcomes for name in each[j : j + 1]) for j in (0, 1))
        times = tuple(each[0] for each in self._outcomes if each[1:])
        ranked = tuple(name for name in values if name not in times)
        return Needs(numbers=values, binary=events, tied=times, ranked=ranked) | Needs(
            factors=(column_name(self.group),)
        )

    def _outcome(self, sample: Sample, name: str, event: str | None = None) -> Outcome:
        if event is None:
            return Outcome(sample.column(name))
        check_times(sample, name, event)
        time, events = sample.column(name), sample.column(event)
        return Outcome(time, events if self.horizon is None else events * (time <= self.horizon))

    def recipe(self, sample: Sample) -> dict[str, DrawValue]:
        second = two_groups(sample, column_name(self.group), "against").is_second
        won, lost = wins(sample, second, [self._outcome(sample, *each) for each in self._outcomes])
        net = (won - lost) / apply("maximum", won + lost, 1)  # pseudo-values may take their sum a little past 1
        return {"win_ratio": won / lost, "win_odds": (1 + net) / (1 - net), "net_benefit": net}
