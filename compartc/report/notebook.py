"""Results as a notebook shows them."""

import base64
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from matplotlib.figure import Figure

from compartc.diagnostics import Diagnostic
from compartc.report.markup import Html
from compartc.report.plots import style
from compartc.report.terminal.tables import format_number

_MOST_ROWS = 12
_MOST_COLUMNS = 16


def display(
    title: str,
    columns: Mapping[str, Any] | None,
    warnings: Iterable[Diagnostic],
    draw: Callable[[Figure], object] | None = None,
) -> str:
    """Return the HTML of a result: its title, the plot that `draw` makes, its table and its warnings."""
    text = Html().text
    parts = [f"<p><b>{text(title)}</b></p>"]
    if draw:
        figure = Figure()
        draw(figure)
        data = base64.b64encode(style.picture(figure, "png", dpi=90)).decode()
        parts.append(f'<img alt="{text(title)}" src="data:image/png;base64,{data}">')
    if columns:
        parts.append(_table(columns))
    parts += [f"<p>{warning.code}: {text(warning.message)}</p>" for warning in warnings]
    return "".join(parts)


def _table(columns: Mapping[str, Any]) -> str:
    """Return the HTML of a table's first columns. A long table shows five rows from each end."""
    count = len(next(iter(columns.values())))
    shown = dict(list(columns.items())[:_MOST_COLUMNS])
    rows = range(count) if count <= _MOST_ROWS else [*range(5), None, *range(count - 5, count)]
    lines = [_row("th", shown)]
    lines += [_row("td", [_cell(column, k) for column in shown.values()]) for k in rows]
    table = f"<table>{''.join(lines)}</table>"
    if count > _MOST_ROWS or len(columns) > len(shown):
        table += f"<p>{count:,} rows of {len(columns):,} columns</p>"
    return table


def _row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{Html().text(cell)}</{tag}>" for cell in cells) + "</tr>"


def _cell(column: Any, row: int | None) -> str:
    if row is None:
        return "…"
    return str(column[row]) if column.dtype.kind in "UM" else format_number(column[row])
