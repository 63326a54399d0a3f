"""Rows from a Parquet file, with the cells that the DataFrame it was saved from would give."""

import contextlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from compartc.diagnostics import error, required
from compartc.tables.sheets import Filters, Row, Sheet, as_cell, sheet_of


class _Column(NamedTuple):
    """A column of the sheet: where its values come from, and what turns each into a cell."""

    title: str
    # Its place in the file; or the values of a RangeIndex, which pandas keeps only in the metadata.
    source: int | range
    to_cell: Callable[[Any], str] = as_cell


def from_parquet(stream: IO[bytes], path: Path) -> Sheet:
    """Return a sheet that holds only the header. Its `rest` reads the rows."""
    arrow = required("pyarrow", "data")
    parquet = required("pyarrow.parquet", "data")

    @contextlib.contextmanager
    def checked() -> Iterator[None]:
        try:
            yield
        except (arrow.ArrowException, OSError, ValueError) as cause:
            raise error("E503", f"`{path}` cannot be read as Parquet: {cause}", "export it again") from None

    def passing(filters: Filters, _: int) -> Iterator[Row]:
        """Yield the rows that pass the filters, a batch at a time, numbered as if under a header on line
        1.
        """
        before = 0
        with checked():
            for batch in file.iter_batches(use_threads=False):
                arrays = [_array(arrow, batch, column.source, before) for column in columns]
                places = np.arange(len(batch))
                for k, passes in filters.items():
                    places = places[_filter_mask(arrays[k].take(places), columns[k].to_cell, passes)]
                cells = (
                    map(column.to_cell, array.take(places).to_pylist())
                    for column, array in zip(columns, arrays, strict=True)
                )
                yield from map(Row, (before + 2 + places).tolist(), map(list, zip(*cells, strict=True)))
                before += len(batch)

    with checked():
        file = parquet.ParquetFile(stream)
        columns = _columns(file.schema_arrow, file.metadata.num_rows)
    return sheet_of(str(path), "", [[column.title for column in columns]])._replace(rest=passing)


def _columns(schema: Any, rows: int) -> list[_Column]:
    """Return the columns of the file, with those of a DataFrame's index first."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    first: list[_Column] = []
    others: list[_Column] = []
    for level in index:
        if isinstance(level, dict) and level.get("name") and level["name"] not in schema.names:
            values = range(level["start"], level["stop"], level["step"])
            if len(values) == rows:  # a tool that drops rows may leave the metadata as it was
                first.append(_Column(str(level["name"]), values))
    for k, field in enumerate(schema):
        title = "" if field.name.startswith("__index_level_") else field.name
        column = _Column(title, k, _cell_writer(field))
        if field.name in index:
            first.append(column)
        else:
            others.append(column)
    return first + others


def _cell_writer(field: Any) -> Callable[[Any], str]:
    """Return what makes a cell of a stored value. pandas stores a period as its number since 1970."""
    metadata = field.metadata or {}
    # Once pandas has registered its types with Arrow, they are no longer left in the metadata.
    is_registered = hasattr(field.type, "extension_name")
    name = field.type.extension_name if is_registered else metadata.get(b"ARROW:extension:name", b"").decode()
    if name not in ("pandas.period", "pandas.interval"):
        return as_cell
    details = field.type.__arrow_ext_serialize__() if is_registered else metadata[b"ARROW:extension:metadata"]
    pandas = required("pandas", "data")
    options = json.loads(details)

    def to_cell(value: Any) -> str:
        if value is None:
            return ""
        if name == "pandas.period":
            return as_cell(pandas.Period(ordinal=value, freq=options["freq"]))
        ends = [value["left"], value["right"]]
        return as_cell(pandas.IntervalIndex.from_breaks(ends, closed=options["closed"])[0])

    return to_cell


def _array(arrow: Any, batch: Any, source: int | range, before: int) -> Any:
    """Return a column of the batch, in a type from which Arrow can take rows."""
    if isinstance(source, range):
        return arrow.array(source[before : before + len(batch)], arrow.int64())
    array = batch.column(source)
    if getattr(array.type, "extension_name", "").startswith("pandas."):
        return array.storage
    if arrow.types.is_string_view(array.type) or arrow.types.is_binary_view(array.type):
        return arrow.array(array.to_pylist(), arrow.large_string())
    return array


def _filter_mask(array: Any, to_cell: Callable[[Any], str], passes: Any) -> Any:
    """Return whether each element passes the filter, judging each distinct value once where possible."""
    if array.type.num_fields:  # Arrow cannot encode a struct, such as an interval
        return np.array([passes[to_cell(x)] for x in array.to_pylist()], dtype=bool)
    coded = array if hasattr(array, "dictionary") else array.dictionary_encode()
    verdicts = np.array([passes[to_cell(x)] for x in coded.dictionary.to_pylist()] + [passes[""]])
    return verdicts[coded.indices.cast("int64").fill_null(-1).to_numpy()]
