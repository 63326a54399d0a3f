"""A spec as it is being typed: its statements, its faults, and its graph if it has one."""

import re
from functools import cached_property
from pathlib import Path

from compartc.diagnostics import CompartcError, Diagnostic, Source, Span, internal_error
from compartc.files import Snapshot
from compartc.language import layout, lexer
from compartc.language.lexer import Token
from compartc.model.build import build_graph
from compartc.model.graph import Graph
from compartc.model.infection.population import unclear_infection

# A stretch of the text, and what takes its place.
Edit = tuple[Span, str]


class Draft:
    """The text of a spec in an editor. It is lexed and checked only when that is first needed."""

    def __init__(self, text: str, path: Path) -> None:
        """Keep the letters as typed, unlike those of a file, so that columns stay those of the editor."""
        self.text = text.replace("\r\n", "\n").replace("\r", "\n")
        self.path = path
        self.source = Source(str(path), self.text)
        first_break = re.search(r"\r\n?|\n", text)
        self.line_end = first_break[0] if first_break else "\n"

    @cached_property
    def _checked(self) -> tuple[Graph | None, tuple[Diagnostic, ...]]:
        """Return the graph, or None if the text has errors; and the errors or the warnings."""
        try:
            graph, warnings = build_graph(self.source, Snapshot(self.path.parent))
            return graph, (*warnings, *unclear_infection(graph))
        except CompartcError as failure:
            return None, failure.diagnostics
        except RecursionError as cause:
            return None, (internal_error(cause),)

    @property
    def graph(self) -> Graph | None:
        """Return the checked model, or None if the text has errors."""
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

    def span_of(self, diagnostic: Diagnostic) -> Span:
        """Return the stretch of the text at which to show a diagnostic.

        A fault in a data file is shown where the spec names that file, and one without a place at the top.
        """
        place = diagnostic.place
        if not place:
            return Span(0, 0)
        if place.file == self.source.name:
            start = self.line_starts[place.line - 1] + place.column - 1
            return Span(start, min(start + place.length, len(self.text)))
        texts = (x for statement in self.statements for x in statement if x.kind == "STRING")
        return next((x.span for x in texts if Path(x.text).name == Path(place.file).name), Span(0, 0))

    def statement_at(self, offset: int) -> list[Token]:
        """Return the tokens of the last statement that begins at or before `offset`, if there is one."""
        return next((x for x in reversed(self.statements) if x[0].span.start <= offset), [])

    def edited(self, edits: list[Edit]) -> "Draft":
        """Return a new draft with these edits made. They must not overlap."""
        text = self.text
        for (start, end), new in sorted(edits, reverse=True):
            text = text[:start] + new + text[end:]
        return Draft(text, self.path)
