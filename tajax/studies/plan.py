"""A study's settings, checked, and cut into batches."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tajax.data.table import Known, Table
from tajax.draws.request import Request
from tajax.engine import random
from tajax.engine.batching import chosen_batch_size, datasets_in_a_call
from tajax.engine.machine import host_memory
from tajax.errors import TajaxError, number_between, one_line, unknown, whole_number
from tajax.io.loading import Selection
from tajax.methods.analysis import Reader
from tajax.proposals.choice import check_sampler
from tajax.studies.scenarios import BatchSimulator, Scenario

METHODS = ("tab", "bb", "bel", "gb")
_DRAWS_PER_BATCH = 2**21
_ROWS_SIMULATED_AT_ONCE = 2**15
_BATCHES = 8
_BYTES_OF_A_FIT = 2**10  # in the results
_FEWEST_IN_A_BATCH, _MOST_IN_A_BATCH = 25, 256


class Task(NamedTuple):
    """One batch of data sets."""

    scenario: int
    n: int
    method: str
    first: int
    stop: int

    @property
    def datasets(self) -> range:
        return range(self.first, self.stop)


@dataclasses.dataclass(frozen=True)
class Plan:
    scenarios: tuple[Scenario, ...]
    sizes: tuple[int, ...]
    draws: dict[str, int]  # in each chain, for each method
    datasets: int
    chains: int
    seed: int
    sampler: str
    level: float
    is_saved: bool = False  # if so, the rows record which data they came from

    @classmethod
    def of(
        cls,
        scenarios: Scenario | Sequence[Scenario],
        sizes: int | Sequence[int],
        methods: str | Sequence[str],
        datasets: int,
        draws: int | Mapping[str, int],
        chains: int,
        seed: int,
        sampler: str,
        level: float,
    ) -> "Plan":
        scenarios, sizes = _distinct("scenarios", scenarios), _distinct("sizes", sizes)
        methods = _distinct("methods", methods)
        if not all(isinstance(scenario, Scenario) for scenario in scenarios):
            raise TajaxError("Each scenario must be a tajax.Scenario.")
        _distinct("scenarios' names", [scenario.name for scenario in scenarios])
        for method in (*methods, *(draws if isinstance(draws, Mapping) else ())):
            if method not in METHODS:
                raise unknown("method", method, METHODS)
            if isinstance(draws, Mapping) and method not in draws:
                raise TajaxError(f"draws has no entry for the method {method!r}. Add one.")
        check_sampler(sampler)
        requests = {m: Request.of(draws[m] if isinstance(draws, Mapping) else draws, chains, seed) for m in methods}
        if min(request.total for request in requests.values()) < 100:
            raise TajaxError("A region needs at least 100 draws. Raise draws.")
        most = host_memory() // (_BYTES_OF_A_FIT * len(scenarios) * len(sizes) * len(methods))
        if whole_number("datasets", datasets, 2) > most:
            raise TajaxError(f"The results of {datasets:,} data sets would not fit in memory. Use at most {most:,}.")
        return cls(
            scenarios,
            tuple(whole_number("Each of the sizes", n, 1) for n in sizes),
            {method: request.draws for method, request in requests.items()},
            int(datasets),
            int(chains),
            int(seed),
            sampler,
            number_between("level", level, 0, 1),
        )

    def batch_size(self, method: str) -> int:
        """Whole calls of the kernels. There are enough batches to share out, each short enough to interrupt."""
        if chosen := chosen_batch_size():
            return chosen
        total = self.draws[method] * self.chains
        if method in ("bel", "gb"):  # whose kernels take a whole batch, so that even ones waste least
            most = min(max(_DRAWS_PER_BATCH // total, 1), _FEWEST_IN_A_BATCH)
            return -(-self.datasets // -(-self.datasets // most))
        call = datasets_in_a_call(total, self.datasets)
        wanted = min(_DRAWS_PER_BATCH // total, max(self.datasets // _BATCHES, _FEWEST_IN_A_BATCH), _MOST_IN_A_BATCH)
        return max(round(wanted / call), 1) * call

    def tasks(self, is_done: Callable[[tuple[str, int, str, int]], bool] = lambda _: False) -> list[Task]:
        """For the data sets that are not done, by scenario, size, method and number. A batch spans none that is."""
        tasks = []
        for (index, scenario), n, method in itertools.product(enumerate(self.scenarios), self.sizes, self.draws):
            size = self.batch_size(method)
            kinds = (
                (dataset // size, is_done((scenario.name, n, method, dataset))) for dataset in range(self.datasets)
            )
            first = 0
            for (_, is_finished), run in itertools.groupby(kinds):
                stop = first + len(list(run))
                tasks += [] if is_finished else [Task(index, n, method, first, stop)]
                first = stop
        return tasks

    def generator(self, scenario: Scenario, n: int, dataset: int | str) -> np.random.Generator:
        """Every method sees the same data set, and other scenarios or sizes do not change it."""
        return random.host_generator(self.seed, "data", scenario.name, n, dataset)

    def _simulated(self, scenario: Scenario, n: int, dataset: int | str) -> object:
        return self.simulated(scenario, n, self.generator(scenario, n, dataset))

    @staticmethod
    def simulated(scenario: Scenario, n: int, generator: np.random.Generator) -> object:
        try:
            return scenario.simulate(generator, n)
        except TajaxError:
            raise
        except Exception as error:  # the user's own code
            raise TajaxError(f"Simulating the data failed ({one_line(error)}).") from error

    def table(self, scenario: Scenario, n: int, dataset: int | str) -> Table:
        return reader_for(scenario)(self._simulated(scenario, n, dataset)).table

    def simulations(self, task: Task) -> Iterator[Callable[[], object]]:
        return self.simulations_of(self.scenarios[task.scenario], task.n, task.datasets)

    def simulations_of(self, scenario: Scenario, n: int, datasets: Sequence[int]) -> Iterator[Callable[[], object]]:
        """For each of these data sets, a function that gives its data or raises."""
        if not isinstance(scenario.simulate, BatchSimulator):
            yield from (functools.partial(self._simulated, scenario, n, dataset) for dataset in datasets)
            return
        step = max(_ROWS_SIMULATED_AT_ONCE // n, 1)
        for first in range(0, len(datasets), step):
            generators = [self.generator(scenario, n, dataset) for dataset in datasets[first : first + step]]
            made = scenario.simulate.datasets(generators, n)
            yield from (functools.partial(made.__getitem__, place) for place in range(len(made)))

    def read(self, scenario: Scenario, n: int, dataset: int | str) -> tuple[Scenario, Table]:
        """The scenario with each dot in its formulas written out, and a data set."""
        table, functional, _ = reader_for(scenario)(self._simulated(scenario, n, dataset))
        return dataclasses.replace(scenario, functional=functional), table

    def request(self, task: Task, dataset: int) -> Request:
        seed = random.stream(self.seed, "fit", self.scenarios[task.scenario].name, task.n, task.method, dataset)
        return Request(self.draws[task.method], self.chains, int(seed))


def reader_for(scenario: Scenario, known: Known | None = None) -> Reader:
    selection = Selection(
        scenario.missing, scenario.counts, scenario.design, scenario.where, is_quiet=True, known=known
    )
    return Reader(scenario.functional, selection)


def _distinct(name: str, given: object) -> tuple[Any, ...]:
    items = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not items or len(set(map(repr, items))) < len(items):
        raise TajaxError(f"The {name} must be a list with at least one entry, and none twice.")
    return items
