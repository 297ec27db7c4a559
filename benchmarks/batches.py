"""Many data sets at once: whole studies and `fit_each` beside their peers, and the pace against the batch's size."""

import dataclasses
import os
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from benchmarks import numpy_peers
from benchmarks.timing import Isolated

if TYPE_CHECKING:
    from tajax import Scenario

Job = Callable[[], object]
_DATASETS, _ROWS, _DRAWS, _GROUPS = 1000, 100, 10_000, 2000
_PEER_DATASETS, _PEER_GROUPS = 200, 100  # a slow side gets fewer, and its time is scaled


def trial(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    x, arm = generator.normal(size=n), generator.integers(2, size=n)
    return {"x": x, "arm": arm, "y": x + 0.5 * arm + generator.normal(size=n)}


def power_scenario() -> "Scenario":
    import tajax

    functional = tajax.functionals.LinearRegression("y ~ arm + x")
    prior = {"arm": "Normal(0, 1)"}
    return tajax.Scenario("trial", trial, {"arm": 0.5}, functional, prior, success=("arm > 0", 0.975))


def power_study(draws: int, datasets: int = _DATASETS) -> Job:
    import tajax

    warnings.simplefilter("ignore", tajax.TajaxWarning)
    return lambda: tajax.study(
        power_scenario(), _ROWS, "tab", datasets=datasets, draws=draws // 4, sampler="mh"
    ).metrics.success.item()


def numpy_power_study() -> Job:
    from threadpoolctl import threadpool_limits

    def succeeds(dataset: int) -> bool:
        data = trial(np.random.default_rng(dataset), _ROWS)
        x = np.array([np.ones(_ROWS), data["arm"], data["x"]])
        return bool(np.mean(numpy_peers.least_squares(x, data["y"], _DRAWS, dataset)[1] > 0) > 0.975)

    threadpool_limits(1)
    return lambda: np.mean([succeeds(dataset) for dataset in range(_PEER_DATASETS)])


def _groups() -> list[dict[str, np.ndarray]]:
    generator = np.random.default_rng(0)
    return [trial(generator, n) | {"site": np.full(n, j)} for j, n in enumerate(generator.integers(50, 501, _GROUPS))]


def each_group(draws: int, opens_each: bool) -> Job:
    import tajax

    warnings.simplefilter("ignore", tajax.TajaxWarning)
    groups, scenario = _groups(), power_scenario()
    data = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}

    def run() -> object:
        each = tajax.fit_each(data, scenario.functional, scenario.prior, by="site", draws=draws // 4)
        return [posterior.mean() for posterior in each.values()] if opens_each else each.summary()

    return run


def loop_of_fits(draws: int) -> Job:
    import tajax

    warnings.simplefilter("ignore", tajax.TajaxWarning)
    groups, scenario = _groups()[:_PEER_GROUPS], power_scenario()
    return lambda: [tajax.fit(own, scenario.functional, scenario.prior, draws=draws // 4).summary() for own in groups]


@dataclasses.dataclass(frozen=True)
class _Side:
    make: Callable[..., Job]
    arguments: tuple[object, ...]
    count: int  # of its data sets


_NUMPY = "blocked NumPy, 1 thread, 10,000 bootstrap draws", _Side(numpy_power_study, (), _PEER_DATASETS)
_LOOP = "a loop over fit", _Side(loop_of_fits, (4000,), _PEER_GROUPS)
_PAIRS = {
    "Power study, 10,000 draws": (_Side(power_study, (_DRAWS,), _DATASETS), *_NUMPY),
    "The same, 200 draws": (_Side(power_study, (200,), _DATASETS), *_NUMPY),
    "fit_each and its summary, 4,000 draws": (_Side(each_group, (4000, False), _GROUPS), *_LOOP),
    "The same, opening every Posterior": (_Side(each_group, (4000, True), _GROUPS), *_LOOP),
}


def run(rounds: int) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for work, (ours, peer, theirs) in _PAIRS.items():
        with Isolated(ours.make, *ours.arguments) as first, Isolated(theirs.make, *theirs.arguments) as second:
            cold, _ = first()[0], second()
            times = np.array([(first()[0] / ours.count, second()[0] / theirs.count) for _ in range(rounds)]).min(axis=0)
        each = dict(zip(("tajax, ms each", "other, ms each"), (1e3 * times).tolist(), strict=True))
        rows.append({"work": work, "against": peer, "first call, s": cold, **each, "ratio": float(times[1] / times[0])})
    return rows


def pace(batch: int, draws: int) -> Callable[[], tuple[float, float]]:
    """Data sets a second on all threads; and, on one, the share of the time in which no kernel runs."""
    import jax

    from tajax.engine import runtime
    from tajax.engine.kernel import Kernel

    os.environ |= {"TAJAX_BATCH_DATASETS": str(batch), "TAJAX_PROCESSES": "0"}
    datasets = max(4 * batch, 256)
    plain = Kernel.on_device
    in_kernels = list[float]()
    study = power_study(draws, datasets)

    def timed(kernel: Kernel, *arguments: object, **settings: object) -> object:
        started = time.perf_counter()
        results = jax.block_until_ready(plain(kernel, *arguments, **settings))
        in_kernels.append(time.perf_counter() - started)
        return results

    def seconds() -> float:
        started = time.perf_counter()
        study()
        return time.perf_counter() - started

    def measure() -> tuple[float, float]:
        rate = datasets / min(seconds() for _ in range(3))
        Kernel.on_device = timed
        with runtime.as_worker():
            whole = seconds()
        return rate, 1 - sum(in_kernels) / whole

    return measure
