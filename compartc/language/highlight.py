"""The Pygments lexer `comp`."""

import re
from collections.abc import Iterator
from typing import Any

from pygments import token as kinds
from pygments.lexer import Lexer

from compartc.language import layout, lexer

_STYLES = {
    "NUMBER": kinds.Number,
    "DATE": kinds.Literal.Date,
    "STRING": kinds.String,
    "BAD": kinds.Error,
    **dict.fromkeys("()[],;", kinds.Punctuation),
}


class CompLexer(Lexer):
    """Highlights specs from the compiler's own tokens, so that the two agree on what is a keyword."""

    name = "compartc"
    aliases = ("comp", "compartc")
    filenames = ("*.comp",)

    def get_tokens_unprocessed(self, text: str) -> Iterator[tuple[int, Any, str]]:
        position = 0
        for statement in layout.statements(list(lexer.tokens(text))):
            for token, following in zip(statement, [*(x.kind for x in statement[1:]), ""], strict=True):
                yield from _between(text, position, token.span.start)
                yield token.span.start, _style(token.kind, following), text[token.span.start : token.span.end]
                position = token.span.end
        yield from _between(text, position, len(text))


def _style(kind: str, following: str) -> Any:
    """Return the Pygments token type for a token of this kind. `following` is the next token's kind."""
    if kind == "NAME":
        return kinds.Name.Function if following == "(" else kinds.Name
    return _STYLES.get(kind, kinds.Keyword if kind.isalpha() else kinds.Operator)


def _between(text: str, start: int, end: int) -> Iterator[tuple[int, Any, str]]:
    """Yield the Pygments tokens between two of the compiler's: space, comments, and the slash of `dX/dt`."""
    for match in re.finditer(r"#.*|\s+|.", text[start:end]):
        if match[0].startswith("#"):
            style = kinds.Comment.Single
        elif match[0].isspace():
            style = kinds.Whitespace
        else:
            style = kinds.Operator
        yield start + match.start(), style, match[0]
