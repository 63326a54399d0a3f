"""Parameter files: names and values, as JSON or as a table."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from compartc.diagnostics import Place, Source, Span, error
from compartc.files import read_text
from compartc.tables.conventions import Conventions
from compartc.tables.numbers import is_number
from compartc.tables.reader import read_table
from compartc.tables.sheets import Row

_FORMS = 'write JSON such as {"beta": 0.3}, or a table with the columns `name` and `value`'


class Setting(NamedTuple):
    """A value for a parameter or a compartment. Text is an expression or a date."""

    name: str
    value: Any
    place: Place | None = None


class Settings(list[Setting]):
    """Values in order of precedence, the strongest last."""


def read_parameters(path: Path) -> list[Setting]:
    settings = _from_json(path) if path.suffix.lower() == ".json" else _from_table(path)
    seen: set[str] = set()
    for name, _, place in settings:
        if name in seen:
            raise error("E503", f"`{name}` is given twice", "keep one", place)
        seen.add(name)
    return settings


def _from_json(path: Path) -> list[Setting]:
    source = Source(str(path), read_text(path))
    try:
        # Pairs, where a dict would drop a repeated name without a word.
        pairs = json.loads(source.text, object_pairs_hook=tuple)
    except json.JSONDecodeError as cause:
        place = source.place(Span(cause.pos, cause.pos + 1))
        raise error("E503", f"this is not valid JSON: {cause.msg.lower()}", _FORMS, place) from None
    except (ValueError, RecursionError):
        pairs = None
    if not isinstance(pairs, tuple):
        raise error("E503", f"`{path}` does not hold names and values", _FORMS)
    if isinstance(inner := dict(pairs).get("parameters"), tuple):  # the results of a fit, say
        pairs = inner

    def place_of(name: str) -> Place | None:
        start = source.text.find(f'"{name}"')
        return source.place(Span(start + 1, start + 1 + len(name))) if start >= 0 else None

    return [Setting(name, value, place_of(name)) for name, value in pairs]


def _from_table(path: Path) -> list[Setting]:
    table = read_table(path, Conventions(origin=""), ["name", "parameter", "value"])
    names, values = table.find_column("name", "parameter"), table.find_column("value")
    if names is None or values is None:
        raise table.fault(table.header, 0, "the columns `name` and `value` are not both here", _FORMS)
    if not table.rows:
        raise table.fault(table.header, 0, "the table has no rows", _FORMS)

    def value(row: Row) -> Any:
        if is_number(cell := row.cells[values]):
            return table.number(row, values)
        return table.date(row, values) or cell

    return [
        Setting(row.cells[names].removeprefix("'"), value(row), table.place(row, names)) for row in table.rows
    ]
