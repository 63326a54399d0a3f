"""Detection of the columns that give each row's time, by their titles and their cells.

Throughout, `others` are the columns that may hold times, since they are not taken for values.
"""

import datetime
import itertools
import math
import re
from collections.abc import Collection
from typing import NamedTuple

from compartc.diagnostics.options import option
from compartc.spelling import listed
from compartc.tables import dates
from compartc.tables.codes import decode_time_codes
from compartc.tables.new_year import are_within_a_year
from compartc.tables.numbers import is_missing, is_number, read_number
from compartc.tables.periods import interval, part_of, period_label
from compartc.tables.table import TextTable
from compartc.tables.titles import normalise_title, words_of

TIME_TITLES = ("t", "time", "day", "date")
# The column in which a clean table says where periods of uneven length begin.
FIRST_DAY = "first_day"
_TIME_WORDS = re.compile(r"(?:t|time|day|week|month|year|hour|step|hari|tag|jour|d[ií]a)s?\b")
_UNITS = {
    "week": (
        r"(?:epi|iso|mmwr|cdc|year|yr|kalender|melde)?(?:weeks?|"
        r"wk|woche)|kw|semaine|semana|settimana|minggu"
    ),
    "month": r"(?:year|yr)?(?:months?|monat)|yyyymm|mois|mes|mese|maand|bulan",
    "fortnight": r"biweeks?|fortnights?|quincena",
    "quarter": r"(?:year|yr)?(?:quarters?|qtr|quartal)|trimestre",
    "year": r"(?:epi|iso|mmwr|melde)?(?:years?|yr|jahr)|annee|ano|anno|jaar|tahun",
    "day": r"day|tag|jour|dia|giorno|dag|tanggal",
    "hour": r"hours?",
}
# Words that leave a title one of time: `MMWR week` is, and `cases this week` is not.
_QUALIFIERS = frozenset("epi epidemiological iso mmwr cdc calendar number num no of report reporting".split())  # noqa: SIM905
_DATE_WORDS = frozenset(["date", "datum", "data", "fecha", "tanggal", "period"])
_SPAN_WORDS = frozenset(["date", "datum", "fecha", "period", "season", "saison", "wave", "phase", "semester"])
_SIDES = {
    "start": (
        r"(?:week)?(?:start(?:ing|s)?|begin(?:ning|s)?|"
        r"commencing)(?:date)?|from|beginn|von|debut|inicio"
    ),
    "end": r"(?:week)?end(?:ing|ed|s)?(?:date)?|to|until|ende|bis|fin",
}


class Calendar(NamedTuple):
    """The tie between a model's time and dates: `first_day` is the date at the time `start`.

    It is None if the model has no dates.
    """

    first_day: datetime.date | None
    start: float = 0.0


class TimeColumns(NamedTuple):
    """The columns that give each row's time, and how they do so.

    `kind` is one of:

    - "": one column.
    - "week", "month" or "quarter": a year, and that part of it.
    - "day": a year, a month and a day.
    - "span": the first and the last date of a period.
    - "numbered": a year, and a part of it whose days are not known: a fortnight or a fiscal quarter.
    """

    kind: str
    columns: tuple[int, ...]


def unit_in(title: str) -> str:
    """Return the unit of time that a title names, or "". Of several, it is the first in `_UNITS`."""
    words = set(map(dates.fold_case_and_accents, words_of(title)))
    return next((unit for unit, form in _UNITS.items() if any(re.fullmatch(form, x) for x in words)), "")


def period_end_named_by(title: str) -> str:
    """Return which end of a period a title names: "start", "end" or ""."""
    words = set(map(dates.fold_case_and_accents, words_of(title)))
    if normalise_title(title) == "week of":
        words.add("start")
    sides = [side for side, form in _SIDES.items() if any(re.fullmatch(form, x) for x in words)]
    return sides[0] if len(sides) == 1 else ""


def names_dates(title: str) -> bool:
    """Return whether a title has a word such as `date`, in any of several languages."""
    return not _DATE_WORDS.isdisjoint(words_of(title))


def names_time(title: str) -> bool:
    """Return whether a title is a usual one for times, or names a unit of time and nothing else."""
    return normalise_title(title) in TIME_TITLES or bool(_plain_unit(title))


def selects_times(title: str) -> bool:
    """Return whether a filter on a column of this title chooses a span of time, as `season` does."""
    return names_time(title) or not words_of(title).isdisjoint(_SPAN_WORDS)


def find_clock(
    table: TextTable, taken: Collection[int], calendar: Calendar | None, chosen: str | None
) -> TimeColumns:
    """Return the table's columns of times, or raise an error if it has none.

    The columns that are `taken` hold values. `chosen` is the title that the user gave for the times, if any.
    Where the model has dates, or there is no model, columns of dates come first: a file's count of days may
    begin at another day than the model's.
    """
    others = [k for k in range(len(table.header.cells)) if k not in taken and k not in table.views]
    in_parts = _by_year_and_part(table, others) or _numbered_in_years(table, others)
    chosen = table.conventions.count or table.conventions.time or chosen
    if chosen:
        column = table.column(chosen)
        return in_parts if in_parts and column in in_parts.columns[1:] else TimeColumns("", (column,))
    is_dated = calendar is None or calendar.first_day is not None
    counting = table.find_column("t", "time", "day")
    if (
        counting is not None
        and counting == table.find_column("day")
        and table.find_column("month") is not None
    ):
        counting = None
    if is_dated:
        found = _by_dates(table, others, in_parts) or _single(counting) or _by_title(table, others)
    else:
        found = _single(counting) or in_parts or _by_title(table, others) or _by_dates(table, others, None)
    if not found and (day := table.find_column("day")) is not None:
        raise table.fault(table.header, day, "`day` seems to be a day of the month", "add a column `year`")
    found = found or _by_values(table, others, taken)
    if not found and table.conventions.origin == "spec" and 0 in others:
        found = _first_if_rising(table)
    if not found or not set(found.columns).isdisjoint(taken):
        numeric = [k for k in others if table.header.cells[k] and _numbers(table, k)]
        rising = [k for k in numeric if _numbers(table, k) == sorted(_numbers(table, k))]
        choose = _how_to_choose(table, "t", table.title(rising[0]) if rising else "HEADER")
        hint = f"name one `t` or `date`, or {choose}" if choose else "name one `t` or `date`"
        raise table.fault(table.header, 0, "the table has no column of times", hint)
    return found


def _how_to_choose(table: TextTable, name: str, title: str) -> str:
    """Return how this user names the column of times, or "" if there is no way."""
    if table.conventions.origin == "spec":
        return table.conventions.remedy("time", (title,))
    return f"give {option('columns', {name: title})}" if table.conventions.origin else ""


def _by_values(table: TextTable, others: list[int], taken: Collection[int]) -> TimeColumns | None:
    """Return the first column if it counts in even steps, or else one that holds codes such as 202401."""
    options = table.conventions
    labels = {table.column(x) for x in (*options.sum_over, *(title for title, _ in options.where))}
    free = [
        k
        for k in others
        if k not in labels and normalise_title(table.header.cells[k]) not in ("", "unnamed: 0")
    ]
    if free and all(k > free[0] for k in taken) and _is_even(table, free[0], labels):
        return _single(free[0])
    coded = [k for k in free if len(numbers := _numbers(table, k)) > 1 and decode_time_codes(numbers)]
    return _single(coded[0]) if len(coded) == 1 else None


def _first_if_rising(table: TextTable) -> TimeColumns | None:
    """Return the first column, with a warning, if it rises from each row to the next."""
    numbers = _numbers(table, 0)
    title = table.header.cells[0]
    if not title or len(numbers) < max(len(table.rows), 3) or numbers != sorted(numbers):
        return None
    message = f"no column is named as a time, so `{title}` is taken for it"
    table.warn(message, f"if that is right, {_how_to_choose(table, 't', title)}", table.header, 0)
    return _single(0)


def _numbers(table: TextTable, column: int) -> list[float]:
    """Return the distinct numbers of a column in their order, or none if it holds anything else."""
    numbers = [read_number(cell, "point") for cell in table.cells(column) if not is_missing(cell)]
    return [] if None in numbers else [x for x in numbers if x is not None]


def date_columns(table: TextTable) -> list[int]:
    """Return the columns that have a date in one of their first five rows."""
    return [
        k
        for k in range(len(table.header.cells))
        if any(dates.dates_by_order(x.cells[k]) for x in table.rows[:5])
    ]


def _single(column: int | None) -> TimeColumns | None:
    return None if column is None else TimeColumns("", (column,))


def _by_dates(table: TextTable, others: list[int], in_parts: TimeColumns | None) -> TimeColumns | None:
    """Return the columns of dates, or of periods such as 2024-W05, or None if there are none.

    `in_parts` are the columns of a year and its parts, if the table has such. They are returned if they fit
    best.
    """
    if (named := table.find_column("date")) is not None and not (in_parts and named in in_parts.columns):
        first = table.find_column(FIRST_DAY)
        return _single(named) if first is None else TimeColumns("span", (first, named))
    dated = [k for k in date_columns(table) if k in others]
    if in_parts and (in_parts.kind == "day" or not (dated or table.find_column("t", "time") is not None)):
        return in_parts
    starts, ends = (
        [k for k in dated if period_end_named_by(table.header.cells[k]) == side] for side in _SIDES
    )
    if len(starts) == len(ends) == 1:
        return TimeColumns("span", (*starts, *ends))
    if len(dated) > 1:
        title = table.title(dated[0])
        options = table.conventions
        choose = _how_to_choose(table, "date", title) or "name one `date`"
        hint = f"if each row is one case, {options.remedy('count', (title,))}; or else {choose}"
        message = f"the table has several columns of dates: {listed(map(table.title, dated))}"
        raise table.fault(table.header, dated[1], message, hint)
    if dated or table.find_column("t", "time", "day") is not None:
        return _single(next(iter(dated), None))
    labelled = [k for k in others if _holds_periods(table, k)]
    return _single(max(labelled, key=lambda k: len(table.cells(k)), default=None))


def _holds_periods(table: TextTable, column: int) -> bool:
    """Return whether a column holds labels of periods, or intervals of dates.

    Seasons such as 2019-20 are none; nor are numbers such as 202001, unless the title says so.
    """
    title = table.header.cells[column]
    cells = [row.cells[column] for row in table.rows[:5]]
    is_titled = unit_in(title) in ("week", "month", "quarter") or names_dates(title)
    labels = [x for cell in cells if (is_titled or not is_number(cell)) and (x := period_label(cell))]
    return any(map(interval, cells)) or any(
        x.unit or is_titled or x.part != (x.year + 1) % 100 for x in labels
    )


def _by_title(table: TextTable, others: list[int]) -> TimeColumns | None:
    """Return the first column whose title begins with a word of time, or else names a unit; or None."""
    titles = {k: table.header.cells[k] for k in others}
    if table.find_column("day") is not None:
        return None
    named = [k for k, x in titles.items() if _TIME_WORDS.match(normalise_title(x))]
    units = [k for k, x in titles.items() if _plain_unit(x)]
    # A quarter may be one of a town.
    units = [
        k
        for k in units
        if unit_in(titles[k]) != "quarter" or _numbers(table, k) or any(map(part_of, table.cells(k)))
    ]
    return _single(next(iter(named + units), None))


def _plain_unit(title: str) -> str:
    """Return the unit of a title that names nothing else, as `MMWR week` does, or ""."""
    rest = words_of(title) - _QUALIFIERS
    return unit_in(title) if len(rest) == 1 else ""


def _by_year_and_part(table: TextTable, others: list[int]) -> TimeColumns | None:
    """Return the columns of a year and its week, month or quarter, or its month and day; or None."""
    parts: dict[str, int] = {}
    for k in others:
        if (unit := _plain_unit(table.header.cells[k])) and any(part_of(x.cells[k]) for x in table.rows[:5]):
            parts.setdefault(unit, k)
    if "year" not in parts:
        return None
    if "month" in parts and (date := table.find_column("date")) is not None and date in others:
        numbers = _numbers(table, date)
        if numbers and all(x in range(1, 32) for x in numbers):  # the date within the month
            parts.setdefault("day", date)
    if "day" in parts and "month" in parts:
        return TimeColumns("day", (parts["year"], parts["month"], parts["day"]))
    unit = next((unit for unit in ("week", "month", "quarter") if unit in parts and "day" not in parts), "")
    if not unit or _counts_from_start(table, parts["year"], parts[unit]):
        return None
    return TimeColumns(unit, (parts["year"], parts[unit]))


def _numbered_in_years(table: TextTable, others: list[int]) -> TimeColumns | None:
    """Return the columns of a year, which may be a fiscal one, and of its fortnights or quarters."""
    options = table.conventions
    labels = {table.column(x) for x in (*options.sum_over, *(title for title, _ in options.where))}
    titles = {k: table.header.cells[k] for k in others}
    years = [k for k, x in titles.items() if unit_in(x) == "year" or "fy" in words_of(x)]
    years = [k for k in years if all(1600 <= (part_of(row.cells[k]) or 0) < 2200 for row in table.rows[:5])]
    parts = [k for k, x in titles.items() if _plain_unit(x) in ("fortnight", "quarter") and k not in labels]
    if not years or not parts or any(_plain_unit(x) in ("day", "week", "month") for x in titles.values()):
        return None
    numbers = [number for cell in table.cells(parts[0]) if (number := part_of(cell))]
    if not numbers:
        return None
    if _counts_from_start(table, years[0], parts[0]) or not are_within_a_year(
        numbers, unit_in(titles[parts[0]])
    ):
        return _single(parts[0])
    return TimeColumns("numbered", (years[0], parts[0]))


def _counts_from_start(table: TextTable, year: int, part: int) -> bool:
    """Return whether the column `part` counts from the start of the table, and not from each New Year."""
    pairs = {(part_of(row.cells[year]) or 0, part_of(row.cells[part]) or 0) for row in table.rows}
    ordered = sorted(pair for pair in pairs if all(pair))
    crossings = [(b[0] - a[0], b[1] - a[1]) for a, b in itertools.pairwise(ordered) if a[0] != b[0]]
    return len(crossings) + 1 < len(ordered) and set(crossings) == {(1, 1)}


def _is_even(table: TextTable, column: int, labels: Collection[int]) -> bool:
    """Return whether the column counts in even steps, with no value twice under the same labels."""
    keys = {tuple(row.cells[k] for k in (column, *labels)) for row in table.rows}
    values = sorted(read_number(cell, "point") or 0.0 for cell in table.cells(column))
    steps = [b - a for a, b in itertools.pairwise(values)]
    if len(keys) < len(table.rows) or (len(table.rows) > 1 and not steps):
        return False
    return all(step > 0 and math.isclose(step, steps[0]) for step in steps)
