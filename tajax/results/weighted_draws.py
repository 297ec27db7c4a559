"""Draws of the proposal's posterior, plain or tilted, with what turns them into the effective likelihood."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from tajax.density.curve import Axis

_CELL = 0.5  # on the axis
_PREFIX = "tails_"


@dataclasses.dataclass(frozen=True)
class WeightedDraws:
    theta: np.ndarray  # (parameters, draws)
    log_weights: np.ndarray  # the weights in any region add up to its probability under the proposal's posterior
    log_q: np.ndarray  # +∞ where m is 0 whatever the prior
    in_tail: np.ndarray  # of q

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return {prefix + name: array for name, array in vars(self).items()}

    @classmethod
    def within(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> "WeightedDraws | None":
        if prefix + "theta" not in arrays:
            return None
        return cls(*(arrays[prefix + field.name] for field in dataclasses.fields(cls)))


def cells_of(places: np.ndarray, width: float) -> np.ndarray:
    """Numbers from 0 for cells of this width on an axis. The first and the last hold whatever lies far out."""
    most = 120 / width
    return (np.fmax(np.fmin(places * (1 / width), most), -most) + most).astype(np.intp)


def merged(sets: Sequence[WeightedDraws], index: int, axis: Axis) -> WeightedDraws:
    """All draws, in order. Along one parameter, each set counts by the number of effective draws that it has there."""
    if len(sets) == 1:
        return sets[0]
    cells = [cells_of(axis(each.theta[index]), _CELL) for each in sets]
    effective = []
    for each, own in zip(sets, cells, strict=True):
        weights = np.exp(np.maximum(each.log_weights, -330))
        sums, squares = (np.bincount(own, x, int(240 / _CELL) + 1) for x in (weights, weights * weights))
        effective.append(sums * sums / np.maximum(squares, 1e-300) + 1e-9)
    logs = np.log(effective / np.sum(effective, axis=0))
    return WeightedDraws(
        np.concatenate([each.theta for each in sets], axis=1),
        np.concatenate([each.log_weights + log[own] for each, log, own in zip(sets, logs, cells, strict=True)]),
        np.concatenate([each.log_q for each in sets]),
        np.concatenate([each.in_tail for each in sets]),
    )


@dataclasses.dataclass(frozen=True)
class Tails:
    """Draws far out along a parameter, by its index. They are made when first asked for, while the fit is at hand."""

    draw: Callable[[int], WeightedDraws | None] | None = None
    are_cheap: bool = False  # about as much work as the fit was, or less
    found: dict[int, WeightedDraws | None] = dataclasses.field(default_factory=dict)

    def along(self, index: int) -> WeightedDraws | None:
        if index not in self.found and self.draw is not None:
            self.found[index] = self.draw(index)
        return self.found.get(index)

    def arrays(self) -> dict[str, np.ndarray]:
        sets = ((index, self.found[index]) for index in sorted(self.found))
        return {key: x for j, each in sets if each for key, x in each.arrays(f"{_PREFIX}{j}_").items()}

    @classmethod
    def taken_from(cls, arrays: dict[str, np.ndarray]) -> "Tails":
        own = {key: arrays.pop(key) for key in list(arrays) if key.startswith(_PREFIX)}
        indices = {int(key.split("_")[1]) for key in own}
        return cls(found={index: WeightedDraws.within(own, f"{_PREFIX}{index}_") for index in indices})
