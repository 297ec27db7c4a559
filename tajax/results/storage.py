"""A versioned file of named arrays and a JSON record: a zip archive that `numpy.load` opens too. No pickle."""

import contextlib
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from tajax.errors import TajaxError, one_line
from tajax.results.record import Record
from tajax.version import __version__

_RECORD = "record.json"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Write a file so that it is either whole or as it was before, whenever the process dies."""
    target = Path(path).expanduser()
    temporary = target.parent / f".{target.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    except OSError as error:
        raise TajaxError(f"Cannot write {str(target)!r}: {error.strerror}. Choose another place.") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


@contextlib.contextmanager
def replacing_together(out: Path, outdated: Collection[str] = ()) -> Iterator[Path]:
    """Yield an empty folder. Once all its files are written, they go to `out`, and the `outdated` ones leave.

    A failure leaves `out` as it was. Old and new files are never side by side, as the old ones leave first.
    """
    scratch = out / f".{uuid.uuid4().hex[:8]}.partial"
    new, old = scratch / "new", scratch / "old"
    moved = list[tuple[Path, Path]]()
    try:
        new.mkdir(parents=True)
        old.mkdir()
        yield new
        written = sorted(path.name for path in new.iterdir())
        moves = [(out / name, old / name) for name in {*written, *outdated} if (out / name).is_file()]
        for source, target in moves + [(new / name, out / name) for name in written]:
            source.replace(target)
            moved.append((source, target))
        moved.clear()
    except OSError as error:
        raise TajaxError(f"Cannot write in {str(out)!r}: {error.strerror}. Choose another place.") from None
    except TajaxError as error:  # which should name the file where the user expects it
        raise TajaxError(str(error).replace(repr(str(new))[1:-1], repr(str(out))[1:-1])) from None
    finally:
        with contextlib.suppress(OSError):  # which keeps any old file that cannot go back
            for source, target in reversed(moved):
                target.replace(source)
            shutil.rmtree(scratch)


def is_an_archive(path: Path) -> bool:
    """Whether `write_archive` made this file."""
    with contextlib.suppress(OSError, zipfile.BadZipFile, KeyError, ValueError), zipfile.ZipFile(path) as archive:
        return {"format", "written_by"} <= set(json.loads(archive.read(_RECORD)))
    return False


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())


def write_archive(
    path: str | os.PathLike[str], kind: str, version: int, record: Record, arrays: Mapping[str, np.ndarray]
) -> None:
    header = {"format": kind, "version": version, "written_by": __version__}
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        # A ZipInfo carries a fixed date, so equal results make equal files.
        archive.writestr(zipfile.ZipInfo(_RECORD), json.dumps(header | record, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: str | os.PathLike[str], kind: str, newest: int) -> tuple[Record, dict[str, np.ndarray]]:
    name = str(path)
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            record = json.loads(archive.read(_RECORD))
            if record["format"] != kind:
                raise TajaxError(f"{name!r} holds a {record['format']}, not a {kind}. Check the path.")
            if record["version"] > newest:
                raise TajaxError(
                    f"{name!r} has format version {record['version']}, and this tajax reads up to {newest}. Upgrade "
                    "tajax."
                )
            arrays = {}
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as stream:
                        arrays[member.removesuffix(".npy")] = np.lib.format.read_array(stream, allow_pickle=False)
                        stream.read()  # the checksum is tested at the end
    except TajaxError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise TajaxError(f"Cannot open {name!r}: {error.strerror}. Check the path.") from None
    except Exception as error:  # zipfile, json and NumPy each have several ways to refuse a damaged file
        raise TajaxError(f"{name!r} is damaged, or is not a {kind} ({one_line(error)}).") from None
    return record, arrays
