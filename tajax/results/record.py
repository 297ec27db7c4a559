"""What decisions and displays read of a `Posterior`. It calls them, so they cannot import it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:  # they import JAX, which the command line needs only once it fits
    from tajax.results.reweighting_cache import ReweightingCache
    from tajax.results.weighted_draws import Tails

Record = dict[str, Any]  # plain data, as in a JSON object


class Result(Protocol):
    @property
    def draws(self) -> dict[str, np.ndarray]: ...

    @property
    def settings(self) -> Record: ...

    @property
    def diagnostics(self) -> Record: ...

    @property
    def _cache(self) -> ReweightingCache | None: ...

    @property
    def _tails(self) -> Tails: ...

    @property
    def _likelihoods(self) -> dict[str, object]: ...

    def ess(self) -> dict[str, float]: ...

    def interval(self, level: float = ..., kind: str = ...) -> dict[str, tuple[float, float]]: ...

    def to_dict(self, level: float = ..., kind: str = ...) -> Record: ...
