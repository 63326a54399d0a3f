"""Errors and warnings that name a place, a cause and a fix."""

from __future__ import annotations

import importlib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

_MOST_ERRORS = 100
_EXCERPT_WIDTH = 110


class Span(NamedTuple):
    """A stretch of a source text, as character offsets."""

    start: int
    end: int


@dataclass(frozen=True)
class Place:
    """A stretch of one line of a file. Lines and columns count from 1, and `text` is the whole line."""

    file: str
    line: int
    column: int
    length: int
    text: str


@dataclass(frozen=True)
class Source:
    """A text, and the name that messages call it by."""

    name: str
    text: str

    def place(self, span: Span) -> Place:
        """Return the line and column of a span. One that covers several lines is cut at the first's end."""
        first = self.text.rfind("\n", 0, span.start) + 1
        last = self.text.find("\n", span.start)
        last = len(self.text) if last < 0 else last
        line = self.text.count("\n", 0, first) + 1
        length = max(1, min(span.end, last) - span.start)
        return Place(self.name, line, span.start - first + 1, length, self.text[first:last])

    def excerpt(self, span: Span) -> str:
        """Return the text of a span, with each run of white space as one space."""
        return " ".join(self.text[span.start : span.end].split())


@dataclass(frozen=True)
class Diagnostic:
    """One error or warning. `compartc explain CODE` describes its kind."""

    code: str
    message: str
    hint: str = ""
    place: Place | None = None

    @property
    def severity(self) -> str:
        """Return "error" or "warning"."""
        return "error" if self.code.startswith("E") else "warning"

    @property
    def _subject(self) -> tuple[str, Place | str | None]:
        """Return a key that is shared by diagnostics that say the same thing of different values."""
        return self.code, self.place or self.message.partition(" is ")[0]

    def __str__(self) -> str:
        lines = [f"{self.severity}[{self.code}]: {self.message}"]
        margin = " "
        if place := self.place:
            margin = " " * len(str(place.line))
            text, carets = _underlined(place)
            lines += [
                f"{margin}--> {place.file}:{place.line}:{place.column}",
                f"{margin} |",
                f"{place.line} | {text}",
                f"{margin} | {carets}",
            ]
        if self.hint:
            lines.append(f"{margin} = hint: {self.hint}")
        return "\n".join(printable(line) for line in lines)

    def to_dict(self) -> dict[str, Any]:
        """Return its code, message and hint for JSON, and its file, line and column if it has them."""
        fields: dict[str, Any] = {"code": self.code, "message": self.message, "hint": self.hint}
        if place := self.place:
            fields |= {"file": place.file, "line": place.line, "column": place.column}
        return fields


class CompartcError(Exception):
    """A fault in a spec, a file, an option or a run. `diagnostics` lists every one found."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class CompartcWarning(UserWarning):
    """The category of the warnings that the Python API issues."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during an ensemble or a sweep. `results` holds the members that were finished, or is None."""

    def __init__(self, results: Any = None) -> None:
        super().__init__()
        self.results = results


def error(code: str, message: str, hint: str = "", place: Place | None = None) -> CompartcError:
    """Return an exception that holds one diagnostic, for the caller to raise."""
    return CompartcError(Diagnostic(code, message, hint, place))


def once_each(found: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return the diagnostics without repeats: of those that differ only in their values, the first."""
    first: dict[Any, Diagnostic] = {}
    for diagnostic in found:
        first.setdefault(diagnostic._subject, diagnostic)
    return list(first.values())


def required(module: str, extra: str) -> Any:
    """Import and return an optional dependency, or raise E506 naming the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        hint = f'in compartc\'s folder, install it with `pip install ".[{extra}]"`'
        raise error("E506", f"{package} is not installed", hint) from None


class Findings:
    """Collects the diagnostics of one source, so that all are reported at once."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._found: dict[Diagnostic, None] = {}
        self._errors = 0

    def add(self, code: str, span: Span, message: str, hint: str = "") -> None:
        """Record a diagnostic at `span`. Raise CompartcError once there are too many errors to go on."""
        self._found[Diagnostic(code, message, hint, self.source.place(span))] = None
        if code.startswith("E"):
            self._errors += 1
        if self._errors > _MOST_ERRORS and len(self._found) > _MOST_ERRORS:
            last = Diagnostic("E109", f"checking stopped after {_MOST_ERRORS} errors", "mend these first")
            raise CompartcError(*self.in_order(), last)

    def extend(self, diagnostics: Iterable[Diagnostic]) -> None:
        self._found.update(dict.fromkeys(diagnostics))

    def line_of(self, span: Span) -> int:
        return self.source.place(span).line

    def in_order(self) -> tuple[Diagnostic, ...]:
        """Return the diagnostics by line and column, with those of this source first."""

        def position(found: Diagnostic) -> tuple[bool, int, int]:
            place = found.place
            return (place.file != self.source.name, place.line, place.column) if place else (True, 0, 0)

        return tuple(sorted(self._found, key=position))

    def raise_errors(self) -> None:
        """Raise CompartcError with all diagnostics, warnings included, if any is an error."""
        if any(found.severity == "error" for found in self._found):
            raise CompartcError(*self.in_order())


def printable(text: str) -> str:
    """Return `text` with nothing in it that could steer a terminal or end a line."""
    if text.isprintable():
        return text
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    if character.isprintable():
        return character
    return " " if character.isspace() else "\ufffd"


def _underlined(place: Place) -> tuple[str, str]:
    """Return the line of a place, shortened if it is long, and the carets that go beneath it."""
    text, start = place.text, place.column - 1
    if len(text) > _EXCERPT_WIDTH:
        cut = max(0, start - _EXCERPT_WIDTH // 2)
        head = "…" if cut else ""
        tail = "…" if len(text) > cut + _EXCERPT_WIDTH else ""
        text, start = head + text[cut : cut + _EXCERPT_WIDTH] + tail, start - cut + len(head)
    marked = text[start : start + place.length]
    return text.replace("\t", "    ").rstrip(), " " * _width(text[:start]) + "^" * max(1, _width(marked))


def _width(text: str) -> int:
    """Return the number of columns that the text takes in a terminal."""
    return sum(
        2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text.replace("\t", "    ")
        if not unicodedata.combining(character)
    )


def as_dicts(*groups: Iterable[Diagnostic]) -> list[dict[str, Any]]:
    """Return the diagnostics of all groups as one list of dicts, for JSON."""
    return [found.to_dict() for group in groups for found in group]


def internal_error(cause: Exception) -> Diagnostic:
    """Return the diagnostic for an exception that no check has foreseen."""
    if isinstance(cause, RecursionError):
        return Diagnostic("E108", "too many lets each rest on the one before", "shorten that chain")
    hint = "please report it with your spec; set COMPARTC_DEBUG=1 to see where it happened"
    return Diagnostic("E900", f"a fault in compartc itself: {type(cause).__name__}: {cause}", hint)
