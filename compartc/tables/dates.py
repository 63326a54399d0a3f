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
_CLOCK = re.compile(
    r"(?:[t,]|\s)\s*(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt|[-+]\d\d:?\d\d)?$"
)
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s|(?<=\d)(?:st|nd|rd|th|er)\b|\s(?:of|de)(?=\s)"
)


@functools.lru_cache(maxsize=50_000)
def readings(cell: str) -> dict[str, datetime.datetime]:
    """The moment that the cell means under each order of day, month and year that fits it."""
    if _ISO.fullmatch(cell):  # most are, and the rest of this takes ten times as long
        return dict.fromkeys(("dmy", "mdy", "ymd"), day) if (day := _day(cell.split("-"), "ymd")) else {}
    text, offset = folded(cell), datetime.timedelta()
    text = re.sub(r"^x(?=\d)", "", text)  # as R makes a name of a date
    if clock := _CLOCK.search(text):
        hours = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
        if hours > 24 or "9999" in text[: clock.start()]:  # the calendar ends there
            return {}
        text = text[: clock.start()]
        offset = datetime.timedelta(hours=hours, minutes=int(clock[2]), seconds=float(clock[3] or 0))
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
    if len(parts[0]) == 4 or words:
        order = "ymd" if len(parts[0]) == 4 else "mdy" if words == [0] else "dmy"
        return dict.fromkeys(("dmy", "mdy", "ymd"), day + offset) if (day := _day(parts, order)) else {}
    return {order: day + offset for order in ("dmy", "mdy", "ymd") if (day := _day(parts, order))}


def folded(cell: str) -> str:
    letters = unicodedata.normalize("NFKD", cell.lower())
    return "".join(c for c in letters if not unicodedata.combining(c)).removeprefix("'")


def usual_orders(cell: str) -> tuple[str, ...]:
    """Points go with the day first, and only dashes with a short year first."""
    return ("dmy",) if re.match(r"\d+\.", cell) else ("dmy", "mdy") + ("ymd",) * ("-" in cell[:3])


def from_number(value: float, order: str | None, epoch: datetime.datetime) -> datetime.datetime | None:
    """A spreadsheet's count of days; or eight digits, such as 20200301."""
    if 20_000 <= value < 80_000:
        return epoch + datetime.timedelta(days=value)
    cuts = re.fullmatch(
        r"(\d\d)(\d\d)(\d{4})" if order in ("dmy", "mdy") else r"((?:18|19|20)\d\d)(\d\d)(\d\d)",
        f"{value:08.0f}",
    )
    return _day(list(cuts.groups()), order or "ymd") if cuts and value > 1e6 else None


def month_of(word: str) -> str:
    months = [k for k, names in enumerate(_MONTH_NAMES, 1) if len(word) > 2 and f" {word}" in f" {names}"]
    return str(months[0]) if len(months) == 1 else ""


def _day(parts: list[str], order: str) -> datetime.datetime | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    with contextlib.suppress(ValueError, OverflowError):
        if len(year) in (2, 4):
            century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
            return datetime.datetime(century + int(year), int(month), int(day))
    return None
