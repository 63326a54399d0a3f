"""A diagnostic's hint as an edit. One is offered only if checking the edited text shows that it helps."""

import itertools
import re
from collections.abc import Iterator

from compartc.diagnostics import Diagnostic, Span
from compartc.editor.draft import Draft, Edit
from compartc.language.layout import STATEMENT_WORDS

_MOST_TRIED = 6
_MULTIPLY = "Insert `*`"


def fixes(draft: Draft, found: Diagnostic) -> Iterator[tuple[str, Edit]]:
    """Each with its title."""

    def count(some: Draft) -> int:
        return sum((x.code, x.message) == (found.code, found.message) for x in some.diagnostics)

    for title, edit in itertools.islice(_candidates(draft, found), _MOST_TRIED):
        edited = draft.edited([edit])
        has_fewer = edited.error_count <= draft.error_count - (found.severity == "error")
        # A line shows only its first missing `*`, so putting that in may bring the next to light.
        if count(edited) < count(draft) and (has_fewer or title == _MULTIPLY):
            yield title, edit


def _candidates(draft: Draft, found: Diagnostic) -> Iterator[tuple[str, Edit]]:
    span, hint = draft.span_of(found), found.hint
    written, statement = draft.text[slice(*span)], draft.statement_at(span.start)
    if not (statement and found.place and found.place.file == draft.source.name):
        return
    line = draft.text.rfind("\n", 0, statement[0].span.start) + 1
    if re.fullmatch(r"(multiplication is written out:|to multiply, write) `.*`", hint):
        left, right, *_ = (x.span for x in statement if x.span.start >= span.start)
        yield _MULTIPLY, (Span(left.end, right.start), " * ")
    for snippet in re.findall(r"`([^`]+)`", hint):
        words = snippet.split()
        if words[1:2] == [written] and words[0] in STATEMENT_WORDS:
            yield (
                f"Add `{(declaration := snippet.replace('…', '1'))}`",
                (Span(line, line), declaration + "\n"),
            )
        elif snippet == "@":
            yield from (("Write `@`, for a rate per head", (x.span, "@")) for x in statement if x.kind == ":")
        elif re.search(rf"(mean|write|is) `{re.escape(snippet)}`", hint) and "…" not in snippet:
            new = re.sub(r"\((x|x, \w+)\)$", "", snippet)
            end = span.end + 3 * (draft.text[span.end : span.end + 3] == "(t)" and new == written)
            yield f"Write `{new}`", (Span(span.start, end), new)
    if re.search(r"\bremove (it|one)\b", hint):
        yield f"Remove `{written}`", (_item_around(draft, span) if found.code != "E101" else span, "")


def _item_around(draft: Draft, span: Span) -> Span:
    """One of the things that a statement lists, with its comma; or else the whole statement."""
    statement, depth, commas = draft.statement_at(span.start), 0, []
    for k, token in enumerate(statement):
        depth += (token.kind in "([") - (token.kind in ")]")
        commas += [k] * (token.kind == "," and not depth)
    earlier, later = (
        [k for k in commas if (statement[k].span.start < span.start) == side] for side in (True, False)
    )
    if later:
        return Span(span.start, statement[min(later[0] + 1, len(statement) - 1)].span.start)
    end = statement[-1].span.end
    if earlier:
        return Span(statement[earlier[-1]].span.start, end)
    return Span(statement[0].span.start, end + (draft.text[end : end + 1] == "\n"))
