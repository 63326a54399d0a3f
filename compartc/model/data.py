"""The files that a spec reads."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from compartc.diagnostics import CompartcError, Findings
from compartc.files import Snapshot
from compartc.language import expressions as ex
from compartc.tables.conventions import CHOICES, Conventions

T = TypeVar("T")


class DataFiles:
    def __init__(self, files: Snapshot | Path, findings: Findings) -> None:
        self._files, self.findings = files if isinstance(files, Snapshot) else Snapshot(files), findings
        self.names: dict[str, None] = {}

    def read(self, call: ex.Expr, reader: Callable[..., T], needs_column: bool = True) -> T | None:
        """`reader(file, column, conventions)`, or None after an error.

        One without a place is put at the call.
        """
        operands = call.operands if isinstance(call, ex.Call) and call.function == "read" else ()
        texts = [operand.value for operand in operands if isinstance(operand, ex.Text)]
        settled: dict[str, str] = {}
        while (
            len(texts) > 1 and (name := texts[-1].partition("=")[0].strip()) in CHOICES and "=" in texts[-1]
        ):
            settled[name] = texts.pop().partition("=")[2].strip()
        if len(texts) + len(settled) != len(operands) or len(texts) not in ((2,) if needs_column else (1, 2)):
            hint = 'write `read("file.csv", "column")`; a formula is a `let`'
            self.findings.add("E205", call.span, "this must read one column of a file", hint)
            return None
        file, column = texts[0], texts[1] if texts[1:] else None
        self.names[file] = None
        try:
            return reader(self._files.read(file), column, Conventions(**settled, origin="spec"))
        except CompartcError as failure:
            for found in failure.diagnostics:
                if found.place:
                    self.findings.extend([found])
                else:
                    self.findings.add(found.code, call.span, found.message, found.hint)
            return None
