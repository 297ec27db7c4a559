"""Decode a delimited text file and find its separator."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from tajax.errors import TajaxError
from tajax.io.sheets import TOP_ROWS, SheetSource, filled, find_header

_SEPARATORS = ",;\t| "
_DIGITS = re.compile(r'[\s"+-]*\d[\d.,]*[\s"]*')
_MARKS = (  # UTF-32 first: its little-endian mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, title: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text of a file, and whether its code page had to be assumed."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    start = raw[:1000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text, assumed = raw.decode(encoding or "utf-8"), False
    except LookupError:
        raise TajaxError(f'Unknown encoding {encoding!r}. Use a name such as "utf-8" or "cp1252".') from None
    except UnicodeError:
        if encoding is not None:
            raise TajaxError(f"{title} is not valid {encoding}. Set encoding to the right one.") from None
        text, assumed = _as_windows(raw), True
    if "\0" in text:
        raise TajaxError(f"{title} is not a text file of a kind that tajax reads. Save it as CSV.")
    return text.lstrip("\ufeff").rstrip("\x1a"), assumed


def _as_windows(raw: bytes) -> str:
    """Read as Windows-1252 the bytes that are not UTF-8: all of them, unless they are strays in a file that is."""
    text = raw.decode("utf-8", "surrogateescape")  # which turns a stray byte b into the character 0xDC00 + b
    if 2 * len(re.findall("[\udc80-\udcff]", text)) > len(re.findall(r"[^\x00-\x7f]", text)):
        text = raw.decode("ascii", "surrogateescape")
    # Every common code page agrees on digits, and Latin-1 fills Windows' five gaps, so labels stay distinct.
    return text.translate({0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)})


def _numbered_rows(text: str, separator: str, title: str) -> Iterator[tuple[int, list[str]]]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    lines, again = itertools.tee((line.strip() + "\n" for line in lines) if separator == " " else lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    previous = 0
    try:
        for row in reader:
            if reader.line_num == previous + 1:
                next(again)
            elif _has_stray_quote(list(itertools.islice(again, reader.line_num - previous)), separator, len(row)):
                raise csv.Error("a quote is not closed")
            yield previous + 1, row
            previous = reader.line_num
    except csv.Error as error:
        raise TajaxError(f"Cannot read {title} from line {previous + 1}: {error}. Check its quotes.") from None


def _has_stray_quote(lines: list[str], separator: str, width: int) -> bool:
    """Whether a row runs over several lines because a quote swallowed the next rows, not for a cell's line break."""
    unpadded = (re.sub(rf'" +(?=[{re.escape(separator)}\n]|$)', '"', line) for line in lines)
    try:
        list(csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    # Two stray quotes, such as ditto marks, close each other. Then each line is a whole row, with numbers in the
    # same place; and unlike prose it has blanks after its commas only if the first line has.
    rows = [line.split(separator) for line in lines if line.strip()]
    return (
        all(len(row) == width for row in rows)
        and (f"{separator} " in lines[0]) == (f"{separator} " in lines[-1])
        and any(all(_DIGITS.fullmatch(cell) for cell in ends) for ends in zip(rows[0], rows[-1], strict=True))
    )


def _fit_of(text: str, separator: str, expected: Sequence[str]) -> tuple[int, bool, bool, int]:
    """How well a separator explains the top of a file; larger is better."""
    rows, is_readable = [], False
    with contextlib.suppress(TajaxError):  # the rows before a stray quote still show the header
        for _, row in itertools.islice(_numbered_rows(text, separator, ""), TOP_ROWS):
            rows += [row] if filled(row) else []
        is_readable = True
    if not rows:
        return -1, False, False, 0
    header, found = find_header(rows, expected)
    regular = sum(len(row) == len(rows[header]) for row in rows[header:]) >= 0.9 * len(rows[header:])
    # Blanks also occur inside names and labels, so they separate only where nothing else will do.
    return found, regular and is_readable, separator != " ", len(rows[header])


def open_text(path: Path, encoding: str | None, separator: str | None, expected: Sequence[str]) -> SheetSource:
    text, assumed = decode(path.read_bytes(), path.name, encoding)
    chosen = separator or max(_SEPARATORS, key=lambda option: _fit_of(text[: 2**22], option, expected))
    # Files with semicolons come from places where 1.234 may well be over a thousand.
    usual_decimal = None if chosen == ";" else "."
    source = SheetSource(path.name, lambda: _numbered_rows(text, chosen, path.name), expected, "line", usual_decimal)
    if assumed:
        source.hint = " The file is not UTF-8 and was read as Windows-1252; if it is not that, set encoding."
    return source
