"""Find the sheet of a workbook that holds the data, and its rows."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from tajax.errors import TajaxError, quoted, unknown
from tajax.io.sheets import SheetSource, filled, find_header

_ERROR_CELL = re.compile(rb"""<(?:\w+:)?c\s(?=[^>]*\bt=["']e["'])[^>]*\br=["']([A-Z]+)(\d+)""")


def open_workbook(path: Path, sheet: str | None, expected: Sequence[str]) -> SheetSource:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with path.open("rb") as stream:  # by its content, whatever its suffix
        book = CalamineWorkbook.from_filelike(stream)
    tabs = {tab.name: tab.visible for tab in book.sheets_metadata if tab.typ == SheetTypeEnum.WorkSheet}
    hidden = [name for name, state in tabs.items() if state != SheetVisibleEnum.Visible]
    if sheet is not None and sheet not in tabs:
        raise unknown("sheet", sheet, tabs)
    hint = f" To read a hidden sheet ({quoted(hidden)}), set sheet." if hidden and sheet is None else ""
    names = [name for name in tabs if name not in hidden] if sheet is None else [sheet]
    sheets = {name: rows for name in names if (rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False))}
    if not sheets:
        raise TajaxError(f"{path.name} has no rows.{hint}")
    found = {name: find_header(rows, expected)[1] for name, rows in sheets.items()}
    fitting = [name for name in sheets if found[name] == max(found.values())]
    if len(fitting) > 1:
        raise TajaxError(f"The data could be on any of the sheets {quoted(fitting)}. Set sheet to one of them.")
    rows = sheets[fitting[0]]
    # Calamine gives an error cell as an empty one, and so a row of them would pass for a gap.
    empty = {number for number, row in enumerate(rows) if not filled(row)}
    errors = _error_cells(path, fitting[0]) if empty else []
    for number, column in errors or ():
        if number in empty:
            rows[number][column] = "#N/A"
    source = SheetSource(path.name, lambda: enumerate(rows, start=1), expected, "sheet row")
    source.hint, source.gaps_may_be_values = hint, errors is None
    return source


def _error_cells(path: Path, sheet: str) -> list[tuple[int, int]] | None:
    """The row and column of each error cell, from 0; None for the formats that are not Office XML."""
    try:
        with zipfile.ZipFile(path) as archive:
            tabs = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            tab = next(tab for tab in tabs if tab.get("name") == sheet)
            link = next(value for key, value in tab.items() if key.endswith("}id"))
            target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
            content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except (zipfile.BadZipFile, KeyError, StopIteration):
        return None
    return [
        (int(number) - 1, sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1)
        for letters, number in _ERROR_CELL.findall(content)
    ]
