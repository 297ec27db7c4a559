"""The hardware and the versions that a result belongs to."""

import importlib.metadata
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any


def describer() -> Callable[[], dict[str, Any]]:
    from tajax.engine import machine, runtime

    device, processor = runtime.devices()[0], platform.processor()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        processor = next(
            (line.partition(":")[2].strip() for line in cpuinfo.read_text().splitlines() if "model name" in line),
            processor,
        )
    name = (
        f"{machine.cores()} cores of {processor}"
        if runtime.on_cpu()
        else f"{len(runtime.devices())} × {device.device_kind}"
    )
    versions = {package: importlib.metadata.version(package) for package in ("tajax", "jax", "numpy")}
    return lambda: {"name": name, "platform": device.platform, "python": platform.python_version(), **versions}
