"""The options for reading a table: what settles an ambiguity, and which rows become which counts."""

import codecs
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from compartc.diagnostics import error
from compartc.diagnostics.options import READING_OPTIONS, option
from compartc.spelling import did_you_mean

_CHOICES = {
    "dates": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "weeks": ("iso", "mmwr"),
    "dated": ("start", "end"),
    "missing": ("zero", "unknown"),
    "revisions": ("correct", "ignore"),
    "regroup": ("sum",),
    "contacts": ("per-person", "per-pair", "total"),
    "participants": ("rows", "columns"),
    "zeros": ("keep",),
}
_REPEATABLE = ("where", "cumulative", "sum_over")
OF_SERIES = ("weeks", "dated", "cumulative", "count", "sum_over", "sum_every", "missing", "as_of")
OF_ARRAYS = ("population", "regroup", "contacts", "participants")
# Those of `read` in a spec.
SPEC_OPTIONS = (*(x for x in READING_OPTIONS if x != "revisions"), "time", "zeros", *OF_ARRAYS)


class Conventions(NamedTuple):
    """The user's options for reading one table. None or an empty tuple means that one is not given.

    Attributes:
        dates: The order of day, month and year.
        decimal: The decimal mark.
        sheet: The title of a workbook's sheet.
        where: Pairs of a column and a value. A row is kept if each such column has one of its values.
        weeks: The calendar of weeks, ISO or MMWR.
        dated: Whether a row's date is the start or the end of its period.
        cumulative: The columns that hold running totals.
        count: The column of dates of a line list, in which each row is one case.
        sum_over: The columns over whose labels the rows of one time are added up.
        sum_every: The length of the periods into which counts are added up.
        missing: Whether a count without a row or a value is zero or unknown.
        as_of: The date of the version to read, in a table that has several.
        revisions: Whether a likelihood corrects recent rows by how such rows were revised before.
        time: The column of times.
        zeros: "keep", if the codes of an index keep their leading zeros.
        population: The file of the people in each age band, which weights averages over bands.
        regroup: "sum", if finer age bands are simply added up.
        contacts: What a contact matrix holds (see `contacts`).
        participants: Which axis of that matrix has the person whose contacts are counted.
    """

    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    where: tuple[tuple[str, str], ...] = ()
    weeks: str | None = None
    dated: str | None = None
    cumulative: tuple[str, ...] = ()
    count: str | None = None  # type: ignore[assignment]
    sum_over: tuple[str, ...] = ()
    sum_every: float | None = None
    missing: str | None = None
    as_of: str | None = None
    revisions: str | None = None
    time: str | None = None
    zeros: str | None = None
    population: str | None = None
    regroup: str | None = None
    contacts: str | None = None
    participants: str | None = None
    # Where the user would give them: "options", "spec", or "" if nowhere.
    origin: str = "options"

    @property
    def titles(self) -> list[str]:
        """Return the titles of the columns that these options name."""
        named = [*(title for title, _ in self.where), *self.cumulative, *self.sum_over, self.count, self.time]
        return [title for title in named if title]

    @property
    def has_implicit_zeros(self) -> bool:
        """Return whether a period without a row had a count of 0."""
        return bool(self.count) or self.missing == "zero"

    def written(self, name: str, value: str = "") -> str:
        """Return an option as this user would write it: in a spec, as a flag or in a call."""
        if self.origin == "spec" or name not in READING_OPTIONS:
            return f'"{name.replace("_", "-")}={value}"'
        if name == "where" and "=" in value:
            column, _, label = value.partition("=")
            return option(name, {column: label})
        if name == "sum_every" and value not in ("", "…"):
            return option(name, float(value))
        return option(name, value or None)

    def remedy(self, name: str, values: tuple[str, ...], otherwise: str = "") -> str:
        """Return the hint to give an option one of these values.

        `otherwise` says how to mend the file itself. It is the hint where the user can give no options.
        """
        options = " or ".join(self.written(name, value) for value in values)
        if self.origin == "spec":
            return f"add {options} as the last argument of `read`"
        return f"give {options}" if self.origin else otherwise

    def refuse(self, names: Iterable[str], subject: str) -> None:
        """Raise an error if any of these options is given, since it does not apply to the `subject`."""
        for name in names:
            if getattr(self, name):
                raise error("E505", f"{self.written(name, '…')} does not apply to {subject}", "leave it out")


def conventions_of(given: Iterable[tuple[str, Any]], origin: str = "options") -> Conventions:
    """Return the checked options from (key, value) pairs. A value of None is ignored."""
    known = SPEC_OPTIONS if origin == "spec" else READING_OPTIONS
    fields: dict[str, Any] = {}
    for key, value in given:
        name = str(key).replace("-", "_")
        if name not in known:
            raise error("E505", f"`reading` has no key `{key}`", did_you_mean(name, known))
        if value is None:
            continue
        if name in _REPEATABLE:
            more = _filter_pairs(value, origin) if name == "where" else _texts(value)
            fields[name] = (*fields.get(name, ()), *more)
        else:
            checked = _checked(name, value)
            if fields.setdefault(name, checked) != checked:
                raise error("E505", f"`{key}` is given twice", "keep one")
    if "time" in fields and "count" in fields:
        raise error(
            "E505", "`time` and `count` both name the column of times", "keep `count` for a line list"
        )
    return Conventions(**fields, origin=origin)


def _texts(value: Any) -> list[str]:
    """Return one value, or several, as a list of strings."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [str(x) for x in value]
    return [str(value)]


def _filter_pairs(value: Any, origin: str) -> list[tuple[str, str]]:
    """Return the (column, value) pairs of `where`, from a mapping or from texts such as `sex=f`."""
    if isinstance(value, Mapping):
        return [
            (str(title), x) for title, some in value.items() for x in _texts("" if some is None else some)
        ]
    tests = [text.partition("=") for text in _texts(value)]
    for title, equals, rest in tests:
        if not (title.strip() and equals):
            subject = "`where`" if origin == "spec" else option("where")
            raise error("E505", f"{subject} is `{title}{equals}{rest}`", "write COLUMN=VALUE")
    return [(title.strip(), rest.strip()) for title, _, rest in tests]


def _checked(name: str, value: Any) -> Any:
    """Return the value of an option that is given once, or refuse it."""
    if name in _CHOICES and value not in _CHOICES[name]:
        raise error("E505", f"`{name}` is `{value}`", f"choose from {', '.join(_CHOICES[name])}")
    try:
        if name == "encoding":
            b"a".decode(codecs.lookup(value).name, errors="ignore")
        if name == "sum_every" and not 0 < float(value) < math.inf:
            raise ValueError(value)
    except (LookupError, TypeError, ValueError):
        if name == "encoding":
            raise error("E505", f"there is no encoding `{value}`", "give, say, utf-8 or cp1251") from None
        raise error("E505", f"counts cannot be summed every `{value}`", "give a number of days") from None
    return float(value) if name == "sum_every" else str(value)
