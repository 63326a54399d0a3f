"""The files that a spec reads."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from compartc.diagnostics import CompartcError, Findings
from compartc.language import expressions as ex

T = TypeVar("T")


class DataFiles:
    def __init__(self, folder: Path, findings: Findings) -> None:
        self.folder, self.findings = folder, findings
        self.names: dict[str, None] = {}

    def read(self, call: ex.Expr, reader: Callable[..., T], needs_column: bool = True) -> T | None:
        """`reader(path, column)`, or None after an error. One without a place is put at the call."""
        match call:
            case ex.Call((ex.Text(file), ex.Text(title)), "read"):
                column: str | None = title
            case ex.Call((ex.Text(file),), "read") if not needs_column:
                column = None
            case _:
                hint = 'write `read("file.csv", "column")`; a formula is a `let`'
                self.findings.add("E205", call.span, "this must read one column of a file", hint)
                return None
        self.names[file] = None
        try:
            return reader(self.folder / file, column)
        except CompartcError as failure:
            for found in failure.diagnostics:
                if found.place:
                    self.findings.extend([found])
                else:
                    self.findings.add(found.code, call.span, found.message, found.hint)
            return None
