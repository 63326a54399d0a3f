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
    def __init__(self, files: Snapshot | Path, findings: Findings) -> None:
        self._files, self.findings = files if isinstance(files, Snapshot) else Snapshot(files), findings
        self.names: dict[str, None] = {}

    def open(self, name: str) -> File:
        self.names[name] = None
        return self._files.read(name)

    def read(self, call: ex.Expr, reader: Callable[..., T], needs_column: bool = True) -> T | None:
        """`reader(file, column, conventions, warnings)`, or None after an error."""
        operands = call.operands if isinstance(call, ex.Call) and call.function == "read" else ()
        texts = [operand.value for operand in operands if isinstance(operand, ex.Text)]
        options: list[tuple[str, str]] = []
        while len(texts) > 1 and (option := _OPTION.fullmatch(texts[-1].replace("sum_", "sum-", 1))):
            options.insert(0, (option[1], texts.pop().partition("=")[2].strip()))
        if len(texts) + len(options) != len(operands) or len(texts) not in ((2,) if needs_column else (1, 2)):
            hint = 'write `read("file.csv", "column")`; a formula is a `let`'
            if len(texts) > 2 and "=" in texts[-1]:
                hint = "as to its options, " + did_you_mean(texts[-1].partition("=")[0], _NAMES)
            self.findings.add("E205", call.span, "this must read one column of a file", hint)
            return None
        found: list[Diagnostic] = []
        try:
            return reader(
                self.open(texts[0]), texts[1] if texts[1:] else None, conventions_of(options, "spec"), found
            )
        except CompartcError as failure:
            found += failure.diagnostics
            return None
        finally:
            self._report(found, call.span)

    def _report(self, found: list[Diagnostic], span: Span) -> None:
        """One without a place is put at the call."""
        for diagnostic in found:
            if diagnostic.place:
                self.findings.extend([diagnostic])
            else:
                self.findings.add(diagnostic.code, span, diagnostic.message, diagnostic.hint)
