"""Keep compiled kernels on disk between processes, one file for each.

A kernel is machine code, so only a file that nobody else can have written is read. Whatever goes wrong with the
folder or a file costs a compilation and nothing more.
"""

import contextlib
import hashlib
import os
import pickle
import re
import secrets
import time
import zlib
from pathlib import Path

import jax
from jax.stages import Compiled

from tajax.engine import internals
from tajax.errors import TajaxError

_DEFAULT_MEGABYTES = 256
_OWN_FILE_NAME = re.compile(r"[0-9a-f]{64}\.(kernel|\w+\.part)")  # nothing else in the folder is ever removed
_ABANDONED_AFTER = 600.0  # seconds, for a file whose writer was killed
_CHECKSUM = 32  # bytes


def folder() -> Path | None:
    """None if the user has turned the cache off."""
    if (chosen := os.environ.get("TAJAX_CACHE_DIR")) == "" or not _size_limit():
        return None
    with contextlib.suppress(RuntimeError):  # there is no home
        return Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "tajax").expanduser()
    return None


def _size_limit() -> int:
    chosen = os.environ.get("TAJAX_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not chosen.isdecimal():
        raise TajaxError(f"TAJAX_CACHE_MB must be a whole number of megabytes, not {chosen!r}.")
    return int(chosen) * 2**20


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.blake2b(key.encode() + content, digest_size=_CHECKSUM).digest()


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def load(place: Path, key: str, device: jax.Device, arguments: jax.tree_util.PyTreeDef) -> Compiled | None:
    path = place / f"{key}.kernel"
    try:
        with open(path, "rb") as file:
            stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
        if stored[:_CHECKSUM] != _checksum(key, stored[_CHECKSUM:]):
            return None
        executable, results = pickle.loads(zlib.decompress(stored[_CHECKSUM:]))  # noqa: S301 (the user's own file)
        compiled = internals.deserialise(executable, arguments, results, device)
    except Exception:  # the file system, pickle and XLA each have their own
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # so that it is the last to be removed
    return compiled


def store(place: Path, key: str, compiled: Compiled) -> None:
    with contextlib.suppress(Exception):  # as above
        content = zlib.compress(pickle.dumps(internals.serialise(compiled)), 1)
        place.mkdir(parents=True, exist_ok=True, mode=0o700)
        # The file is readable by its owner alone, and gets its name only when it is whole. `tempfile` will not do:
        # on Windows it takes a denied folder for a name that is in use, and tries billions of others.
        part = place / f"{key}.{secrets.token_hex(8)}.part"
        try:
            with open(part, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_checksum(key, content) + content)
            os.replace(part, place / f"{key}.kernel")
        finally:
            part.unlink(missing_ok=True)
        _trim(place)


def _trim(place: Path) -> None:
    """Remove the kernels that were used longest ago, down to the size limit."""
    files = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):  # another process may be trimming too
            if _OWN_FILE_NAME.fullmatch(path.name):
                files.append((path, path.stat()))
    room = _size_limit()
    for path, status in sorted(files, key=lambda file: -file[1].st_mtime):
        is_part = path.suffix == ".part"
        room -= 0 if is_part else status.st_size
        if time.time() - status.st_mtime > _ABANDONED_AFTER if is_part else room < 0:
            with contextlib.suppress(OSError):
                path.unlink()
