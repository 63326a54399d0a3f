"""The files that a spec reads."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from compartc.diagnostics import CompartcError, Diagnostic, Findings, Span
from compartc.files import File, Snapshot
from compartc.language import expressions as ex
from compartc.spelling import did_you_mean
from compartc.tables.conventions import SPEC_OPTIONS, conventions_of

T = TypeVar("T")

_NAMES = [name.replace("_", "-") for name in SPEC_OPTIONS]
_OPTION = re.compile(rf"\s*({'|'.join(_NAMES)})\s*=.*", re.DOTALL)


class DataFiles:
    """Reads the files of a spec's `read(…)` calls. `names` has those opened so far, in order."""

    def __init__(self, files: Snapshot | Path, findings: Findings) -> None:
        self._files = files if isinstance(files, Snapshot) else Snapshot(files)
        self.findings = findings
        self.names: dict[str, None] = {}

    def open(self, name: str) -> File:
        self.names[name] = None
        return self._files.read(name)

    def read(self, call: ex.Expr, reader: Callable[..., T], needs_column: bool = True) -> T | None:
        """Return `reader(file, column, conventions, warnings)` for a `read(…)` call; None on an error."""
        operands = call.operands if isinstance(call, ex.Call) and call.function == "read" else ()
        texts = [operand.value for operand in operands if isinstance(operand, ex.Text)]
        options: list[tuple[str, str]] = []
        while len(texts) > 1 and (option := _OPTION.fullmatch(texts[-1].replace("sum_", "sum-", 1))):
            options.insert(0, (option[1], texts.pop().partition("=")[2].strip()))
        allowed_counts = (2,) if needs_column else (1, 2)
        if len(texts) + len(options) != len(operands) or len(texts) not in allowed_counts:
            hint = 'write `read("file.csv", "column")`; a formula is a `let`'
            if len(texts) > 2 and "=" in texts[-1]:
                hint = "as to its options, " + did_you_mean(texts[-1].partition("=")[0], _NAMES)
            self.findings.add("E205", call.span, "this must read one column of a file", hint)
            return None
        diagnostics: list[Diagnostic] = []
        column = texts[1] if len(texts) > 1 else None
        try:
            return reader(self.open(texts[0]), column, conventions_of(options, "spec"), diagnostics)
        except CompartcError as failure:
            diagnostics += failure.diagnostics
            return None
        finally:
            self._report(diagnostics, call.span)

    def _report(self, diagnostics: list[Diagnostic], span: Span) -> None:
        """Record the diagnostics. One without a place of its own is put at `span`, the call."""
        for diagnostic in diagnostics:
            if diagnostic.place:
                self.findings.extend([diagnostic])
            else:
                self.findings.add(diagnostic.code, span, diagnostic.message, diagnostic.hint)
