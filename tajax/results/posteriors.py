"""The results of `fit_each`."""

import dataclasses
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import pandas as pd

from tajax.engine.runtime import parallel_map
from tajax.errors import listed, unknown
from tajax.results.posterior import Posterior

Label: TypeAlias = str | int | float
_SUMMARISED_AT_ONCE = 64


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

        def rows_of(first: int) -> list[tuple[object, ...]]:
            rows = list[tuple[object, ...]]()
            for label in labels[first : first + _SUMMARISED_AT_ONCE]:
                posterior, about = (fit := self._fits[label]).bare(), (fit.rows, " ".join(fit.warnings))
                columns = posterior.mean(), posterior.sd(), posterior.ess(), posterior.r_hat(), posterior.mcse()
                for name, ends in posterior.interval(level, kind).items():
                    mean, sd, *rest = (column[name] for column in columns)
                    rows.append((label, name, mean, sd, *ends, *rest, *about))
            return rows

        labels, names = list(self), ["mean", "sd", "lower", "upper", "ess", "r_hat", "mcse", "rows", "warning"]
        rows = [row for some in parallel_map(rows_of, range(0, len(labels), _SUMMARISED_AT_ONCE)) for row in some]
        index = pd.MultiIndex.from_tuples([row[:2] for row in rows], names=[self.by, "parameter"])
        return pd.DataFrame([row[2:] for row in rows], index, names)

    def __repr__(self) -> str:
        table = self.summary()
        table["warning"] = ["yes" if text else "" for text in table["warning"]]
        shown = table.drop(columns=["r_hat", "mcse"]).to_string(float_format="{:.4g}".format, max_rows=40)
        return shown + (f"\nFailed: {listed(list(self.failures))}" if self.failures else "")
