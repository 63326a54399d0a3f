"""Dates as people write them in tables."""

import contextlib
import datetime
import functools
import re
import unicodedata

# In English, Indonesian, German, French, Spanish, Portuguese, Italian and Dutch, without accents.
_MONTH_NAMES = (
    "january januari januar janvier enero janeiro gennaio",
    "february februari februar fevrier febrero fevereiro febbraio",
    "march maret marz mars marzo marco maart mrz mrt",
    "april avril abril aprile",
    "may mei mai mayo maio maggio",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august agustus aout agosto augustus agt",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december desember dezember decembre diciembre dezembro dicembre",
)
_ORDERS = ("dmy", "mdy", "ymd")
_TIME_OF_DAY = re.compile(
    r"(?:[t,]|\s)\s*(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt|[-+]\d\d:?\d\d)?$"
)
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s|(?<=\d)(?:st|nd|rd|th|er)\b|\s(?:of|de)(?=\s)"
)


@functools.lru_cache(maxsize=50_000)
def dates_by_order(cell: str) -> dict[str, datetime.datetime]:
    """Return the moment that the cell means under each order, "dmy", "mdy" or "ymd", that fits it.

    The result is empty if the cell is no date. A date that shows its own order is the same under all three.
    """
    if _ISO.fullmatch(cell):  # most are, and the rest of this takes ten times as long
        day = _day(cell.split("-"), "ymd")
        return dict.fromkeys(_ORDERS, day) if day else {}
    text = re.sub(r"^x(?=\d)", "", fold_case_and_accents(cell))  # as R makes a name of a date
    offset = datetime.timedelta()
    if time_of_day := _TIME_OF_DAY.search(text):
        hours = int(time_of_day[1])
        if time_of_day[4] == "a":
            hours %= 12
        elif time_of_day[4] == "p":
            hours = hours % 12 + 12
        if hours > 24 or "9999" in text[: time_of_day.start()]:  # the calendar ends there
            return {}
        text = text[: time_of_day.start()]
        offset = datetime.timedelta(
            hours=hours, minutes=int(time_of_day[2]), seconds=float(time_of_day[3] or 0)
        )
    text = _FILLER.sub("", text)
    if re.fullmatch(r"\d{4}-w\d\d-\d", text):
        with contextlib.suppress(ValueError):
            text = datetime.date.fromisoformat(text.upper()).isoformat()
    parts = re.findall(r"\d+|[a-z]+", text)
    if len(parts) != 3 or max(map(len, parts)) > 12:
        return {}
    words = [k for k, part in enumerate(parts) if not part.isdecimal()]
    if words:
        parts[words[0]] = month_of(parts[words[0]])
    if len(parts[0]) == 4:
        day = _day(parts, "ymd")
    elif words:
        day = _day(parts, "mdy" if words == [0] else "dmy")
    else:
        return {order: day + offset for order in _ORDERS if (day := _day(parts, order))}
    return dict.fromkeys(_ORDERS, day + offset) if day else {}


def fold_case_and_accents(cell: str) -> str:
    """Return the cell in lower case, without accents or a leading apostrophe."""
    letters = unicodedata.normalize("NFKD", cell.lower())
    return "".join(c for c in letters if not unicodedata.combining(c)).removeprefix("'")


def usual_orders(cell: str) -> tuple[str, ...]:
    """Return the orders in which a date with this punctuation is usually written.

    Points go with the day first, and only dashes with a short year first.
    """
    if re.match(r"\d+\.", cell):
        return ("dmy",)
    return _ORDERS if "-" in cell[:3] else ("dmy", "mdy")


def from_number(value: float, order: str | None, epoch: datetime.datetime) -> datetime.datetime | None:
    """Return the date of a spreadsheet's count of days, or of eight digits such as 20200301; or None."""
    if 20_000 <= value < 80_000:
        return epoch + datetime.timedelta(days=value)
    cuts = re.fullmatch(
        r"(\d\d)(\d\d)(\d{4})" if order in ("dmy", "mdy") else r"((?:18|19|20)\d\d)(\d\d)(\d\d)",
        f"{value:08.0f}",
    )
    return _day(list(cuts.groups()), order or "ymd") if cuts and value > 1e6 else None


def month_of(word: str) -> str:
    """Return the number, as text, of the one month whose name begins with this word, or ""."""
    months = [k for k, names in enumerate(_MONTH_NAMES, 1) if len(word) > 2 and f" {word}" in f" {names}"]
    return str(months[0]) if len(months) == 1 else ""


def _day(parts: list[str], order: str) -> datetime.datetime | None:
    """Return the date of three numbers in this order, or None. A year of two digits is 1969 to 2068."""
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    with contextlib.suppress(ValueError, OverflowError):
        if len(year) == 4:
            return datetime.datetime(int(year), int(month), int(day))
        if len(year) == 2:
            century = 1900 if int(year) >= 69 else 2000
            return datetime.datetime(century + int(year), int(month), int(day))
    return None
