"""Results as a notebook shows them."""

import base64
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from matplotlib.figure import Figure

from compartc.diagnostics import Diagnostic
from compartc.report.markup import Html
from compartc.report.plots import style
from compartc.report.terminal.tables import figure as short

_MOST_ROWS, _MOST_COLUMNS = 12, 16


def display(
    title: str,
    columns: Mapping[str, Any] | None,
    warnings: Iterable[Diagnostic],
    draw: Callable[[Figure], object] | None = None,
) -> str:
    text = Html().text
    parts = [f"<p><b>{text(title)}</b></p>"]
    if draw:
        draw(figure := Figure())
        data = base64.b64encode(style.picture(figure, "png", dpi=90)).decode()
        parts.append(f'<img alt="{text(title)}" src="data:image/png;base64,{data}">')
    if columns:
        count, shown = len(next(iter(columns.values()))), dict(list(columns.items())[:_MOST_COLUMNS])
        rows = range(count) if count <= _MOST_ROWS else [*range(5), None, *range(count - 5, count)]
        cells = (
            ["…" if k is None else str(x[k]) if x.dtype.kind in "UM" else short(x[k]) for x in shown.values()]
            for k in rows
        )
        lines = (
            f"<tr>{''.join(f'<{tag}>{text(cell)}</{tag}>' for cell in row)}</tr>"
            for tag, row in (("th", shown), *(("td", x) for x in cells))
        )
        parts.append(
            f"<table>{''.join(lines)}</table>"
            + f"<p>{count:,} rows of {len(columns):,} columns</p>"
            * (count > _MOST_ROWS or len(columns) > len(shown))
        )
    return "".join([*parts, *(f"<p>{found.code}: {text(found.message)}</p>" for found in warnings)])
