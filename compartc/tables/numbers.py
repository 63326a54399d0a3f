"""Numbers as people write them in tables."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable

_FOR_MISSING = r"na n/a n.a. #n/a <na> nan nat null none \n - -- — . .. ? :"
_MISSING = frozenset(["", *_FOR_MISSING.split()])
_MASKED = re.compile(
    r"x+|\*+|(?:[<≤]|<=) ?\d+|\[[cx]\]|\(?[csx]\)|suppressed|masked|withheld|redacted", re.IGNORECASE
)
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "٫": ".", "٬": "'"})


def _pattern(point: str, groups: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and this mark between groups of digits."""
    # Groups of three, or in India of two before the last three.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{groups} '_])(?:(?:\d{{3}}(?P=mark))*|(?:\d{{2}}(?P=mark))*)\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?(?: ?%)?")


_FORMS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


class NumericCell(str):
    """A cell that was stored as a number, so its decimal mark is a point whatever the table's is."""

    __slots__ = ()


def _tidy(cell: str) -> str:
    """Return the cell with plain digits and signs, and without a leading apostrophe."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    return cell.removeprefix("'")


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or has a mark for no value, such as NA."""
    return _tidy(cell).lower() in _MISSING


def is_masked(cell: str) -> bool:
    """Return whether a cell stands for a value that is known but withheld, as `<5` does."""
    return bool(_MASKED.fullmatch(_tidy(cell)))


def is_blank(cell: str) -> bool:
    return is_missing(cell) or is_masked(cell)


def read_number(cell: str, decimal: str) -> float | None:
    """Return the cell's value under the `decimal` mark "point" or "comma", or None.

    None means that it is no finite number with that mark. A percentage is divided by 100.
    """
    if (decimal == "point" or isinstance(cell, NumericCell)) and _PLAIN.fullmatch(cell):
        value = float(cell)
        return value if math.isfinite(value) else None
    cell = _tidy(cell)
    match = _FORMS[decimal].fullmatch(cell)
    if not match:
        return None
    digits = cell.replace(match["mark"] or " ", "").replace(",", ".").rstrip("% ")
    value = float(digits)
    if not math.isfinite(value):
        return None
    return float(f"{value / 100:.15g}") if cell.endswith("%") else value


@functools.lru_cache(maxsize=50_000)
def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return read_number(cell, "point") is not None or read_number(cell, "comma") is not None


def is_ambiguous(cell: str) -> bool:
    """Return whether a cell's value depends on the decimal mark, as that of 1,234 or 1.234 does."""
    values = {read_number(cell, decimal) for decimal in _FORMS} if "," in cell or "." in cell else set()
    return len(values - {None}) > 1


def shown_marks(cells: Iterable[str]) -> set[str]:
    """Return each decimal mark that is the only one with which some cell can be read."""
    marks: set[str] = set()
    for cell in cells:
        if ("," in cell or "." in cell) and not isinstance(cell, NumericCell):
            fitting = [decimal for decimal in _FORMS if read_number(cell, decimal) is not None]
            if len(fitting) == 1:
                marks.update(fitting)
    return marks


def likely_mark(cells: list[str], example: str, delimiter: str) -> str | None:
    """Return the likely decimal mark of a column whose marks all have three digits after them.

    `example` is one such cell. Return None if neither the other cells nor the delimiter settle it.
    """
    mark, other = ("comma", "point") if "," in example else ("point", "comma")
    unmarked = [
        abs(x) for cell in cells if not is_ambiguous(cell) and (x := read_number(cell, "point")) is not None
    ]
    if any(value >= 1000 for value in unmarked):  # thousands are not marked here
        return mark
    is_usual = (mark == "comma") == (delimiter == ";")
    if delimiter == "\t" and all(cell.endswith("00") for cell in cells if is_ambiguous(cell)):
        return None  # tabs say nothing of the locale, and these look like round thousands
    if any(value >= 100 for value in unmarked):  # such as counts that pass from 950 to 1,020
        return None if is_usual else other
    return mark if is_usual else None
