"""Finds the header and the body of a table among titles, comments and notes."""

import collections
import re
from collections.abc import Callable

from compartc.tables.numbers import is_number
from compartc.tables.sheets import Row, Sheet

_MOST_ABOVE = 50
_CITATION = re.compile(r"(?:data )?(?:sources?|notes?|sumber|quelle) ?:", re.IGNORECASE)
_NOTE = re.compile(r"[*©]|(?:sources?|notes?|sumber)\b", re.IGNORECASE)


def header_and_body(sheet: Sheet, is_wanted: Callable[[str], bool], least: int) -> tuple[Row, list[Row]]:
    """`is_wanted` tells the titles that the caller will look for."""
    rows = [
        Row(line, [cells[0].removeprefix("#").lstrip(), *cells[1:]])
        if _is_comment(cells)
        else Row(line, cells)
        for line, cells in sheet.rows[:_MOST_ABOVE]
    ]
    found = [len(set(filter(is_wanted, row.cells))) for row in rows]
    first = found.index(max(found)) if max(found) >= least else _first_full(sheet.rows)
    header, rest = rows[first], sheet.rows[first + 1 :]
    body = [
        row
        for row in rest
        if not _is_comment(row.cells) and (row.cells != header.cells or is_number(row.cells[-1]))
    ]
    body = body[: _end_of_body(header, body)]
    if _lacks_corner(sheet, header, body):
        header = Row(header.line, ["", *header.cells])
    return header, body


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's errors, such as #N/A, and numbers such as #12 are cells."""
    return cells[0].startswith("#") and not re.match(r"#(?:[A-Z/0]+[!?]|N/A|\d)", cells[0])


def _first_full(rows: list[Row]) -> int:
    """The first row that is not a title, which would leave most cells empty."""
    width = collections.Counter(map(_filled, rows[-_MOST_ABOVE:][::-1])).most_common(1)[0][0]
    for k, row in enumerate(rows[:_MOST_ABOVE]):
        following = rows[k + 1].cells if k + 1 < len(rows) else None
        is_before_text = following is not None and not any(map(is_number, following))
        is_short = _filled(row) < width - 1 or (
            _filled(row) < width and bool(row.cells[0]) and is_before_text
        )
        is_lone = width == 1 and is_before_text and not is_number(row.cells[0])
        if not (
            _is_comment(row.cells)
            or is_lone
            or (is_short and not all(map(is_number, filter(None, row.cells))))
        ):
            return k
    return 0


def _end_of_body(header: Row, body: list[Row]) -> int:
    """Notes under the table are lone texts, set off by an empty line or by how they begin."""
    cited = (
        k for k, row in enumerate(body[-5:], max(len(body) - 5, 0)) if k and _CITATION.match(row.cells[0])
    )
    end = start = next(cited, len(body))
    while (
        start > 1
        and _filled(body[start - 1]) == 1 < _filled(header)
        and re.search(r"[^\W\d]{3}", body[start - 1].cells[0])
    ):
        start -= 1
        is_set_off = body[start].line > body[start - 1].line + 1 and " " in body[start].cells[0]
        end = start if is_set_off or _NOTE.match(body[start].cells[0]) else end
    return end


def _lacks_corner(sheet: Sheet, header: Row, body: list[Row]) -> bool:
    """R leaves out the title of its row names. A decimal comma in each row looks alike, but has no quotes."""
    is_longer = bool(body) and all(len(row.cells) == len(header.cells) + 1 for row in body)
    is_named = sheet.delimiter != "," or all(sheet.lines[row.line - 1].startswith('"') for row in body)
    return (
        is_longer
        and is_named
        and any(row.cells[-1] for row in body)
        and len({row.cells[0] for row in body}) == len(body)
    )
