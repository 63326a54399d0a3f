"""How a user asks for a table to be read: what settles a doubt, and which rows become which counts."""

import codecs
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from compartc.diagnostics import error
from compartc.spelling import did_you_mean

_CHOICES = {
    "dates": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "weeks": ("iso", "mmwr"),
    "dated": ("start", "end"),
    "missing": ("zero", "unknown"),
    "regroup": ("sum",),
    "contacts": ("per-person", "per-pair", "total"),
    "participants": ("rows", "columns"),
}
_REPEATABLE = ("where", "cumulative", "sum_over")
OF_SERIES = ("weeks", "dated", "cumulative", "count", "sum_over", "sum_every", "missing")
OF_ARRAYS = ("population", "regroup", "contacts", "participants")
OPTIONS = ("dates", "decimal", "encoding", "sheet", "where", *OF_SERIES)
# Those of `read` in a spec.
SPEC_OPTIONS = (*OPTIONS, "time", *OF_ARRAYS)


class Conventions(NamedTuple):
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    # Pairs of a column and a value.
    where: tuple[tuple[str, str], ...] = ()
    weeks: str | None = None
    dated: str | None = None
    cumulative: tuple[str, ...] = ()
    count: str | None = None  # type: ignore[assignment]
    sum_over: tuple[str, ...] = ()
    sum_every: float | None = None
    missing: str | None = None
    time: str | None = None
    population: str | None = None
    regroup: str | None = None
    contacts: str | None = None
    participants: str | None = None
    # Where the user would give them: "options", "spec", or "" if nowhere.
    origin: str = "options"

    @property
    def titles(self) -> list[str]:
        """Of the columns that they name."""
        named = [*(title for title, _ in self.where), *self.cumulative, *self.sum_over, self.count, self.time]
        return [title for title in named if title]

    @property
    def has_implicit_zeros(self) -> bool:
        """Whether a period without a row had a count of 0."""
        return bool(self.count) or self.missing == "zero"

    def written(self, name: str, value: str = "") -> str:
        """An option as this user would give it."""
        name = name.replace("_", "-")
        if self.origin == "spec":
            return f'"{name}={value}"'
        return f"`--{name} {value}`" if value else f"`--{name}`"

    def remedy(self, name: str, values: tuple[str, ...], otherwise: str = "") -> str:
        """`otherwise` says how to mend the file itself."""
        options = " or ".join(self.written(name, value) for value in values)
        if self.origin == "spec":
            return f"add {options} as the last argument of `read`"
        return f"give {options}" if self.origin else otherwise

    def refuse(self, names: Iterable[str], subject: str) -> None:
        for name in (name for name in names if getattr(self, name)):
            raise error("E505", f"{self.written(name, '…')} does not apply to {subject}", "leave it out")


def conventions_of(given: Iterable[tuple[str, Any]], origin: str = "options") -> Conventions:
    known, found = SPEC_OPTIONS if origin == "spec" else OPTIONS, dict[str, Any]()
    for key, value in given:
        if (name := str(key).replace("-", "_")) not in known:
            raise error("E505", f"`reading` has no key `{key}`", did_you_mean(name, known))
        if value is None:
            continue
        if name in _REPEATABLE:
            found[name] = (*found.get(name, ()), *(_tests(value) if name == "where" else _texts(value)))
        elif found.setdefault(name, value := _checked(name, value)) != value:
            raise error("E505", f"`{key}` is given twice", "keep one")
    if "time" in found and "count" in found:
        raise error(
            "E505", "`time` and `count` both name the column of times", "keep `count` for a line list"
        )
    return Conventions(**found, origin=origin)


def _texts(value: Any) -> list[str]:
    return (
        [str(x) for x in value]
        if isinstance(value, Iterable) and not isinstance(value, str)
        else [str(value)]
    )


def _tests(value: Any) -> list[tuple[str, str]]:
    if isinstance(value, Mapping):
        return [
            (str(title), x) for title, some in value.items() for x in _texts("" if some is None else some)
        ]
    tests = [text.partition("=") for text in _texts(value)]
    for title, equals, rest in tests:
        if not (title.strip() and equals):
            raise error("E505", f"`where` is `{title}{equals}{rest}`", "write COLUMN=VALUE")
    return [(title.strip(), rest.strip()) for title, _, rest in tests]


def _checked(name: str, value: Any) -> Any:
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
