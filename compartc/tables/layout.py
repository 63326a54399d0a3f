"""Detection of a table's header and body among captions, comments and notes.

A wide table has times across its header, and a row for each series.
"""

import collections
import re
from collections.abc import Callable
from typing import NamedTuple

from compartc.spelling import counted
from compartc.tables import dates
from compartc.tables.numbers import is_blank, is_number
from compartc.tables.periods import interval, period_label
from compartc.tables.sheets import Row, Sheet

_MOST_ABOVE = 50
_CITATION = re.compile(r"(?:data )?(?:sources?|notes?|sumber|quelle) ?:", re.IGNORECASE)
_UNIT = re.compile(
    r"\[.*\]|\([^\d]*\)|[%°#ndm]|°?[NE]|km|(?:1 ?/ ?|per )[\w ,]+|"
    r"(?:day|week|year|person|case|death|count|number|"
    r"degree|deg|metre|meter|bed|dose|unit|individual|percent|"
    r"people|share|fraction)s?(?: ?(?:/|per ) ?[\w ,]+)?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"[*©]|(?:sources?|notes?|sumber)\b", re.IGNORECASE)


class SheetLayout(NamedTuple):
    """The header and the body that were found in a sheet."""

    header: Row
    body: list[Row]
    # The columns whose titles are times, in a wide table.
    across: list[int]
    # What else the sheet holds, in words.
    left_out: list[str]


def layout_of(sheet: Sheet, is_wanted: Callable[[str], bool], least: int, may_be_wide: bool) -> SheetLayout:
    """Return the header and the body of a sheet that is not empty.

    `is_wanted` tells the titles that the caller will look for. The header is a row of times, if the table
    `may_be_wide`; or else the row with most wanted titles, if it has at `least` so many; or else the first
    full row.
    """
    rows = [
        Row(line, [cells[0].removeprefix("#").lstrip(), *cells[1:]])
        if _is_comment(cells)
        else Row(line, cells)
        for line, cells in sheet.rows[:_MOST_ABOVE]
    ]
    n_wanted = [len(set(filter(is_wanted, row.cells))) for row in rows]
    first, across = _wide_header(rows) if may_be_wide else (0, [])
    if not across:
        first = n_wanted.index(max(n_wanted)) if max(n_wanted) >= least else _first_full(sheet.rows)
    header = rows[first]
    rest = sheet.rows[first + 1 :]
    body = [
        row
        for row in rest
        if not _is_comment(row.cells) and (row.cells != header.cells or is_number(row.cells[-1]))
    ]
    body = body[: _end_of_body(header, body)]
    left_out = []
    if first:
        left_out.append(f"{counted(first, 'line')} above the header")
    if len(body) < len(rest):
        left_out.append(f"{counted(len(rest) - len(body), 'line')} of notes")
    if _has_units(body):
        left_out.append(f"the units on line {body.pop(0).line}")
    if _lacks_corner(sheet, header, body):
        header = Row(header.line, ["", *header.cells])
        across = [k + 1 for k in across]
    return SheetLayout(header, body, across, left_out)


def is_time(cell: str) -> bool:
    """Return whether a cell is a date, an interval of dates, or the label of a period such as a week."""
    return any(map(str.isdecimal, cell)) and bool(
        dates.dates_by_order(cell) or period_label(cell) or interval(cell)
    )


def _wide_header(rows: list[Row]) -> tuple[int, list[int]]:
    """Return the index of the first row with several times, and the columns of those times.

    Return (0, []) unless nearly all that stands beneath them is numbers.
    """
    for k, row in enumerate(rows):
        across = [i for i, cell in enumerate(row.cells) if is_time(cell)]
        if len(across) > 1:
            below = [x.cells[i] for x in rows[k + 1 :] for i in across[:20] if i < len(x.cells)]
            # Counts such as 200012 could be weeks, so those have to be many, and in order.
            numbers = [row.cells[i] for i in across if is_number(row.cells[i])]
            is_sure = not numbers or (
                len(numbers) > 2
                and len(across) > across[-1] - across[0]
                and numbers == sorted(set(numbers))
                and not any(map(is_number, row.cells[: across[0]]))
                and not any(any(x.cells[across[0] :]) for x in rows[:k])
            )
            values = [x for x in below if not is_blank(x)]
            if is_sure and values and 10 * sum(map(is_number, values)) >= 9 * len(values):
                return k, across
            break
    return 0, []


def _has_units(body: list[Row]) -> bool:
    """Return whether the first row of the body gives the units of the numbers beneath it."""
    if len(body) < 2 or any(is_number(x) or is_time(x) for x in body[0].cells):
        return False
    above = [x for x, value in zip(body[0].cells, body[1].cells, strict=False) if is_number(value)]
    return any(not is_blank(x) for x in above) and all(is_blank(x) or _UNIT.fullmatch(x) for x in above)


def _n_filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_comment(cells: list[str]) -> bool:
    """Return whether a row begins with #, other than in an error such as #N/A or a number such as #12."""
    return cells[0].startswith("#") and not re.match(r"#(?:[A-Z/0]+[!?]|N/A|\d)", cells[0])


def _first_full(rows: list[Row]) -> int:
    """Return the index of the first row that is no comment or caption, which leaves most cells empty."""
    width = collections.Counter(map(_n_filled, rows[-_MOST_ABOVE:][::-1])).most_common(1)[0][0]
    for k, row in enumerate(rows[:_MOST_ABOVE]):
        following = rows[k + 1].cells if k + 1 < len(rows) else None
        is_before_text = following is not None and not any(map(is_number, following))
        is_short = _n_filled(row) < width - 1 or (
            _n_filled(row) < width and bool(row.cells[0]) and is_before_text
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
    """Return how many rows of the body come before the notes under the table.

    Notes are lone texts, set off by an empty line or by how they begin.
    """
    cited = (
        k for k, row in enumerate(body[-5:], max(len(body) - 5, 0)) if k and _CITATION.match(row.cells[0])
    )
    end = start = next(cited, len(body))
    while (
        start > 1
        and _n_filled(body[start - 1]) == 1
        and _n_filled(header) > 1
        and re.search(r"[^\W\d]{3}", body[start - 1].cells[0])
    ):
        start -= 1
        is_set_off = body[start].line > body[start - 1].line + 1 and " " in body[start].cells[0]
        if is_set_off or _NOTE.match(body[start].cells[0]):
            end = start
    return end


def _lacks_corner(sheet: Sheet, header: Row, body: list[Row]) -> bool:
    """Return whether the header is one cell short, as when R leaves out the title of its row names.

    A decimal comma in each row looks alike, but has no quotes.
    """
    is_longer = bool(body) and all(len(row.cells) == len(header.cells) + 1 for row in body)
    is_named = sheet.delimiter != "," or all(sheet.text_of(row).startswith('"') for row in body)
    return (
        is_longer
        and is_named
        and any(row.cells[-1] for row in body)
        and len({row.cells[0] for row in body}) == len(body)
    )
