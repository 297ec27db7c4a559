"""Name the source of tajax that this process runs.

Modules are read as they are needed. After a pull or an upgrade a process may so run the old code, the new, or some of
each. The files name its code only while none has been touched since the first was read.
"""

import functools
import hashlib
import os
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def _stamps() -> dict[str, tuple[int, int, int]]:
    """Empty if the files cannot be seen, as in a zip archive."""
    stamps = {}
    try:
        for folder, inner, names in os.walk(_PACKAGE):
            inner[:] = set(inner) - {"__pycache__"}
            for name in names:
                if name.endswith((".py", ".pyc")):
                    path = os.path.join(folder, name)
                    status = os.stat(path)
                    stamps[path] = status.st_mtime_ns, status.st_ctime_ns, status.st_size
    except OSError:
        return {}
    return stamps


_AT_IMPORT = _stamps()


def is_unchanged() -> bool:
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT


@functools.cache
def _content() -> str | None:
    digest = hashlib.blake2b()
    try:
        for path in map(Path, sorted(_AT_IMPORT)):
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest()


def digest() -> str | None:
    """None if the files may not hold the code that runs."""
    content = _content()
    return content if is_unchanged() else None
