"""A posterior's summary as a table in HTML, for notebooks and the report."""

from html import escape

from tajax.results.display.text import heading, remarks, table_cells
from tajax.results.record import Record


def summary_html(summary: Record) -> str:
    header, *rows = table_cells(summary)
    lines = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in [("th", header), *(("td", row) for row in rows)]
    ]
    return (
        f'<p class="quiet">{escape(heading(summary))}</p><div '
        f'class="wide"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div><p '
        f'class="quiet">{"<br>".join(map(escape, remarks(summary)))}</p>'
        + "".join(f'<p class="warning"><b>Warning.</b> {escape(message)}</p>' for message in summary["warnings"])
    )
