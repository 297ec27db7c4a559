"""How many draws the user wants, and whether they fit."""

import dataclasses

from tajax.engine.machine import host_memory
from tajax.errors import TajaxError, whole_number

_COPIES_OF_THE_DRAWS = 8  # the pool, its weights, the result and the temporaries of a summary
LEAST_GROUP_SEED = 2**32


@dataclasses.dataclass(frozen=True)
class Request:
    draws: int
    chains: int
    seed: int

    @classmethod
    def of(cls, draws: object, chains: object, seed: object) -> "Request":
        # Split R-hat needs four draws.
        return cls(whole_number("draws", draws, 4), whole_number("chains", chains, 1), whole_number("seed", seed, 0))

    @property
    def total(self) -> int:
        return self.draws * self.chains

    @property
    def draws_as_a_batch(self) -> bool:
        """A batch has a generator of its own for pseudo-values. A group's seed selects it, so `fit` can repeat them."""
        return self.seed >= LEAST_GROUP_SEED

    def most_draws(self, parameters: int) -> int:
        """The most draws, over all chains, that this machine can hold."""
        return host_memory() // (8 * _COPIES_OF_THE_DRAWS * (parameters + 1))

    def check_memory(self, parameters: int) -> None:
        if self.total > (most := self.most_draws(parameters)):
            raise TajaxError(
                f"{self.chains:,} chain(s) of {self.draws:,} draws need about "
                f"{self.total / most * host_memory() / 2**30:,.0f} GiB of memory, and this machine has "
                f"{host_memory() / 2**30:.0f}. At most draws={most // self.chains:,} would fit."
            )
