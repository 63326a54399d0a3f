"""Prints messages and diagnostics, which all go to standard error."""

import dataclasses
import io
import os
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from compartc.diagnostics import Diagnostic
from compartc.report.terminal.plain import PLAIN, as_shown
from compartc.tables.writer import with_warnings

_COLOURS = {"error": "31", "warning": "33"}
_usage_warnings: list[Diagnostic] = []
# The warnings about a place that this command has printed. A spec and its run may both give one.
_reported: set[Diagnostic] = set()


def prepare_streams() -> None:
    """Make a pipe use UTF-8, and a terminal spell out the characters that it cannot show."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors=PLAIN)


def say(message: str) -> None:
    """Print a message to standard error, where it does not mix with a piped table."""
    print(message, file=sys.stderr)


def print_diagnostics(diagnostics: Iterable[Diagnostic]) -> None:
    """Print errors and warnings, in colour on a terminal. A warning about one place is printed once."""
    in_colour = sys.stderr.isatty() and not os.environ.get("NO_COLOR") and os.name != "nt"
    for diagnostic in diagnostics:
        if diagnostic in _reported:
            continue
        if diagnostic.place and diagnostic.severity == "warning":
            _reported.add(diagnostic)
        text = _as_shown(diagnostic)
        say((_coloured(text, _COLOURS[diagnostic.severity]) if in_colour else text) + "\n")


def begin_command(usage_warnings: list[Diagnostic]) -> None:
    """Report the warnings about a new command line, and keep them for the JSON of its result."""
    _reported.clear()
    _usage_warnings[:] = usage_warnings
    print_diagnostics(usage_warnings)


def with_usage_warnings(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return a result's JSON document, with the warnings about the command line among its own."""
    return with_warnings(document, _usage_warnings) if _usage_warnings else dict(document)


def _as_shown(diagnostic: Diagnostic) -> str:
    """Return the diagnostic's text, with the carets still under their words where `β` becomes `beta`."""
    place = diagnostic.place
    if place is None:
        return str(diagnostic)
    line = as_shown(place.text, sys.stderr)
    if line == place.text:
        return str(diagnostic)
    start = len(as_shown(place.text[: place.column - 1], sys.stderr))
    end = len(as_shown(place.text[: place.column - 1 + place.length], sys.stderr))
    shown = dataclasses.replace(place, text=line, column=start + 1, length=end - start)
    text = str(dataclasses.replace(diagnostic, place=shown))
    # The column that is named is still the file's.
    return text.replace(f":{place.line}:{shown.column}\n", f":{place.line}:{place.column}\n", 1)


def _coloured(text: str, colour: str) -> str:
    """Return the text of a diagnostic with ANSI colours for its code, its carets and its margin."""
    text = re.sub(r"\A(\w+\[\w+\])(.*)", rf"\033[1;{colour}m\1\033[0;1m\2\033[0m", text)
    text = re.sub(r"(?m)^( +\| +)(\^+)$", rf"\1\033[1;{colour}m\2\033[0m", text)
    return re.sub(r"(?m)^( *\d* \|| +-->| += hint:)", r"\033[1;34m\1\033[0m", text)
