"""The memory and the cores that this process may use: the machine's, within the limits of its container or job.

Linux keeps such limits in control groups. They nest, and the tightest one on the way up to the root binds.
"""

import functools
import math
import os
import platform
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _numbers(*paths: Path) -> list[int]:
    """Those in some files, without the "max" and the -1 that stand for no limit."""
    return [int(word) for path in paths for line in _lines(path) for word in line.split() if word.isdecimal()]


def _mounts(root: Path, controller: str) -> Iterator[tuple[str, str, str]]:
    """The name of each hierarchy ("" in version 2), the group at the top of its mount, and where that is."""
    if not (lines := _lines(root / "proc/self/mountinfo")):
        yield from (("", "/", "sys/fs/cgroup"), (controller, "/", f"sys/fs/cgroup/{controller}"))
    for line in lines:
        match line.split():
            case [_, _, _, top, place, *_, "-", "cgroup2", _, _]:
                yield "", top, place
            case [_, _, _, top, place, *_, "-", "cgroup", _, options] if controller in options.split(","):
                yield controller, top, place


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it that it can see."""
    entries = (line.partition(":")[2].partition(":") for line in _lines(root / "proc/self/cgroup"))
    own = {name: PurePosixPath(group) for names, _, group in entries for name in names.split(",")}
    for name, top, place in _mounts(root, controller):
        inner = own[name].relative_to(top) if name in own and own[name].is_relative_to(top) else PurePosixPath()
        yield from (root / place.lstrip("/") / group for group in (inner, *inner.parents))


@functools.cache
def _memory_limits(root: Path) -> list[int]:
    names = ("memory.max", "memory.limit_in_bytes")
    return _numbers(*(group / name for group in _groups(root, "memory") for name in names))


@functools.cache
def _core_limits(root: Path) -> list[int]:
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = (_numbers(*(group / name for name in names)) for group in _groups(root, "cpu"))
    return [math.ceil(pair[0] / pair[1]) for pair in quotas if len(pair) == 2 and all(pair)]


def host_memory() -> int:
    """In bytes."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say
        total = 64 * 2**30
    return min([total, *_memory_limits(_ROOT)])


def cores() -> int:
    """A quota of CPU time counts as whole cores, rounded up."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_core_limits(_ROOT)])


@functools.cache
def processor() -> str:
    """The CPU's model and the instructions that it has."""
    fields = ("vendor_id", "cpu family", "model", "model name", "flags", "Features", "CPU part", "cpu", "isa")
    if lines := {line for line in _lines(_ROOT / "proc/cpuinfo") if line.partition(":")[0].strip() in fields}:
        return "\n".join(sorted(lines))
    if sys.platform == "darwin":
        return subprocess.run(["/usr/sbin/sysctl", "machdep.cpu"], capture_output=True, text=True).stdout
    return f"{platform.processor()} of {platform.node()}"


def end_with(parent: int) -> None:
    """In a helping process: end when its parent has, however that happened."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def before_exit(stop: Callable[[], object]) -> None:
    """A child of `multiprocessing` waits for its own children before any `atexit` runs, but runs these first."""
    import multiprocessing.util

    multiprocessing.util.Finalize(None, stop, exitpriority=100)
