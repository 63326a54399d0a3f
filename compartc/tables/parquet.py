"""Rows from a Parquet file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from compartc.diagnostics import error, required
from compartc.tables.sheets import Filters, Row, Sheet, as_cell, sheet_of


def from_parquet(stream: IO[bytes], path: Path) -> Sheet:
    """Only the header is read at first."""
    arrow, parquet = required("pyarrow", "data"), required("pyarrow.parquet", "data")

    @contextlib.contextmanager
    def checked() -> Iterator[None]:
        try:
            yield
        except (arrow.ArrowException, OSError, ValueError) as cause:
            raise error("E503", f"`{path}` cannot be read as Parquet: {cause}", "export it again") from None

    def passing(filters: Filters, _: int) -> Iterator[Row]:
        first = 2
        with checked():
            for batch in file.iter_batches(use_threads=False):
                places = np.arange(len(batch))
                for k, passes in filters.items():
                    places = places[_verdicts(batch.column(k).take(places), passes)]
                columns = (map(as_cell, column.take(places).to_pylist()) for column in batch.columns)
                yield from map(Row, (first + places).tolist(), map(list, zip(*columns, strict=True)))
                first += len(batch)

    with checked():
        file = parquet.ParquetFile(stream)
    titles = ["" if x.startswith("__index_level_") else x for x in file.schema_arrow.names]
    return sheet_of(str(path), "", [titles])._replace(rest=passing)


def _verdicts(column: Any, passes: Any) -> Any:
    coded = column if hasattr(column, "dictionary") else column.dictionary_encode()
    verdicts = np.array([passes[as_cell(x)] for x in coded.dictionary.to_pylist()] + [passes[""]])
    return verdicts[coded.indices.cast("int64").fill_null(-1).to_numpy()]
