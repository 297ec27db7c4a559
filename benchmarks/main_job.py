"""A fit with a prior, from start to answer, beside its peers."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import jobs
from benchmarks.timing import Isolated

ROOT = Path(__file__).parent.parent
Row = dict[str, object]
_LOGISTIC = "from benchmarks import jobs; data = jobs.births({}); jobs.logistic_{}(data, jobs.covariates(data))"
_IMPORTS = "import jax, numpyro, pandas"


def _process(code: str, cache: str | None = None) -> float:
    """The time of a whole Python process. It has an empty cache unless it is given one, and a folder `out`."""
    with tempfile.TemporaryDirectory() as out:
        environment = os.environ | {"TAJAX_CACHE_DIR": cache or f"{out}/cache", "PYTHONPATH": str(ROOT)}
        code = f"out = {out!r}; {code}"
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], env=environment, cwd=out, check=True, capture_output=True)
        return time.perf_counter() - started


def _row(work: str, against: str, rounds: int, *sides: Callable[[int], float]) -> Row:
    """The sides take turns, and each keeps its best time."""
    ours, theirs = np.min([[side(seed) for side in sides] for seed in range(1, rounds + 1)], axis=0).tolist()
    return {"work": work, "against": against, "tajax, s": ours, "other, s": theirs, "ratio": theirs / ours}


def _warm(work: str, against: str, rounds: int, ours: tuple, theirs: tuple) -> Row:
    with Isolated(*ours) as first, Isolated(*theirs) as second:
        cold = first(0)[0], second(0)[0]
        row = _row(work, against, rounds, lambda seed: first(seed)[0], lambda seed: second(seed)[0])
        return row | {"first calls, s": "{:.3g} and {:.3g}".format(*cold), "peak, MB": first.peak_megabytes()}


def cold(rounds: int) -> Iterator[Row]:
    ours, nuts = (_LOGISTIC.format("", side) for side in ("fit", "nuts"))
    sides = (lambda _, code=code: _process(code) for code in (ours, nuts))
    yield _row("Logistic, whole process, empty cache", "NUTS, whole process", rounds, *sides)
    with tempfile.TemporaryDirectory() as cache:
        _process(_LOGISTIC.format("170, 1, '_other'", "fit"), cache)
        sides = lambda _: _process(ours, cache), lambda _: _process(_IMPORTS)
        yield _row("The same, cache filled by other data", "importing jax, numpyro, pandas", rounds, *sides)


def _refitter(side: str) -> Callable[[str], np.ndarray]:
    fit, data = getattr(jobs, f"logistic_{side}"), jobs.births()
    fit(data, terms := jobs.covariates(data))
    changes = {
        "a row dropped": ({name: values[1:] for name, values in data.items()}, terms),
        "a term swapped": (data, [*terms[:-1], "spare"]),
        "a term dropped": (data, terms[:-1]),
        "another family of prior": (data, terms, "Cauchy"),
    }
    return lambda change: fit(*changes[change])


def refits(rounds: int) -> Iterator[Row]:
    """Once each, since only the first time is a change."""
    with Isolated(_refitter, "fit") as ours, Isolated(_refitter, "nuts") as nuts:
        for change in ("a row dropped", "a term swapped", "a term dropped", "another family of prior"):
            sides = (lambda _, side=side, change=change: side(change)[0] for side in (ours, nuts))
            yield _row(f"In one process, {change}", "a NUTS refit", 1, *sides)


def _warm_logistic(is_ours: bool) -> jobs.Side:
    terms = jobs.covariates(data := jobs.births())
    return (
        (lambda seed: jobs.logistic_fit(data, terms, seed=seed))
        if is_ours
        else jobs.edi_logistic(data, terms, jobs.DRAWS)
    )


def warm(rounds: int) -> Iterator[Row]:
    sides = (_warm_logistic, True), (_warm_logistic, False)
    yield _warm("Logistic, warm", "a loop over edi-kernels, no prior", rounds, *sides)


def wide(rounds: int) -> Iterator[Row]:
    sides = (jobs.linear_fit, 2000, 100, 1, 4000), (jobs.numpy_linear, 2000, 100, 4000)
    yield _warm("Linear, 2,000 rows, 100 terms, warm", "blocked NumPy, no prior", rounds, *sides)


def joint(rounds: int) -> Iterator[Row]:
    sides = (jobs.linear_fit, 2000, 100, 100, 4000), (jobs.numpy_linear, 2000, 100, 4000)
    yield _warm("The same, with a joint prior on all 100", "blocked NumPy, no prior", rounds, *sides)


def prior(rounds: int) -> Iterator[Row]:
    """What the prior costs. Both sides are quick, so they share a process and take many turns."""
    for kind in jobs.KINDS:
        with Isolated(jobs.with_or_without_a_prior, kind) as run:
            run(True, 0), run(False, 0)
            sides = (lambda seed, has_prior=has_prior, run=run: run(has_prior, seed)[0] for has_prior in (True, False))
            yield _row(f"{kind}, 400 rows, warm", "tajax's bootstrap, no prior", 10 * rounds, *sides)


def nhefs(rounds: int) -> Iterator[Row]:
    code = f"from tajax.cli import main; main(['run', {str(ROOT / 'configs/nhefs.toml')!r}, '--out', out])"
    with tempfile.TemporaryDirectory() as cache:
        sides = lambda _: _process(code, cache), lambda _: _process(_IMPORTS)
        yield _row("The NHEFS command, empty cache", "importing jax, numpyro, pandas", 1, *sides)
        yield _row("The NHEFS command, filled cache", "importing jax, numpyro, pandas", rounds, *sides)


def python(rounds: int) -> Iterator[Row]:
    for cores, work in ((False, "on one core"), (True, "on all cores")):
        sides = (jobs.python_fit, cores), (jobs.python_loop,)
        yield _warm(f"PythonEstimator of scikit-learn's κ, {work}", "a loop of as many calls", rounds, *sides)


JOBS = {job.__name__: job for job in (cold, refits, warm, prior, wide, joint, nhefs, python)}


def run(only: list[str] | None, rounds: int) -> list[Row]:
    compileall.compile_dir(ROOT / "tajax", quiet=1)  # as an install does
    return [row for name, job in JOBS.items() if not only or name in only for row in job(min(rounds, 3))]
