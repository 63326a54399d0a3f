"""Opening of a table's source. The format of a file is told by its first bytes."""

import contextlib
import gzip
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from compartc.diagnostics import error
from compartc.files import File, read_all, read_bytes, reading
from compartc.tables.conventions import Conventions
from compartc.tables.delimited import from_text
from compartc.tables.sheets import Sheet, from_columns

_TOO_LARGE = "keep only what the model needs"


class NamedColumns(NamedTuple):
    """Columns in memory, with the name by which messages tell them from others."""

    name: str
    columns: Any


@contextlib.contextmanager
def sheets_of(data: Any, options: Conventions) -> Iterator[list[Sheet]]:
    """Yield the sheets of a path, a `File` or columns in memory.

    The `rest` of a sheet can be read within this context.
    """
    if isinstance(data, NamedColumns):
        yield [from_columns(data.columns)._replace(name=data.name)]
        return
    if not isinstance(data, str | os.PathLike | File):
        yield [from_columns(data)]
        return
    path, held = data if isinstance(data, File) else (Path(data), None)
    with reading(path, held) as stream:
        yield _sheets(
            stream if stream.seekable() else io.BytesIO(read_all(stream, path, _TOO_LARGE)), path, options
        )


def rereadable(data: Any) -> Any:
    """Return the data in a form that can be read twice, as a pipe cannot."""
    if isinstance(data, str | os.PathLike) and not Path(data).is_file():
        return File(Path(data), read_bytes(Path(data)))
    return data


def _sheets(stream: IO[bytes], path: Path, options: Conventions) -> list[Sheet]:
    """Return the sheets of gzipped text, an xlsx workbook, a Parquet file or plain text."""
    start = stream.read(4)
    stream.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return [from_text(cast(IO[bytes], gzip.GzipFile(fileobj=stream)), path, options)]
    if start == b"\xd0\xcf\x11\xe0":
        raise error("E503", f"`{path}` is an old or locked workbook", "save it as .xlsx or .csv")
    if start == b"PK\x03\x04":
        from compartc.tables.workbooks import from_workbook

        return from_workbook(read_all(stream, path, _TOO_LARGE), path)
    if start == b"PAR1" and not stream.read(8)[4:].decode("latin-1").isprintable():
        from compartc.tables.parquet import from_parquet

        return [from_parquet(stream, path)]
    stream.seek(0)
    return [from_text(stream, path, options)]
