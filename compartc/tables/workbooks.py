"""Rows from the sheets of an xlsx workbook."""

import io
from pathlib import Path
from typing import Any

from compartc.diagnostics import error, required
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.tables.sheets import Sheet, sheet_of


def from_workbook(data: bytes, path: Path) -> list[Sheet]:
    """Return the visible sheets of a workbook."""
    openpyxl = required("openpyxl", "data")
    try:
        with ignoring_warnings():
            results = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            book = openpyxl.load_workbook(io.BytesIO(data))
            pages = {
                x.title: _values(results[x.title], x) for x in book.worksheets if x.sheet_state == "visible"
            }
    except Exception:
        raise error(
            "E503", f"`{path}` is not a workbook that can be read", "save it again, as .xlsx or .csv"
        ) from None
    sheets = []
    for title, rows in pages.items():
        name = f"{path} ({title})" if len(pages) > 1 else str(path)
        sheets.append(sheet_of(name, title, rows)._replace(epoch=book.epoch))
    return sheets


def _values(results: Any, page: Any) -> list[list[Any]]:
    """Return the rows of one sheet, with the label of merged cells repeated down its rows.

    `results` is the sheet with the stored results of its formulas, and `page` the same with the formulas. A
    formula that has never been worked out is shown as it is, and so is no number.
    """
    results.reset_dimensions()  # some programs store wrong ones
    rows = [
        [
            page.cell(line, k).value if cell.value is None and cell.data_type == "n" else cell.value
            for k, cell in enumerate(cells, 1)
        ]
        for line, cells in enumerate(results.iter_rows(), 1)
    ]
    for left, top, _, bottom in (merged.bounds for merged in page.merged_cells.ranges):
        value = rows[top - 1][left - 1] if top <= len(rows) and left <= len(rows[top - 1]) else None
        # A label holds for each of its rows. A count would be counted again.
        if left == 1 or not isinstance(value, int | float):
            for cells in rows[top:bottom]:
                cells.extend([None] * (left - len(cells)))
                cells[left - 1] = value
    return rows
