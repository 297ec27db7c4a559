"""One entry of a coverage table."""

import dataclasses
from collections.abc import Callable

import numpy as np

import tajax
from tajax.functionals.interface import Functional

# Far wider than any posterior here. For a variance or a risk ratio, vague means flat in its logarithm.
VAGUE, VAGUE_AND_POSITIVE = "Normal(0, 30)", "LogNormal(0, 5)"
Columns = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Cell:
    name: str
    law: str
    n: int
    simulate: Callable[[np.random.Generator, int], Columns]
    functional: Functional
    parameter: str  # which is judged, and has the prior
    truth: float
    prior: str = VAGUE
    design: tajax.Design | None = None
    least_squares: tuple[str, str | None] | None = None  # the response and the term, if θ is such a coefficient
    peer: Callable[[Columns], tuple[float, float]] | None = None  # the interval of `evalstats`

    @property
    def label(self) -> str:
        return f"{self.name}; {self.law}; {self.n}"
