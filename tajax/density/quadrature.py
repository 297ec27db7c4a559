"""Cut a prior on one number into pieces so fine that each can stand for its middle, however narrow the prior is."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tajax.distributions.landmarks import Landmarks

_RATIO = 1.04  # of successive distances from a landmark
_MOST_ZOOMS = 12


class Pieces(NamedTuple):
    """Ascending intervals, and after them the point masses, which have no width."""

    starts: np.ndarray
    widths: np.ndarray
    log_masses: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        return self.starts + self.widths / 2

    def at_levels(self, masses: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at which the running share of these masses reaches the levels, and the pieces that hold them."""
        running = np.cumsum(masses)
        pieces = np.minimum(np.searchsorted(running, levels * running[-1], "right"), np.flatnonzero(masses)[-1])
        within = np.clip(1 - (running[pieces] - levels * running[-1]) / masses[pieces], 1e-6, 1 - 1e-6)
        return self.starts[pieces] + within * self.widths[pieces], pieces


def _around(centre: float, nearest: float, farthest: float) -> np.ndarray:
    nearest = max(nearest, abs(centre) * 1e-14, 1e-300)
    count = int(np.clip((np.log(max(farthest, 2 * nearest)) - np.log(nearest)) / np.log(_RATIO), 2, 2000))
    offsets = np.geomspace(nearest, max(farthest, 2 * nearest), count)
    return centre + np.concatenate([-offsets, [0], offsets])


@dataclasses.dataclass(frozen=True)
class LinePrior:
    log_density: Callable[[np.ndarray], np.ndarray]  # of an array of values; at a point mass it means nothing
    landmarks: Landmarks = dataclasses.field(default_factory=Landmarks)

    def to_the_power(self, power: float) -> "LinePrior":
        return dataclasses.replace(self, log_density=lambda values: power * self.log_density(values))

    def _cut(self, edges: np.ndarray) -> Pieces:
        widths = np.diff(edges)
        logs = np.nan_to_num(self.log_density(edges[:-1] + widths / 2), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        return Pieces(edges[:-1], widths, logs + np.log(widths))

    def pieces(self, grid: np.ndarray) -> Pieces:
        """Over the range of a `grid` that is fine enough for whatever the prior is to be multiplied by."""
        low, high, (peaks, ends, atoms) = grid.min(), grid.max(), self.landmarks
        span, fine = high - low, np.median(np.diff(np.unique(grid)))

        def joined(*more: np.ndarray) -> np.ndarray:
            edges = np.unique(np.concatenate(more))
            return edges[(edges >= low) & (edges <= high)]

        edges = joined(
            grid,
            np.array([value for value, _ in atoms]),
            *(_around(centre, scale / 50, min(1e4 * scale + 100 * fine, span)) for centre, scale in peaks),
            *(_around(end, fine * 1e-10, span) for end in ends),
            *(_around(end, 1e-200, fine * 1e-10) for end in ends if end == 0),  # for a pole
        )
        for _ in range(_MOST_ZOOMS):  # on the highest peak, until its neighbours are nearly as high
            found = self._cut(edges)
            logs = found.log_masses - np.log(found.widths)
            top = int(np.argmax(logs))
            near = slice(max(top - 2, 0), top + 3)
            others = logs[near][np.isfinite(logs[near])]
            width = found.widths[near].sum()
            is_on_an_end = any(edges[near][0] <= end <= edges[near][-1] + found.widths[near][-1] for end in ends)
            if not len(others) or np.ptp(others) < 0.05 or is_on_an_end or width < 1e-13 * abs(edges[top]):
                break
            zoomed = np.linspace(-1, 1, 1001) * width + found.middles[top]
            edges = joined(edges, zoomed, _around(found.middles[top], width / 20, 100 * width))
        values, weights = np.reshape(atoms, (-1, 2)).T
        if not atoms:
            return found
        # A component that is too narrow for floats may have been met by a piece's middle.
        is_met = np.any(np.abs(found.middles - values[:, None]) <= 1e-10 * np.abs(values[:, None]), axis=0)
        logs = np.append(np.where(is_met, -np.inf, found.log_masses), np.log(weights))
        return Pieces(np.append(found.starts, values), np.append(found.widths, 0 * values), logs)
