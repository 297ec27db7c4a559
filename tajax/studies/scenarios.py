"""What a study simulates, and the scenarios of Meng and Stephens."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, ndtr

from tajax.data.design import Design
from tajax.errors import TajaxError, unknown
from tajax.functionals import AIPWMean, MeanVariance
from tajax.functionals.interface import Functional
from tajax.proposals.dirichlet.process import DirichletProcess
from tajax.proposals.mixture.process import DirichletProcessMixture
from tajax.results.decisions.conditions import Rule


class BatchSimulator:
    """A `simulate` that makes many data sets faster than it makes each alone."""

    def datasets(self, generators: Sequence[np.random.Generator], n: int) -> Sequence[object]:
        raise NotImplementedError

    def __call__(self, generator: np.random.Generator, n: int) -> object:
        return self.datasets([generator], n)[0]


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A way to make data, with the truth about them and the analysis to judge.

    Args:
        name: Its label in the results.
        simulate: A function of a NumPy generator and n that returns n rows, in any form that `fit` takes. It
            must take all of its randomness from that generator.
        truth: The true value of each parameter to be judged.
        functional: As for `fit`.
        prior: As for `fit`. The bootstrap ignores it.
        proposal: As for `fit`. With a base, q is estimated once. The default is scaled to each data set.
        learning_rate: As for `general_bayes`.
        design: As for `fit`. `simulate` makes its columns, and may take n to be the number of clusters.
        where: As for `fit`.
        success: A condition and a threshold, such as ("ate > 0", 0.975). A data set succeeds if the condition's
            posterior probability is above the threshold. The share that do is the power or the type I error.
        missing: As for `fit`.
        counts: As for `fit`.
    """

    name: str
    simulate: Callable[[np.random.Generator, int], object]
    truth: Mapping[str, float]
    functional: Functional
    prior: Mapping[str, object] | Callable[[], object] | None = None
    proposal: DirichletProcess | DirichletProcessMixture | None = None
    learning_rate: ArrayLike | None = None
    design: Design | None = None
    where: str | None = None
    success: tuple[str, float] | None = None
    missing: str = "error"
    counts: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or not callable(self.simulate):
            raise TajaxError("A scenario needs a name, then a function of (generator, n) that makes its data.")
        values = list(self.truth.values()) if isinstance(self.truth, Mapping) else []
        if not values or not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in values):
            raise TajaxError(f'The truth of scenario {self.name!r} must give numbers by name, such as {{"mean": 0.0}}.')
        if self.success is not None:
            Rule.of(self.success)

    @classmethod
    def builtin(cls, kind: str, **changes: Any) -> "Scenario":
        """One of the built-in scenarios, with any of its fields changed. None has a prior or a proposal."""
        if kind not in _BUILT_IN:
            raise unknown("built-in scenario", kind, _BUILT_IN)
        return dataclasses.replace(cls(kind, *_BUILT_IN[kind]), **changes)


def _skewed_mixture(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    return {"x": generator.normal(5, 2, n) - 6 * (generator.random(n) < 0.25)}


def _missing_at_random(
    generator: np.random.Generator, n: int, powers: tuple[float, ...], link: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    x = generator.normal(10, 10, n)
    y = np.polynomial.polynomial.polyval(x, powers) + generator.normal(0, 2, n)
    return {"x": x, "y": np.where(generator.random(n) < link((x - 10) / 10), y, np.nan)}


# E[y | x] in powers of x; each averages 6. The paper prints the second, but its table follows the third.
_LINE, _PRINTED, _SQUARE = (1, 0.5), (2.4, 0.24, 0.006), (0, 0, 0.03)
_MECHANISMS = {
    "missing_1": (_LINE, expit),
    "missing_2_as_printed": (_PRINTED, expit),
    "missing_2_square": (_SQUARE, expit),
    "missing_3": (_LINE, ndtr),
    "missing_4_as_printed": (_PRINTED, ndtr),
    "missing_4_square": (_SQUARE, ndtr),
}
_BUILT_IN: dict[str, Any] = {
    "skewed_mixture": (_skewed_mixture, {"mean": 3.5, "variance": 10.75}, MeanVariance("x"))
} | {
    name: (functools.partial(_missing_at_random, powers=powers, link=link), {"mean": 6.0}, AIPWMean("y ~ x", "~ x"))
    for name, (powers, link) in _MECHANISMS.items()
}
