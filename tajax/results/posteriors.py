"""The results of `fit_each`."""

import dataclasses
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import pandas as pd

from tajax.errors import encodable, listed, unknown
from tajax.results.posterior import SUMMARY_COLUMNS, Posterior

Label: TypeAlias = str | int | float  # as in `data`, of which results know nothing
_MOST_PRINTED = 12  # groups


@dataclasses.dataclass(frozen=True)
class Deferred:
    """A finished fit, whose record is written only when it is asked for."""

    whole: Callable[[], Posterior]
    bare: Callable[[], Posterior]  # with no more than a summary reads
    warnings: tuple[str, ...]
    meaning: tuple[object, ...]  # the parameters, and which levels they compare
    rows: int
    dropped: int
    bytes: int  # that it holds

    @classmethod
    def of(cls, posterior: Posterior) -> "Deferred":
        size = sum(values.nbytes for values in (*posterior.draws.values(), *posterior._arrays.values()))
        rows, dropped = posterior.settings["rows"], posterior.settings["dropped_rows"]
        meaning = (*posterior.draws, posterior.diagnostics.get("comparison"))
        return cls(lambda: posterior, lambda: posterior, posterior.warnings, meaning, rows, dropped, size)

    def then(self, change: Callable[[Posterior], Posterior]) -> "Deferred":
        return dataclasses.replace(self, whole=lambda: change(self.whole()))


def _restored(by: str, posteriors: dict[Label, Posterior], failures: dict[Label, str]) -> "Posteriors":
    return Posteriors(by, {label: Deferred.of(each) for label, each in posteriors.items()}, failures)


class Posteriors(Mapping[Label, Posterior]):
    """The `Posterior` of each group, by its label.

    Attributes:
        by: The column of the labels.
        failures: Why each group that has no posterior has none.
    """

    def __init__(self, by: str, fits: dict[Label, Deferred], failures: dict[Label, str]) -> None:
        self.by, self.failures, self._fits = by, failures, fits
        self._as_text = {str(label): label for label in (*fits, *failures)}
        self._in_use = weakref.WeakValueDictionary[Label, Posterior]()

    def __getitem__(self, label: Label) -> Posterior:
        label = label if label in self._fits else self._as_text.get(str(label), label)
        if label in self.failures:
            raise KeyError(f"The group {label!r} failed. {self.failures[label]}")
        if label not in self._fits:
            raise KeyError(str(unknown("group", label, self._as_text)))
        if (posterior := self._in_use.get(label)) is None:
            posterior = self._in_use[label] = self._fits[label].whole()
        return posterior

    def __contains__(self, label: object) -> bool:
        return label in self._fits or self._as_text.get(str(label)) in self._fits

    def __iter__(self) -> Iterator[Label]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __reduce__(self) -> tuple[object, ...]:
        return _restored, (self.by, dict(self), self.failures)

    def summary(self, level: float = 0.95, kind: str = "equal-tailed") -> pd.DataFrame:
        """A row for each group and parameter, with the columns of `Posterior.summary`, `rows` and `warning`."""
        return self._summary(list(self), level, kind)

    def _summary(self, labels: list[Label], level: float = 0.95, kind: str = "equal-tailed") -> pd.DataFrame:
        keys, rows = [], []
        for label in labels:
            fit = self._fits[label]
            for name, row in fit.bare()._summary_rows(level, kind).items():
                keys.append((label, name))
                rows.append((*row, fit.rows, " ".join(fit.warnings)))
        index = pd.MultiIndex.from_tuples(keys, names=[self.by, "parameter"])
        return pd.DataFrame(rows, index, [*SUMMARY_COLUMNS, "rows", "warning"])

    def __repr__(self) -> str:
        table = self._summary(list(self)[:_MOST_PRINTED]).drop(columns=["r_hat", "mcse"])
        table["warning"] = ["yes" if text else "" for text in table["warning"]]
        lines = [table.to_string(float_format="{:.4g}".format, max_rows=40)]
        if len(self) > _MOST_PRINTED:
            lines.append(f"These are the first {_MOST_PRINTED} of {len(self):,} groups; summary() has all.")
        if self.failures:
            lines.append(f"Failed: {listed(list(self.failures))}")
        return encodable("\n".join(lines))
