"""Reading of an index's labels, and of arrays over indices. A file's labels must be those of the axes.

An array is written either as a column, with a row for each element, or as a grid, whose rows are the first
axis and whose columns are the second. Finer age bands than the index has are regrouped.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import Diagnostic, error
from compartc.files import File
from compartc.spelling import did_you_mean, listed
from compartc.tables.across import bands_across, keep_row_of_values
from compartc.tables.bands import bands_of, index_bands
from compartc.tables.contacts import stated_kind
from compartc.tables.conventions import OF_ARRAYS, OF_SERIES, Conventions
from compartc.tables.numbers import is_number
from compartc.tables.reader import read_table
from compartc.tables.regrouping import Grouping, aggregate_bands, grouping_of, table_bands
from compartc.tables.repeats import distinguishing_columns
from compartc.tables.sheets import Row
from compartc.tables.strata import Axis, positions_of
from compartc.tables.table import TextTable
from compartc.tables.titles import TOTALS, label_of, normalise_title

_POPULATION = ("population", "pop", "people", "count", "total", "value")


def read_labels(file: File, title: str, options: Conventions, notes: list[Diagnostic]) -> list[str]:
    """Return the distinct labels of a column, in order of first occurrence. Warnings go to `notes`."""
    options.refuse((*OF_SERIES, "time", *OF_ARRAYS), "labels")
    table = read_table(file, options, [title])
    column = table.column(title)
    if not table.rows:
        raise table.fault(table.header, column, "the table has no rows", "give a row for each label")
    for row in table.rows:
        cell = row.cells[column]
        if not cell:
            raise table.fault(row, column, "this row has no label", "fill it in, or remove the row")
        if cell.casefold() in TOTALS:
            hint = "remove the row, or rename it if it is a stratum"
            raise table.fault(row, column, f"`{cell}` would count everyone twice", hint)
        if table.is_guessed and not cell.isascii():
            hint = (
                options.remedy("encoding", ("cp1252",), "")
                + ", with the file's code page; or save it as UTF-8"
            )
            raise table.fault(row, column, "this label's letters depend on the encoding", hint)
    notes += table.warnings
    labels: dict[str, str] = {}
    for row in table.rows:
        cell = row.cells[column]
        # A code such as `01` is the same label as `1`, whichever way it is shown.
        is_kept = options.zeros and cell.isascii() and cell.isdecimal()
        labels.setdefault(label_of(cell), cell if is_kept else label_of(cell))
    return list(labels.values())


def read_array(
    file: File,
    title: str | None,
    options: Conventions,
    notes: list[Diagnostic],
    axes: Sequence[Axis],
    opener: Callable[[str], File],
) -> NDArray[np.float64]:
    """Return the array in a file, with a dimension for each of the `axes`. Warnings go to `notes`.

    `title` names the column of values, or is None for a grid. `opener` opens the file that the option
    `population` names.
    """
    options.refuse((*OF_SERIES, "time", "zeros"), "an array")
    # A grid's header holds the labels of its columns, but so does each row's first cell if the axes are
    # alike.
    if title:
        wanted = [title]
    else:
        wanted = [x for x in axes[-1].labels if not is_number(x)] if len(axes) == 2 else []
        if len(wanted) < 2 or index_bands(axes[-1].labels):
            wanted = []
    least = 1 if title else 2
    population = _Population(opener(options.population), options) if options.population else None
    if population and options.where:
        whole = read_table(file, options._replace(where=()), [*wanted, *options.titles], least)
        options = options._replace(where=population.take_filters(whole))
    table = read_table(file, options, wanted, least)

    age_axes = [axis for axis in axes if index_bands(axis.labels)]
    if not age_axes:
        options.refuse(OF_ARRAYS, "an index that has no age bands")
    if len(age_axes) != 2:
        options.refuse(("contacts", "participants"), "an array that is no matrix of age bands")
    stated_kind(options)  # options that contradict each other are refused, even if nothing is regrouped
    values = _array_of(table, title, axes, population)
    notes += table.warnings
    if population:
        notes += population.warnings
    return values


class _Population:
    """The table that `population` names. It is read only if it is needed."""

    def __init__(self, file: File, options: Conventions) -> None:
        self._file = file
        self._options = options
        self._file_options = Conventions(decimal=options.decimal, regroup="sum", origin="")
        # The columns that `where` names, and that only this file has.
        self._taken: set[str] = set()
        self.warnings: list[Diagnostic] = []

    def take_filters(self, other: TextTable) -> tuple[tuple[str, str], ...]:
        """Take over the filters on columns that this file has and the other table lacks. Return the rest."""
        where = self._options.where
        lacking = [title for title, _ in where if other.find_column(title) is None]
        if lacking:
            table = read_table(self._file, self._file_options, _POPULATION)
            self._taken = {title for title in lacking if table.find_column(title) is not None}
            self._read()  # a label that no row has is refused, even if nothing is regrouped
        return tuple((title, value) for title, value in where if title not in self._taken)

    def _read(self) -> tuple[TextTable, str | None]:
        """Return the table and the title of its values. A shared filter applies if its column varies."""
        table = read_table(self._file, self._file_options, _POPULATION)
        where = tuple(
            (title, value)
            for title, value in self._options.where
            if (k := table.find_column(title)) is not None
            and (title in self._taken or len(table.cells(k)) > 1)
        )
        if where:
            table = read_table(self._file, self._file_options._replace(where=where), _POPULATION)
        column = table.find_column(*_POPULATION)
        is_across = len(bands_across(table)) > 1
        return table, None if column is None or is_across else table.header.cells[column]

    def sizes(self, axis: Axis) -> NDArray[np.float64]:
        """Return the number of people in each band of the axis."""
        table, title = self._read()
        values = _array_of(table, title, [axis], None)
        self.warnings += [x for x in table.warnings if x not in self.warnings]
        return values

    def grouping(self, axis: Axis) -> Grouping | None:
        """Return how its bands, in order of age, make up those of the index; or None if it has no others."""
        table, title = self._read()
        if title is None:
            keep_row_of_values(table, axis)
        (places,) = table_bands(table, None if title is None else table.column(title), [axis])
        if not places:
            return None
        bands = bands_of(places)
        return grouping_of(table, {x: places[x] for x in sorted(bands, key=bands.__getitem__)}, axis)


def _array_of(
    table: TextTable, title: str | None, axes: Sequence[Axis], population: _Population | None
) -> NDArray[np.float64]:
    """Return the table's array, regrouped if its age bands are not those of the axes."""
    if title is None and len(axes) == 1:
        keep_row_of_values(table, axes[0])
    if title is None and len(axes) == 2:
        _keep_labelled_columns(table, axes)
    groupings = _groupings_of_bare_grid(table, axes, population) if population and title is None else {}
    if not groupings:
        bands = table_bands(table, None if title is None else table.column(title), axes)
        groupings = {k: grouping_of(table, places, axes[k]) for k, places in enumerate(bands) if places}
    if not groupings:
        return _as_written(table, title, axes)
    table_axes = [
        Axis(axis.name, groupings[k].labels) if k in groupings else axis for k, axis in enumerate(axes)
    ]
    values = _as_written(table, title, table_axes)
    people = population.sizes if population else None
    return aggregate_bands(table, title or table.header.cells[-1], values, groupings, axes, people)


def _groupings_of_bare_grid(
    table: TextTable, axes: Sequence[Axis], population: _Population
) -> dict[int, Grouping]:
    """Return the population's bands for a grid that has no labels, and is too large for the index."""
    rows = [row.cells for row in (table.header, *table.rows)]
    if _is_counter([x.lstrip("VX") for x in rows[0] if x]):
        rows = rows[1:]
    if len(rows) > 1 and len(rows[0]) > 1 and _is_counter([cells[0] for cells in rows]):
        rows = [cells[1:] for cells in rows]
    if not rows or not all(is_number(x) for cells in rows for x in cells):
        return {}
    shape = [len(rows), len(rows[0])] if len(axes) == 2 else [len(rows) * len(rows[0])]
    groupings = {}
    for k, (axis, size) in enumerate(zip(axes, shape, strict=False)):
        if index_bands(axis.labels) and size > len(axis.labels):
            grouping = population.grouping(axis)
            if grouping is None or len(grouping.labels) != size:
                return {}
            groupings[k] = grouping
    return groupings


def _as_written(table: TextTable, title: str | None, axes: Sequence[Axis]) -> NDArray[np.float64]:
    """Return the array of a table whose labels are those of the axes, from a column or from a grid."""
    if title is not None:
        return _from_column(table, table.column(title), axes)
    if len(axes) > 2:
        hint = 'give one row for each element, and name the column of values: `read("file.csv", "value")`'
        raise error("E503", f"a grid cannot hold an array with {len(axes)} axes", hint)
    return _from_grid(table, axes)


def _keep_labelled_columns(table: TextTable, axes: Sequence[Axis]) -> None:
    """Cut a grid down to its column of labels, put first, and its columns of values.

    Where words label both sides of a grid, they may stand anywhere, and among columns of remarks.
    """
    if any(map(is_number, (*axes[0].labels, *axes[1].labels))):
        return
    columns = list(zip(*(row.cells[: len(table.header.cells)] for row in table.rows), strict=True))
    labels = set(map(normalise_title, axes[0].labels))
    is_of_ages = bool(index_bands(axes[0].labels))
    sides = [
        k
        for k, cells in enumerate(columns)
        if set(map(normalise_title, cells)) == labels
        or (is_of_ages and index_bands(cells) and not any(map(is_number, cells)))
    ]
    titles = set(map(normalise_title, [*axes[1].labels, *bands_of(table.header.cells)]))
    kept = [
        k
        for k, cells in enumerate(columns)
        if any(map(is_number, cells)) or normalise_title(table.header.cells[k]) in titles
    ]
    if len(sides) == 1 and sides[0] not in kept:
        for row in (table.header, *table.rows):
            row.cells[:] = [row.cells[k] for k in (*sides, *kept)]


def _value(table: TextTable, row: Row, column: int) -> float:
    value = table.number(row, column)
    if value is None:
        raise table.fault(
            row, column, "this value is missing", "give every element, with 0 where there is none"
        )
    return value


def _positions(table: TextTable, cells: list[tuple[Row, int]], axis: Axis) -> list[int]:
    """Return the position on the axis of each cell's label. A cell that is no label is refused."""
    known = positions_of({row.cells[column] for row, column in cells}, axis, table.is_guessed)
    for row, column in cells:
        if row.cells[column] not in known:
            message = f"`{row.cells[column]}` is not a label of `{axis.name}`"
            raise table.fault(row, column, message, did_you_mean(row.cells[column], axis.labels))
    return [known[row.cells[column]] for row, column in cells]


def _label_positions(table: TextTable, cells: list[tuple[Row, int]], axis: Axis) -> list[int]:
    """Return, for each label of the axis, the index of the cell that holds it. Each must occur once."""
    positions = _positions(table, cells, axis)
    first = {position: k for k, position in reversed(list(enumerate(positions)))}
    for k, position in enumerate(positions):
        if first[position] != k:
            raise table.fault(*cells[k], f"`{axis.labels[position]}` appears twice", "keep one")
    if missing := [label for i, label in enumerate(axis.labels) if i not in first]:
        raise error("E503", f"`{table.name}` lacks {listed(missing)} of `{axis.name}`", "give every label")
    return np.argsort(positions).tolist()


def _is_counter(cells: list[str]) -> bool:
    """Return whether the cells count up from 0 or 1, as the row numbers of R and pandas do."""
    return any(list(map(label_of, cells)) == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _is_mostly_labels(cells: list[str], axis: Axis) -> bool:
    return not _is_counter(cells) and 2 * len(_as_labels(cells) & _as_labels(axis.labels)) > len(cells)


def _as_labels(cells: Iterable[str]) -> set[str]:
    return set(map(label_of, cells))


def _from_column(table: TextTable, column: int, axes: Sequence[Axis]) -> NDArray[np.float64]:
    """Return the array of a table that has one row for each element.

    The labels are in the columns named after the axes, or else in those with just the labels of an axis, or
    else in those of text. A vector without labels is taken in the order of its rows.
    """
    shape = [len(axis.labels) for axis in axes]
    values = [_value(table, row, column) for row in table.rows]
    named = [found for axis in axes if (found := table.find_column(axis.name)) is not None]
    others = [i for i in range(len(table.header.cells)) if i != column]
    textual = [
        i for i in others if not all(is_number(row.cells[i]) or not row.cells[i] for row in table.rows)
    ]
    fitting = [
        i
        for i in others
        if any(_as_labels(row.cells[i] for row in table.rows) == _as_labels(a.labels) for a in axes)
    ]
    fitting = [i for i in fitting if table.header.cells[i]]
    keys = next((found for found in (named, fitting, textual) if len(set(found)) >= len(axes)), None)
    if keys is None and len(axes) == 1:
        keys = [i for i in others if _is_mostly_labels([row.cells[i] for row in table.rows], axes[0])] or None
    if keys is None and len(axes) > 1:
        hint = f"add a column of labels for each of {listed(axis.name for axis in axes)}"
        raise error("E503", f"`{table.name}` does not say which element each row is", hint)
    if keys is None:
        _require_shape(table, [len(values)], axes)
        return np.array(values)
    places = [
        _positions(table, [(row, key) for row in table.rows], axis)
        for key, axis in zip(keys, axes, strict=False)
    ]
    array = np.full(shape, math.nan)
    for row, value, *position in zip(table.rows, values, *places, strict=True):
        if not math.isnan(array[tuple(position)]):
            apart = distinguishing_columns(table.rows, keys, [k for k in others if k not in keys])
            hint = "keep one row for each"
            if apart:
                choice = f"{table.title(apart[0])}={table.rows[0].cells[apart[0]]}"
                hint = f"its rows are told apart by `{table.title(apart[0])}`: " + table.conventions.remedy(
                    "where", (choice,), "keep one"
                )
            raise table.fault(row, keys[0], "this element appears twice", hint)
        array[tuple(position)] = value
    unfilled = np.argwhere(np.isnan(array))
    if len(unfilled):
        labels = ", ".join(axis.labels[i] for axis, i in zip(axes, unfilled[0], strict=True))
        raise error("E503", f"`{table.name}` has no row for {labels}", "give every element")
    return array


def _from_grid(table: TextTable, axes: Sequence[Axis]) -> NDArray[np.float64]:
    """Return the vector or matrix of a grid. Its rows are the first axis, and its columns the second.

    Either may have labels: the rows in a first column, the side, and the columns in a header.
    """
    rows = [table.header, *table.rows]
    width = len(table.header.cells)
    while width > 1 and not any(row.cells[width - 1] for row in rows):
        width -= 1
    is_labelled = len(rows) == 2 == len(positions_of(rows[0].cells[:width], axes[0], table.is_guessed))
    if len(axes) == 1 and (len(rows) <= 2 < width or is_labelled):  # a vector, written across
        values = np.array([_value(table, rows[-1], i) for i in range(width)])
        _require_shape(table, [width], axes)
        return (
            values[_label_positions(table, [(rows[0], i) for i in range(width)], axes[0])]
            if rows[1:]
            else values
        )
    columns = len(axes[1].labels) if axes[1:] else 1
    beside_corner = rows[0].cells[1:width] if width > 1 else rows[0].cells[:width]
    has_header = (
        not all(map(is_number, beside_corner))
        or not rows[0].cells[0]
        or (len(rows) == len(axes[0].labels) + 1 and _holds_labels(rows[0], width, axes))
    )
    body = rows[1:] if has_header else rows
    has_side = not all(is_number(row.cells[0]) for row in body) or not rows[0].cells[0]
    side = [row.cells[0] for row in body]
    has_side |= width == columns + 1 and (_is_counter(side) or _as_labels(side) == _as_labels(axes[0].labels))
    first = 1 if has_side else 0  # the first column of values
    is_vector = len(axes) == 1 and width - first == 1
    _require_shape(table, [len(body)] if is_vector else [len(body), width - first], axes)
    grid = np.array([[_value(table, row, i) for i in range(first, width)] for row in body])
    down = across = None
    if has_side and not _is_counter(side):
        down = _label_positions(table, [(row, 0) for row in body], axes[0])
    top = [cell.lstrip("VX") for cell in rows[0].cells[first:width]]
    if axes[1:] and len(body) < len(rows) and not _is_counter(top):
        across = _label_positions(table, [(rows[0], i) for i in range(first, width)], axes[1])
    if axes[1:] and axes[0].name == axes[1].name:  # the labels of one side then hold for both
        down, across = down or across, across or down
    if down:
        grid = grid[down]
    if across:
        grid = grid[:, across]
    return grid if axes[1:] else grid[:, 0]


def _holds_labels(row: Row, width: int, axes: Sequence[Axis]) -> bool:
    """Return whether a row of numbers is the header of a matrix: its columns' labels, or a counter."""
    cells = row.cells[max(width - len(axes[-1].labels), 0) : width]
    return len(axes) == 2 and (_is_counter(cells) or _as_labels(cells) == _as_labels(axes[1].labels))


def _require_shape(table: TextTable, found: list[int], axes: Sequence[Axis]) -> None:
    """Raise an error unless the shape that was found is that of the axes."""
    if found != [len(axis.labels) for axis in axes]:
        wanted = " × ".join(f"{len(axis.labels)} ({axis.name})" for axis in axes)
        message = f"`{table.name}` holds {' × '.join(map(str, found))} values, and the array needs {wanted}"
        hint = 'check the axes; to read one column, name it: `read("file.csv", "column")`'
        if not table.conventions.origin:  # the file of `population`, for which no column can be named
            hint = "give one number for each band, in a column with the header `population`"
        elif all(index_bands(axis.labels) for axis in axes):
            hint += (
                '. For finer age bands without labels, "population=FILE" must have as many bands as the grid'
            )
        raise error("E213", message, hint)
