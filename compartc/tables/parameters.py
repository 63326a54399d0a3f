"""Parameter files: names and values, as JSON or as a table."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from compartc.diagnostics import Place, Source, Span, error
from compartc.files import read_text
from compartc.tables.conventions import Conventions
from compartc.tables.numbers import is_number
from compartc.tables.reader import read_table
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.titles import without_apostrophe

_FORMS = 'write JSON such as {"beta": 0.3}, or a table with the columns `name` and `value`'
# The column in which a table of estimates names the scenario that they were made under.
MADE_UNDER = "made_under"
# The same for the parameters that followed a schedule, with `;` between them.
MADE_WITH_SCHEDULE = "made_with_schedule"


class Setting(NamedTuple):
    """A value for a parameter or a compartment, as the user gave it. Text is an expression or a date."""

    name: str
    value: Any
    place: Place | None = None


class ParameterSet(NamedTuple):
    """The contents of a parameter file.

    `label` is what messages call it. If the file is a result, `json_fields` holds what else it says.
    """

    settings: list[Setting]
    label: str
    json_fields: Mapping[str, Any]
    path: Path | None = None


def read_parameters(path: Path) -> ParameterSet:
    """Return the contents of a JSON file or a table. A name that is given twice is refused."""
    settings, json_fields = _from_json(path) if path.suffix.lower() == ".json" else _from_table(path)
    seen: set[str] = set()
    for setting in settings:
        if setting.name in seen:
            raise error("E503", f"`{setting.name}` is given twice", "keep one", setting.place)
        seen.add(setting.name)
    return ParameterSet(settings, f"`{path}`", json_fields, path.absolute())


def _from_json(path: Path) -> tuple[list[Setting], dict[str, Any]]:
    """Return the settings of a JSON file, and the whole document if it is a result, or else {}."""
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
    json_fields = {}
    first = 0
    inner = dict(pairs).get("parameters")
    if isinstance(inner, tuple):  # the results of a fit, say
        json_fields = json.loads(source.text)
        pairs = inner
        first = max(source.text.find('"parameters"'), 0)

    def place_of(name: str) -> Place | None:
        start = source.text.find(f'"{name}"', first)
        return source.place(Span(start + 1, start + 1 + len(name))) if start >= 0 else None

    return [Setting(name, value, place_of(name)) for name, value in pairs], json_fields


def _from_table(path: Path) -> tuple[list[Setting], dict[str, Any]]:
    """Return the settings of a table, and a heading that says how its values were made."""
    table = read_table(path, Conventions(origin=""), ["name", "parameter", "value"])
    names = table.find_column("name", "parameter")
    values = table.find_column("value")
    if names is None or values is None:
        raise table.fault(table.header, 0, "the columns `name` and `value` are not both here", _FORMS)
    if not table.rows:
        raise table.fault(table.header, 0, "the table has no rows", _FORMS)
    for row in table.rows:
        if not row.cells[names]:
            raise table.fault(row, names, "this row has no name", "name its parameter, or remove the row")

    def value(row: Row) -> Any:
        cell = row.cells[values]
        if is_number(cell):
            return table.number(row, values)
        return table.date(row, values) or cell

    settings = [
        Setting(without_apostrophe(row.cells[names]), value(row), table.place(row, names))
        for row in table.rows
    ]
    json_fields: dict[str, Any] = {}
    if scenario := scenario_in(table):
        json_fields["scenario"] = scenario
    json_fields[MADE_WITH_SCHEDULE] = scheduled_in(table)
    return settings, json_fields


def provenance_columns(scenario: str | None, scheduled: Sequence[str]) -> dict[str, str]:
    """Return the title and the cell of each column in which a table of estimates says how it was made."""
    found = {MADE_UNDER: scenario, MADE_WITH_SCHEDULE: ";".join(scheduled)}
    return {title: cell for title, cell in found.items() if cell}


def scheduled_in(table: TextTable) -> tuple[str, ...]:
    """Return the parameters that followed a schedule when the table's values were made."""
    column = table.find_column(MADE_WITH_SCHEDULE)
    cells = () if column is None else (without_apostrophe(row.cells[column]) for row in table.rows)
    return tuple(dict.fromkeys(name for cell in cells for name in cell.split(";") if name))


def scenario_in(table: TextTable) -> str | None:
    """Return the scenario that the table's values were made under, or None. Several are refused."""
    if (column := table.find_column(MADE_UNDER)) is None:
        return None
    rows = [row for row in table.rows if row.cells[column]]
    for row in rows:
        if row.cells[column] != rows[0].cells[column]:
            raise table.fault(
                row, column, "the rows were made under different scenarios", "keep those of one"
            )
    return without_apostrophe(rows[0].cells[column]) if rows else None
