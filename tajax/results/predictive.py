"""What the posterior says of F itself, and of rows not yet seen."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tajax.engine.random import host_generator
from tajax.errors import TajaxError, number_between, unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CURVES = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class Predictive:
    """New observations, and pointwise bands for each column's distribution."""

    columns: tuple[str, ...]
    _levels: Mapping[str, Sequence[str]] = dataclasses.field(repr=False)
    _arrays: Mapping[str, np.ndarray] = dataclasses.field(repr=False)

    @property
    def observations(self) -> pd.DataFrame:
        """One new row from the F of each posterior draw, in the order of the draws."""
        frame = pd.DataFrame(dict(zip(self.columns, self._arrays["predictive_rows"], strict=True)))
        for name, labels in self._levels.items():
            frame[name] = pd.Categorical.from_codes(frame[name].astype(int), list(labels))
        return frame

    def cdf_band(self, column: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """P(column ≤ value) under F: its posterior `mean`, with `lower` and `upper` ends."""
        return self._band("predictive_cdf", column, level)

    def density_band(self, column: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The same for the density of a continuous column, under a mixture proposal."""
        if not self.has_density(column):
            raise TajaxError(
                "There is no density here: a Dirichlet process is discrete, and so is a discrete column. "
                "Use cdf_band, or proposal=tajax.DirichletProcessMixture()."
            )
        return self._band("predictive_density", column, level)

    def has_density(self, column: str | None = None) -> bool:
        return "predictive_density" in self._arrays and bool(
            self._arrays["predictive_density"][self._index(column)].any()
        )

    def plot(self, column: str | None = None, level: float = 0.95) -> "Figure":
        """The bands beside the data, as a Matplotlib figure."""
        from tajax.results.display.plots import predictive_figure

        index = self._index(column)
        density = self.density_band(column, level) if self.has_density(column) else None
        return predictive_figure(
            self.columns[index], self._arrays["predictive_data"][index], self.cdf_band(column, level), density, level
        )

    @property
    def _observed(self) -> np.ndarray:
        """(columns, rows). Early files and very large fits hold only each column's quantiles."""
        return self._arrays.get("predictive_observed", self._arrays["predictive_data"])

    def _replicates(self, count: int, seed: int) -> np.ndarray:
        """(columns, count, rows): data sets like the observed one, each from one draw's distribution functions."""
        curves = self._arrays["predictive_cdf"]
        generator = host_generator(seed, "replicates")
        if count > curves.shape[-1]:
            raise TajaxError(
                f"This result keeps {curves.shape[-1]:,} draws of F. Ask for at most that many replicates."
            )
        chosen = generator.choice(curves.shape[-1], count, replace=False)
        found = np.full((len(curves), count, self._observed.shape[1]), np.nan)
        for index, (rows, observed) in enumerate(zip(self._arrays["predictive_rows"], self._observed, strict=True)):
            # F picks a cell of the grid, and the new rows of all draws a value in it, so that counts stay counts.
            present, values = ~np.isnan(observed), np.sort(rows[~np.isnan(rows)])
            ranks = [0, *np.searchsorted(values, self._arrays["predictive_points"][index], "right"), len(values)]
            for replicate, curve in zip(found[index], curves[index].T[chosen], strict=True):
                picks = np.interp(generator.random(present.sum()), [0, *curve, 1], ranks)
                replicate[present] = values.take(picks.astype(int), mode="clip")
        return found

    def _index(self, column: str | None) -> int:
        if column is None and len(self.columns) == 1:
            return 0
        if column not in self.columns:
            raise unknown("column", column, self.columns)
        return self.columns.index(column)

    def _band(self, name: str, column: str | None, level: float) -> pd.DataFrame:
        level, index = number_between("level", level, 0, 1), self._index(column)
        curves = self._arrays[name][index].astype(float)
        lower, upper = np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=1)
        return pd.DataFrame(
            {
                "value": self._arrays["predictive_points"][index],
                "mean": curves.mean(axis=1),
                "lower": lower,
                "upper": upper,
            }
        )
