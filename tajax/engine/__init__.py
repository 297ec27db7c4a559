"""Random streams, Newton, small solves and blocking over devices. Nothing here knows statistics."""

from tajax.engine import source  # noqa: F401 (it must see the files before any kernel's code is read from them)
