"""A posterior's summary as a table in HTML, for notebooks and the report."""

from html import escape

from tajax.results.display.text import heading, remarks, table_cells
from tajax.results.record import Record


def table_html(cells: list[list[str]]) -> str:
    lines = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in [("th", cells[0]), *(("td", row) for row in cells[1:])]
    ]
    return f'<div class="wide"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def warnings_html(messages: list[str]) -> str:
    return "".join(f'<p class="warning"><b>Warning.</b> {escape(message)}</p>' for message in messages)


def summary_html(summary: Record) -> str:
    return (
        f'<p class="quiet">{escape(heading(summary))}</p>{table_html(table_cells(summary))}<p '
        f'class="quiet">{"<br>".join(map(escape, remarks(summary)))}</p>' + warnings_html(summary["warnings"])
    )
