"""The folder that a command writes, which holds one analysis at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from tajax.config.groups import TABLE_NAME
from tajax.errors import TajaxError
from tajax.results.posterior import FILE_NAME
from tajax.results.storage import is_an_archive, replacing_together

SUMMARY_NAME, REPORT_NAME = "summary.json", "report.html"


def _starts(path: Path, beginning: bytes, mark: bytes) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as stream:
        return (start := stream.read(2**12)).startswith(beginning) and mark in start
    return False


def _is_our_table(path: Path) -> bool:
    return _starts(path, b"group,parameter,mean,sd,", b",warning,failure")


def check_keeps_the_users_table(out: Path) -> None:
    """Data in groups may well be in a file of that name."""
    if (path := out / TABLE_NAME).exists() and not _is_our_table(path):
        raise TajaxError(f"{str(path)!r} is not a result of tajax, and would be overwritten. Choose another --out.")


@contextlib.contextmanager
def new_analysis(out: Path) -> Iterator[Path]:
    """Yield a place to write in. Its files then replace all that an earlier analysis left in `out`."""
    is_ours = {
        FILE_NAME: is_an_archive(out / FILE_NAME),
        TABLE_NAME: _is_our_table(out / TABLE_NAME),
        REPORT_NAME: _starts(out / REPORT_NAME, b"<!doctype html>", b"default-src 'none'; img-src data:"),
    }
    with replacing_together(out, [name for name, is_outdated in is_ours.items() if is_outdated]) as folder:
        yield folder
