"""Writing of result tables, at full precision. They are written as their rows arrive, in bounded memory.

`columns` map titles to arrays of one length. A `json_fields` is a result's metadata, such as its warnings.
"""

import contextlib
import csv
import io
import json
import math
import os
import zipfile
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import IO, Any, Protocol

from compartc.diagnostics import Diagnostic, error, required
from compartc.files import writing
from compartc.tables.sheets import FORMULA_MARKS

Columns = Mapping[str, Any]

FORMATS = (".csv", ".tsv", ".json", ".parquet", ".npz")
_ROWS_AT_ONCE = 4096


def check_format(path: Path, formats: tuple[str, ...] = FORMATS) -> str:
    """Return the path's suffix in lower case. Refuse one that is not among the `formats`."""
    suffix = path.suffix.lower()
    if suffix not in formats:
        raise error("E502", f"cannot tell the format of `{path}`", f"end its name in {', '.join(formats)}")
    if suffix == ".parquet":
        required("pyarrow.parquet", "data")
    return suffix


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, what could not be written or would replace an input."""
    read = list(filter(None, inputs))
    paths = list(filter(None, outputs))
    written = [os.path.realpath(path) for path in paths]
    for path, real in zip(paths, written, strict=True):
        if written.count(real) > 1:
            raise error("E502", f"`{path}` is named for two results", "give each a file of its own")
        if not path.parent.is_dir():
            raise error("E502", f"cannot write `{path}`", f"create the folder `{path.parent}` first")
        if path.exists() and any(file.exists() and path.samefile(file) for file in read):
            raise error("E502", f"`{path}` is an input of this result", "write to another file")


def with_warnings(json_fields: Mapping[str, Any], found: Iterable[Diagnostic]) -> dict[str, Any]:
    """Return a copy of the heading with these warnings added to its own."""
    return {**json_fields, "warnings": [*json_fields.get("warnings", ()), *(x.to_dict() for x in found)]}


def free_title(title: str, taken: Container[str]) -> str:
    """Return the title, with underscores added until it is not `taken` by one of the user's columns."""
    while title in taken:
        title += "_"
    return title


class Sink(Protocol):
    """A destination for a table. `add` appends rows, and `finish` is called once after the last."""

    def add(self, columns: Columns) -> None: ...

    def finish(self, json_fields: Mapping[str, Any]) -> None:
        """Complete the table. `json_fields` describes it, where the format has room for that."""


class Delimited:
    """A sink for CSV or TSV.

    If the table `is_data`, a missing value is an empty cell, and a whole number has no point.
    """

    def __init__(self, stream: IO[str], delimiter: str = ",", is_data: bool = False) -> None:
        self._stream = stream
        self._has_header = False
        self._to_python = _to_cells if is_data else _to_python
        self._writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")

    def add(self, columns: Columns) -> None:
        if not self._has_header:
            self._writer.writerow(map(_as_text, columns))
            self._has_header = True
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            parts = (column[start : start + _ROWS_AT_ONCE] for column in columns.values())
            cells = [
                map(_as_text, part.tolist()) if part.dtype.kind == "U" else self._to_python(part)
                for part in parts
            ]
            self._writer.writerows(zip(*cells, strict=True))

    def finish(self, json_fields: Mapping[str, Any]) -> None:
        self._stream.flush()


class _ByColumn:
    """The base of the sinks whose formats hold one whole column after another. It spools the rows."""

    def __init__(self) -> None:
        from compartc.tables.spool import Spool

        self._spool = Spool()
        self._rows = 0

    def add(self, columns: Columns) -> None:
        self._spool.add(columns)
        self._rows += len(next(iter(columns.values())))

    def __del__(self) -> None:
        self._spool.close()


class Json(_ByColumn):
    """A sink for one JSON object: the heading's keys, and then `columns`."""

    def __init__(self, stream: IO[str]) -> None:
        super().__init__()
        self._stream = stream

    def finish(self, json_fields: Mapping[str, Any]) -> None:
        write = self._stream.write
        write(to_json({**json_fields, "columns": {}}).removesuffix("}}\n"))
        for k, name in enumerate(self._spool.names):
            if k:
                write(", ")
            write(f"{to_json(name).rstrip()}: [")
            for i, piece in enumerate(self._spool.pieces(name)):
                if i:
                    write(", ")
                write(to_json(piece)[1:-2])  # without its brackets and its newline
            write("]")
        write("}}\n")
        self._stream.flush()


class _Npz(_ByColumn):
    """A sink for NumPy's `.npz`, with an array for each column and no heading."""

    def __init__(self, stream: IO[bytes]) -> None:
        super().__init__()
        self._stream = stream

    def finish(self, json_fields: Mapping[str, Any]) -> None:
        from numpy.lib import format as npy

        with zipfile.ZipFile(self._stream, "w") as archive:
            for name in self._spool.names:
                dtype = self._spool.dtype(name)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    header = {
                        "descr": npy.dtype_to_descr(dtype),
                        "fortran_order": False,
                        "shape": (self._rows,),
                    }
                    npy.write_array_header_1_0(member, header)
                    for piece in self._spool.pieces(name):
                        member.write(piece.astype(dtype).tobytes())


class _Parquet:
    """A sink for Parquet. The heading is stored as JSON, under the metadata key `compartc`."""

    def __init__(self, stream: IO[bytes], stack: contextlib.ExitStack) -> None:
        self._stream = stream
        self._stack = stack
        self._writer: Any = None

    def add(self, columns: Columns) -> None:
        table = required("pyarrow", "data").table(dict(columns))
        if self._writer is None:
            writer = required("pyarrow.parquet", "data").ParquetWriter(self._stream, table.schema)
            self._writer = self._stack.enter_context(writer)
        self._writer.write_table(table)

    def finish(self, json_fields: Mapping[str, Any]) -> None:
        self._writer.add_key_value_metadata({"compartc": to_json(json_fields)})


class TableFile:
    """A sink for a file, in the format that its suffix names. The `stack` closes the file.

    `path` is final once it has finished: partial results get a name that says so.
    """

    def __init__(self, path: Path, stack: contextlib.ExitStack, is_data: bool = False) -> None:
        self.path = path
        suffix = check_format(path)
        stream = stack.enter_context(writing(path, lambda: self.path))
        self._sink: Sink
        if suffix == ".npz":
            self._sink = _Npz(stream)
        elif suffix == ".parquet":
            self._sink = _Parquet(stream, stack)
        else:
            text = stack.enter_context(io.TextIOWrapper(stream, encoding="utf-8", newline=""))
            if suffix == ".json":
                self._sink = Json(text)
            else:
                self._sink = Delimited(text, "," if suffix == ".csv" else "\t", is_data)

    def add(self, columns: Columns) -> None:
        self._sink.add(columns)

    def finish(self, json_fields: Mapping[str, Any]) -> None:
        self._sink.finish(json_fields)
        if json_fields.get("partial"):
            self.path = partial_name(self.path)


def partial_name(path: Path) -> Path:
    return path.with_suffix(f".partial{path.suffix}")


def save(
    path: Path,
    columns: Columns,
    json_fields: Mapping[str, Any],
    inputs: Iterable[Path] = (),
    is_data: bool = False,
) -> Path:
    """Write a whole table, and return its final path. If this fails, nothing is written.

    The path may not be one of the `inputs`.
    """
    check_outputs([path], inputs)
    with contextlib.ExitStack() as stack:
        file = TableFile(path, stack, is_data)
        file.add(columns)
        file.finish(json_fields)
    return file.path


def to_json(document: Any) -> str:
    """Return the document as one line of strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if hasattr(value, "dtype"):
            value = _to_python(value)
        if isinstance(value, Mapping):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(document), ensure_ascii=False, allow_nan=False) + "\n"


def _as_text(text: str) -> str:
    """Return the text, after an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{text}" if text.startswith(FORMULA_MARKS) else text


def _to_python(column: Any) -> Any:
    """Return an array as Python values, with dates as ISO text."""
    return (column.astype(str) if column.dtype.kind == "M" else column).tolist()


def _to_cells(column: Any) -> Any:
    """Return the cells of a column, with NaN as an empty cell and no point in a whole number."""
    if column.dtype.kind != "f":
        return _to_python(column)
    return ["" if math.isnan(x) else repr(x).removesuffix(".0") for x in column.tolist()]
