"""Messages, which go to standard error."""

import os
import re
import sys
from collections.abc import Iterable

from compartc.diagnostics import Diagnostic

_COLOURS = {"error": "31", "warning": "33"}


def say(message: str) -> None:
    print(message, file=sys.stderr)


def report(diagnostics: Iterable[Diagnostic]) -> None:
    in_colour = sys.stderr.isatty() and not os.environ.get("NO_COLOR") and os.name != "nt"
    for diagnostic in diagnostics:
        say((_coloured(diagnostic) if in_colour else str(diagnostic)) + "\n")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _coloured(diagnostic: Diagnostic) -> str:
    colour = _COLOURS[diagnostic.severity]
    text = re.sub(r"\A(\w+\[\w+\])(.*)", rf"\033[1;{colour}m\1\033[0;1m\2\033[0m", str(diagnostic))
    text = re.sub(r"(?m)^( +\| +)(\^+)$", rf"\1\033[1;{colour}m\2\033[0m", text)
    return re.sub(r"(?m)^( *\d* \|| +-->| += hint:)", r"\033[1;34m\1\033[0m", text)
