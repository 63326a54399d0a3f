"""A diagnostic's hint as an edit. One is offered only if checking the edited text shows that it helps."""

import itertools
import re
from collections.abc import Iterator

from compartc.diagnostics import Diagnostic, Span
from compartc.editor.draft import Draft, Edit
from compartc.language.layout import STATEMENT_WORDS

_MOST_TRIED = 6
_MULTIPLY = "Insert `*`"


def fixes(draft: Draft, diagnostic: Diagnostic) -> Iterator[tuple[str, Edit]]:
    """Yield the title and the edit of each quick fix for a diagnostic."""

    def count(version: Draft) -> int:
        return sum((x.code, x.message) == (diagnostic.code, diagnostic.message) for x in version.diagnostics)

    for title, edit in itertools.islice(_candidates(draft, diagnostic), _MOST_TRIED):
        edited = draft.edited([edit])
        most_errors = draft.error_count - 1 if diagnostic.severity == "error" else draft.error_count
        has_fewer = edited.error_count <= most_errors
        # A line shows only its first missing `*`, so putting that in may bring the next to light.
        if count(edited) < count(draft) and (has_fewer or title == _MULTIPLY):
            yield title, edit


def _candidates(draft: Draft, diagnostic: Diagnostic) -> Iterator[tuple[str, Edit]]:
    """Yield the titles and edits that the wording of a diagnostic's hint suggests, unchecked."""
    span = draft.span_of(diagnostic)
    hint = diagnostic.hint
    written = draft.text[span.start : span.end]
    statement = draft.statement_at(span.start)
    if not (statement and diagnostic.place and diagnostic.place.file == draft.source.name):
        return
    line = draft.text.rfind("\n", 0, statement[0].span.start) + 1
    if re.fullmatch(r"(multiplication is written out:|to multiply, write) `.*`", hint):
        left, right, *_ = (x.span for x in statement if x.span.start >= span.start)
        yield _MULTIPLY, (Span(left.end, right.start), " * ")
    for snippet in re.findall(r"`([^`]+)`", hint):
        words = snippet.split()
        if words[1:2] == [written] and words[0] in STATEMENT_WORDS:
            declaration = snippet.replace("…", "1")
            yield f"Add `{declaration}`", (Span(line, line), declaration + "\n")
        elif snippet == "@":
            yield from (("Write `@`, for a rate per head", (x.span, "@")) for x in statement if x.kind == ":")
        elif re.search(rf"(mean|write|is) `{re.escape(snippet)}`", hint) and "…" not in snippet:
            new = re.sub(r"\((x|x, \w+)\)$", "", snippet)
            end = span.end
            if new == written and draft.text.startswith("(t)", end):
                end += len("(t)")
            yield f"Write `{new}`", (Span(span.start, end), new)
    if re.search(r"\bremove (it|one)\b", hint):
        yield f"Remove `{written}`", (_item_around(draft, span) if diagnostic.code != "E101" else span, "")


def _item_around(draft: Draft, span: Span) -> Span:
    """Return the span of one item of a statement's list, with its comma; or of the whole statement."""
    statement = draft.statement_at(span.start)
    depth = 0
    commas = []  # those outside brackets
    for k, token in enumerate(statement):
        if token.kind in ("(", "["):
            depth += 1
        elif token.kind in (")", "]"):
            depth -= 1
        elif token.kind == "," and not depth:
            commas.append(k)
    earlier = [k for k in commas if statement[k].span.start < span.start]
    later = [k for k in commas if statement[k].span.start >= span.start]
    if later:
        return Span(span.start, statement[min(later[0] + 1, len(statement) - 1)].span.start)
    end = statement[-1].span.end
    if earlier:
        return Span(statement[earlier[-1]].span.start, end)
    if draft.text.startswith("\n", end):
        end += 1
    return Span(statement[0].span.start, end)
