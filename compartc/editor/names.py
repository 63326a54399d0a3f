"""What each name in a draft refers to. It goes by tokens, so it works in text that does not parse."""

from collections.abc import Iterator
from typing import NamedTuple

from compartc.diagnostics import Span
from compartc.editor.draft import Draft, Edit
from compartc.language.layout import BRACKETS
from compartc.language.lexer import Token, tokens
from compartc.language.printer import show_name
from compartc.model.checking.hints import TALLIES
from compartc.spelling import canonical

_DECLARED_BY = {
    "compartments": "compartment",
    "param": "parameter",
    "let": "let",
    "output": "output",
    "input": "input",
    "noise": "noise",
    "index": "index",
}


class Mention(NamedTuple):
    """One occurrence of a name.

    Values, flows and scenarios each have their own `space` of names. `declares` is the kind of thing that
    this occurrence declares, such as "parameter", or empty if it only refers to one.
    """

    token: Token
    space: str
    declares: str = ""

    @property
    def key(self) -> tuple[str, str]:
        """Return what identifies the name: its space, and its canonical spelling."""
        return self.space, canonical(self.token.text)


class CannotRename(Exception):
    """A rename is refused. The argument says why."""


class SymbolTable:
    """The declarations of a draft's names, and all the mentions of those."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        mentions = [x for statement in draft.statements for x in _mentions(statement)]
        self.declarations = {x.key: x for x in reversed(mentions) if x.declares}
        axes = {name for (_, name), x in self.declarations.items() if x.declares == "index"}
        # Within square brackets, any other word is a label or a variable.
        mentions = [
            x._replace(space="value") if x.space == "subscript" and x.key[1] in axes else x for x in mentions
        ]
        self.mentions = [x for x in mentions if x.key in self.declarations]

    def at(self, offset: int) -> Mention | None:
        """Return the mention that `offset` lies in or touches, or None."""
        return next((x for x in self.mentions if x.token.span.start <= offset <= x.token.span.end), None)

    def references(self, mention: Mention) -> list[Span]:
        """Return the spans of all mentions of the same name, including its declaration."""
        return [x.token.span for x in self.mentions if x.key == mention.key]

    def renaming(self, mention: Mention, new: str) -> list[Edit]:
        """Return the edits that rename a name everywhere, or raise `CannotRename`."""
        name = new.strip().strip("`")
        written = show_name(name)
        if [x.kind for x in tokens(written)] != ["NAME"] or name == "t":
            raise CannotRename(f"`{new}` cannot be a name")
        key = (mention.space, canonical(name))
        if key in self.declarations and key != mention.key:
            raise CannotRename(f"`{name}` is taken")
        edits = []
        for span in self.references(mention):
            # `dS/dt` needs a space before a name in backticks.
            needs_space = written[0] == "`" and self.draft.text[span.start - 1 : span.start] == "d"
            edits.append((span, " " + written if needs_space else written))
        edited = self.draft.edited(edits)
        if edited.error_count > self.draft.error_count:
            raise CannotRename(next(x.message for x in edited.diagnostics if x.severity == "error"))
        if len(SymbolTable(edited).mentions) != len(self.mentions):
            raise CannotRename(f"`{name}` already has another meaning in this spec")
        return edits


def _mentions(statement: list[Token]) -> Iterator[Mention]:
    """Yield a statement's names. Those in square brackets have the provisional space "subscript"."""
    head = statement[0].kind
    kinds = ["", *(x.kind for x in statement), ""]
    # For each bracket that is open, whether it holds subscripts.
    opened: list[bool] = []
    for k, token in enumerate(statement):
        before, after = kinds[k], kinds[k + 2]
        change = BRACKETS.get(token.kind, 0)
        if change > 0:
            opened.append(token.kind == "[" and before == "NAME")
        elif change < 0 and opened:
            opened.pop()
        is_of_time = (
            head == "DIFFERENTIAL" and after == "(" and statement[k + 2 :] and statement[k + 2].is_word("t")
        )
        is_keyword = bool(opened) and after == "="  # of a named argument
        if (
            token.kind != "NAME"
            or (after == "(" and not is_of_time)
            or is_keyword
            or head in ("model", "time")
            or (head == "observe" and k == 1)
        ):
            continue
        is_first = not opened and before in (head, ",")
        if before == "as" or (before == "(" and k > 1 and statement[k - 2].is_word(*TALLIES)):
            yield Mention(token, "flow", "flow" if before == "as" else "")
        elif before in ("scenario", "under"):
            yield Mention(token, "scenario", "scenario" if before == "scenario" else "")
        elif any(opened):
            yield Mention(token, "subscript")
        elif head != "index" or k == 1:
            is_declared = is_first and head in _DECLARED_BY and (head != "output" or after in ("=", "["))
            yield Mention(token, "value", _DECLARED_BY[head] if is_declared else "")
