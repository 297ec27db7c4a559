"""The one error and the one warning that tajax raises, and helpers that word them."""

import contextlib
import difflib
import numbers
import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Literal


def encodable(text: str) -> str:
    """Text that `print` can write. Our own words are ASCII, but a name or label of the user's may need escapes."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


class _Message(Exception):
    def __str__(self) -> str:
        return encodable(super().__str__())


class TajaxError(_Message, ValueError):
    """Bad input. The message names the cause and the mend."""


class AbsentValue(TajaxError):
    """The data lack a value that the analysis names. Other data of the same kind may have it."""


class TajaxWarning(_Message, UserWarning):
    """A result that is doubtful. The message says why and what to change."""


_collector: ContextVar[tuple[list[str], bool] | None] = ContextVar("tajax_warnings", default=None)
_filters = threading.RLock()


@contextlib.contextmanager
def collecting_warnings(quiet: bool = False) -> Iterator[list[str]]:
    """Keep this thread's warnings, so that a result can carry them. `quiet` keeps them from being raised."""
    outer = _collector.get()
    messages: list[str] = []
    token = _collector.set((messages, quiet or (outer is not None and outer[1])))
    try:
        yield messages
    finally:
        _collector.reset(token)
        if outer is not None and not quiet:
            outer[0].extend(messages)


@contextlib.contextmanager
def catching_warnings(action: Literal["ignore", "always"] = "ignore") -> Iterator[list[warnings.WarningMessage]]:
    """Python's filters belong to the whole process, so two threads that set them at once could leave them changed."""
    with _filters, warnings.catch_warnings(record=True, action=action) as caught:
        yield caught


def warn(message: str) -> None:
    """Raise a `TajaxWarning` that points at the caller's line, not at ours."""
    if (collector := _collector.get()) is not None:
        messages, quiet = collector
        if message in messages:
            return
        messages.append(message)
        if quiet:
            return
    package = os.path.dirname(__file__) + os.sep
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, TajaxWarning, stacklevel=level)


def listed(items: Sequence[object], most: int = 8) -> str:
    """Join items for a message, and cut a long list short."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(names: Iterable[object], most: int = 12) -> str:
    return listed([repr(name) for name in names], most)


def unknown(kind: str, name: object, known: Iterable[str]) -> TajaxError:
    """Build the error for a misspelt name, with the nearest known one."""
    known = list(known)
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    choices = f" The choices are {quoted(known)}." if known else ""
    return TajaxError(f"Unknown {kind} {name!r}.{hint}{choices}")


def absent(kind: str, name: object, known: Iterable[str]) -> AbsentValue:
    mend = "If it is right and no row happens to have it, declare it as one of the column's categories."
    return AbsentValue(f"{unknown(kind, name, known)} {mend}")


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise TajaxError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number_between(name: str, value: object, low: float, high: float) -> float:
    """Check that a setting lies strictly between two bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        limits = f"above {low:g}" if high == float("inf") else f"between {low:g} and {high:g}, exclusive"
        raise TajaxError(f"{name} must be a number {limits}, not {value!r}.")
    return float(value)


def one_line(error: BaseException | str) -> str:
    """The gist of another library's exception, for use inside one of our messages."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0] if lines else 'no message'}"
