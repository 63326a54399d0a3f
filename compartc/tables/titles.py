"""Normalisation of titles and labels, which decides when two of them are the same."""

import contextlib
import re

from compartc.spelling import canonical
from compartc.tables.numbers import is_ambiguous, read_number

TOTALS = ("total", "totals", "grand total", "sum")
_OF_RATES = frozenset("rate ratio per mean average percent pct positivity ifr cfr risk probability".split())  # noqa: SIM905
_CODE_PAGES = "cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp850 mac_roman cp932 gbk big5 cp949"


def normalise_title(title: str) -> str:
    """Return a title in a form that ignores case and spacing, so that `In Bed` equals `in_bed`."""
    return re.sub(r"[\s_]+", " ", canonical(title).casefold()).replace(", ", ",")


def spellings(cell: str, is_guessed: bool) -> list[str]:
    """Return the cell and, if the file's encoding `is_guessed`, its text in other code pages.

    So a name that the spec has is found whatever the code page.
    """
    texts = [cell]
    if is_guessed and not cell.isascii():
        data = b"".join(c.encode("cp1252", "ignore") or c.encode("latin-1", "replace") for c in cell)
        for page in _CODE_PAGES.split():
            with contextlib.suppress(UnicodeError):
                texts.append(data.decode(page))
    return texts


def label_of(cell: str) -> str:
    """Return a cell as a label. A whole number loses its point, since spreadsheets write 1 as 1.0 too."""
    value = None if is_ambiguous(cell) else read_number(cell, "point")
    return str(int(value)) if value is not None and value.is_integer() and "%" not in cell else cell


def words_of(title: str) -> set[str]:
    """Return the words of a title in lower case. `WeekEnding` and `week_ending` have the same."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold()))


def names_rate(title: str) -> bool:
    """Return whether a title is that of a rate, a mean or a share, which does not add up."""
    return not _OF_RATES.isdisjoint(words_of(title)) or bool(
        re.search(r"%|\b10+ ?k\b|_10+k\b|100[ ,.]?000", title)
    )


def without_apostrophe(cell: str) -> str:
    """Return the cell without the apostrophe that keeps a spreadsheet from reading it as a formula."""
    return cell.removeprefix("'")
