"""A spec as it is being typed: its statements, its faults, and its graph if it has one."""

import re
from functools import cached_property
from pathlib import Path

from compartc.diagnostics import CompartcError, Diagnostic, Source, Span, of_own_fault
from compartc.files import Snapshot
from compartc.language import layout, lexer
from compartc.language.lexer import Token
from compartc.model.build import build_graph
from compartc.model.graph import Graph
from compartc.model.infection.population import unclear_infection

# A stretch of the text, and what takes its place.
Edit = tuple[Span, str]


class Draft:
    def __init__(self, text: str, path: Path) -> None:
        """Unlike a file's, its letters are not normalised, so that columns stay those of the editor."""
        self.text, self.path = text.replace("\r\n", "\n").replace("\r", "\n"), path
        self.source = Source(str(path), self.text)
        first_break = re.search(r"\r\n?|\n", text)
        self.line_end = first_break[0] if first_break else "\n"

    @cached_property
    def _checked(self) -> tuple[Graph | None, tuple[Diagnostic, ...]]:
        try:
            graph, warnings = build_graph(self.source, Snapshot(self.path.parent))
            return graph, (*warnings, *unclear_infection(graph))
        except CompartcError as failure:
            return None, failure.diagnostics
        except RecursionError as cause:
            return None, (of_own_fault(cause),)

    @property
    def graph(self) -> Graph | None:
        return self._checked[0]

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return self._checked[1]

    @property
    def error_count(self) -> int:
        return sum(x.severity == "error" for x in self.diagnostics)

    @cached_property
    def statements(self) -> list[list[Token]]:
        return list(layout.statements(list(lexer.tokens(self.text))))

    @cached_property
    def line_starts(self) -> list[int]:
        return [0, *(k + 1 for k, character in enumerate(self.text) if character == "\n")]

    def span_of(self, found: Diagnostic) -> Span:
        """A fault in a data file is shown where the spec names it, and one without a place at the top."""
        if (place := found.place) and place.file == self.source.name:
            start = self.line_starts[place.line - 1] + place.column - 1
            return Span(start, min(start + place.length, len(self.text)))
        texts = (x for statement in self.statements for x in statement if x.kind == "STRING")
        return next(
            (x.span for x in texts if place and Path(x.text).name == Path(place.file).name), Span(0, 0)
        )

    def statement_at(self, offset: int) -> list[Token]:
        """The last that begins at or before it."""
        return next((x for x in reversed(self.statements) if x[0].span.start <= offset), [])

    def edited(self, edits: list[Edit]) -> "Draft":
        text = self.text
        for (start, end), new in sorted(edits, reverse=True):
            text = text[:start] + new + text[end:]
        return Draft(text, self.path)
