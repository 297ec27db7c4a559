"""A fit with a prior, from start to answer, beside its peers and beside the first release."""

import compileall
import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import jobs
from benchmarks.timing import Isolated

ROOT = Path(__file__).parent.parent
RELEASE = "c1ba0b7"
Row = dict[str, object]
_LOGISTIC = "from benchmarks import jobs; data = jobs.births({}); jobs.logistic_{}(data, jobs.covariates(data))"
_COVERAGE = "--only mean 'linear slope' ATE --laws 't(7)' --sizes 50"


@contextlib.contextmanager
def _release() -> Iterator[str]:
    """A folder with the package as it was, to put first on the path."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "tajax", "benchmarks"], cwd=ROOT, check=True, capture_output=True
    ).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield folder


def _process(code: str, cache: str | None = None, first_on_path: str = str(ROOT)) -> float:
    """The time of a whole Python process. It has an empty cache unless it is given one, and a folder `out`."""
    with tempfile.TemporaryDirectory() as out:
        environment = os.environ | {"TAJAX_CACHE_DIR": cache or f"{out}/cache", "PYTHONPATH": first_on_path}
        code = f"import sys; sys.path.append({str(ROOT)!r}); out = {out!r}; {code}"
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], env=environment, cwd=out, check=True, capture_output=True)
        return time.perf_counter() - started


def _row(work: str, against: str, target: float, rounds: int, *sides: Callable[[int], float]) -> Row:
    """The sides take turns, and each keeps its best time."""
    ours, theirs = np.min([[side(seed) for side in sides] for seed in range(1, rounds + 1)], axis=0).tolist()
    return {
        "work": work,
        "against": against,
        "tajax, s": ours,
        "other, s": theirs,
        "ratio": theirs / ours,
        "target": target,
    }


def _under(path: str, make: Callable[..., jobs.Side], *arguments: int) -> jobs.Side:
    sys.path.insert(0, path)
    return make(*arguments)


def _warm(work: str, against: str, target: float, rounds: int, ours: tuple, theirs: tuple) -> Row:
    with Isolated(*ours) as first, Isolated(*theirs) as second:
        cold = first(0)[0], second(0)[0]
        row = _row(work, against, target, rounds, lambda seed: first(seed)[0], lambda seed: second(seed)[0])
        return row | {"first calls, s": "{:.3g} and {:.3g}".format(*cold), "peak, MB": first.peak_megabytes()}


def cold(rounds: int) -> Iterator[Row]:
    ours, nuts = (_LOGISTIC.format("", side) for side in ("fit", "nuts"))
    sides = (lambda _, code=code: _process(code) for code in (ours, nuts))
    yield _row("Logistic, whole process, empty cache", "NUTS, whole process", 1.5, rounds, *sides)
    with tempfile.TemporaryDirectory() as cache:
        _process(_LOGISTIC.format("170, 1, '_other'", "fit"), cache)
        sides = lambda _: _process(ours, cache), lambda _: _process("import jax, numpyro, pandas")
        yield _row("The same, cache filled by other data", "importing jax, numpyro, pandas", 0.5, rounds, *sides)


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
            yield _row(f"In one process, {change}", "a NUTS refit", 5, 1, *sides)


def _warm_logistic(is_ours: bool) -> jobs.Side:
    terms = jobs.covariates(data := jobs.births())
    return (
        (lambda seed: jobs.logistic_fit(data, terms, seed=seed))
        if is_ours
        else jobs.edi_logistic(data, terms, jobs.DRAWS)
    )


def warm(rounds: int) -> Iterator[Row]:
    sides = (_warm_logistic, True), (_warm_logistic, False)
    yield _warm("Logistic, warm", "a loop over edi-kernels, no prior", 5, rounds, *sides)


def wide(rounds: int) -> Iterator[Row]:
    sides = (jobs.linear_fit, 2000, 100, 1, 4000), (jobs.numpy_linear, 2000, 100, 4000)
    yield _warm("Linear, 2,000 rows, 100 terms, warm", "blocked NumPy, no prior", 1, rounds, *sides)


def joint(rounds: int) -> Iterator[Row]:
    with _release() as old:
        job = jobs.linear_fit, 534, 11, 11, jobs.DRAWS
        yield _warm("Linear, a prior on all 11 terms, warm", RELEASE, 4, min(rounds, 2), job, (_under, old, *job))


def factor(rounds: int) -> Iterator[Row]:
    with _release() as old:
        sides = (jobs.factor_bootstrap,), (_under, old, jobs.factor_bootstrap)
        yield _warm("A factor of 300 levels, bootstrap, warm", RELEASE, 10, 1, *sides)


def coverage(rounds: int) -> Iterator[Row]:
    code = f"import shlex; from benchmarks.coverage import main; sys.argv += shlex.split({_COVERAGE!r}); main()"
    with _release() as old:
        sides = lambda _: _process(code), lambda _: _process(code, None, old)
        yield _row("Part of the coverage study", RELEASE, 4, 1, *sides)


def nhefs(rounds: int) -> Iterator[Row]:
    code = f"from tajax.cli import main; main(['run', {str(ROOT / 'configs/nhefs.toml')!r}, '--out', out])"
    with _release() as old, tempfile.TemporaryDirectory() as new_cache, tempfile.TemporaryDirectory() as old_cache:
        sides = lambda _: _process(code, new_cache), lambda _: _process(code, old_cache, old)
        yield _row("The NHEFS command, empty cache", RELEASE, 2, 1, *sides)
        yield _row("The NHEFS command, filled cache", RELEASE, 2.5, rounds, *sides)


JOBS = {job.__name__: job for job in (cold, refits, warm, wide, joint, factor, coverage, nhefs)}


def run(only: list[str] | None, rounds: int) -> list[Row]:
    compileall.compile_dir(ROOT / "tajax", quiet=1)  # as an install does
    return [row for name, job in JOBS.items() if not only or name in only for row in job(min(rounds, 3))]
