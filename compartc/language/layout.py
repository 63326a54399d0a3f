"""Groups tokens into statements, and decides which of their words are keywords.

Most keywords are not reserved. The lexer gives them as names, and their place in a statement decides.
"""

import itertools
import re
from collections.abc import Iterator

from compartc.diagnostics import Span
from compartc.language.lexer import Token

# The words that begin a statement, and the keywords that each may hold further on.
STATEMENT_WORDS: dict[str, tuple[str, ...]] = {
    "model": (),
    "time": ("to", "step", "from", "discrete"),
    "index": (),
    "compartments": (),
    "infected": (),
    "param": (),
    "let": (),
    "output": (),
    "input": ("step", "linear"),
    "dfe": (),
    "scenario": (),
    "at": ("every",),
    "when": ("after",),
    "observe": ("with",),
    "prior": (),
    "noise": (),
    "claim": ("within", "under", "at"),
    "erratum": ("within", "under", "at"),
}
OPERAND_ENDS = frozenset({"NAME", "NUMBER", "DATE", "STRING", ")", "]", "%"})
# What each bracket adds to the depth of nesting.
BRACKETS = {"(": 1, "[": 1, ")": -1, "]": -1}

_FOLLOWS_A_NAME = frozenset({"->", ",", "+", "=", "[", "*", "/"})
_BEGINS_AN_OPERAND = frozenset({"NAME", "NUMBER", "DATE", "STRING"})
_BROWNIAN = re.compile(r"d[WB](?:[0-9₀-₉]+|_\w+)?")


def is_brownian(name: str) -> bool:
    """Return whether a name is written as the differential of a Brownian motion: `dW`, `dB2` or `dW_S`."""
    return bool(_BROWNIAN.fullmatch(name))


def statements(tokens: list[Token]) -> Iterator[list[Token]]:
    """Yield the tokens of each statement, without line ends. A keyword gets its own word as its kind."""
    current: list[Token] = []
    depth = 0
    for is_break, group in itertools.groupby(tokens, lambda token: token.kind == "NEWLINE"):
        if is_break:
            continue
        line = list(group)
        if current and not _continues(current, depth, line):
            yield _with_keywords(current)
            current, depth = [], 0
        current += line
        depth += sum(BRACKETS.get(token.kind, 0) for token in line)
    if current:
        yield _with_keywords(current)


def _continues(current: list[Token], depth: int, line: list[Token]) -> bool:
    """Return whether `line` continues the statement `current`, in which `depth` brackets are open.

    A statement goes on after an operator, a comma or an open bracket. But a line that looks like the start
    of a statement (`dX/dt =`, `param x` or a flow) is taken as one, so that an unclosed bracket spoils no
    others.
    """
    last = current[-1].kind
    if depth <= 0 and (last in OPERAND_ENDS or last == "BAD"):
        return False
    if _derivative_end(line) or (last == ";" and not current[0].is_word("at", "when")):
        return False
    if line[0].is_word(*STATEMENT_WORDS) and line[1:] and line[1].kind in _BEGINS_AN_OPERAND:
        is_name = line[0].is_word("noise") and not any(token.kind == "~" for token in line)
        return is_name or line[1].is_word("as", "to", "step", "every")
    if any(token.kind == "->" for token in line):
        # An arrow may be an event's next action, or end a flow whose sources began on the line before.
        if current[0].is_word("at", "when") and last in (":", ";"):
            return True
        return not _begins_with_keyword(current) and not any(token.kind in ("->", "=") for token in current)
    return True


def _begins_with_keyword(statement: list[Token]) -> bool:
    """Return whether the first word is a statement's keyword, and not a name spelt like one."""
    following = statement[1].kind if statement[1:] else ""
    return statement[0].is_word(*STATEMENT_WORDS) and following not in _FOLLOWS_A_NAME


def _derivative_end(line: list[Token]) -> int:
    """Return the position of the token `dt` if the line begins `dX/dt =`, or else 0."""
    first = line[0]
    if first.kind != "NAME" or first.quoted or not first.text.startswith("d"):
        return 0
    slash = 2 if first.text == "d" else 1
    if line[slash:] and line[slash].kind == "[":
        slash = next((i + 1 for i, token in enumerate(line) if token.kind == "]"), slash)
    kinds = [token.kind for token in line[slash - 1 : slash + 3]]
    is_equation = kinds[:1] in (["NAME"], ["]"]) and kinds[1:] == ["/", "NAME", "="]
    return slash + 1 if is_equation and line[slash + 1].is_word("dt") else 0


def _is_differential(statement: list[Token]) -> bool:
    """Return whether a statement begins `dX =`, `dX[a] =` or `dX(t) =`, and goes on to a `dt` or a `dW`."""
    first, kinds = statement[0], [token.kind for token in statement]
    if first.kind != "NAME" or first.quoted or not first.text.startswith("d") or "=" not in kinds:
        return False
    if first.text == "d":
        has_name = kinds[1] == "NAME" and kinds[2] in ("=", "[", "(")
    else:
        has_name = kinds[1] in ("=", "[", "(")
    equals = kinds.index("=")
    words = [token.text for token in statement[equals:] if token.kind == "NAME"]
    is_plain = {"/", "->"}.isdisjoint(kinds[:equals])
    return has_name and is_plain and any(word == "dt" or is_brownian(word) for word in words)


def _split_at_d(first: Token, kind: str) -> list[Token]:
    """Return the `d` that begins an equation as a token of this kind, and then the name joined to it."""
    mark = Token(kind, "d", Span(first.span.start, first.span.start + 1))
    name = Token("NAME", first.text[1:], Span(first.span.start + 1, first.span.end))
    return [mark] if first.text == "d" else [mark, name]


def _with_keywords(statement: list[Token]) -> list[Token]:
    """Return a statement with its keywords marked.

    `dX/dt` becomes DERIVATIVE, the name and DT. The `dX` of `dX = … * dt` becomes DIFFERENTIAL and the name.
    """
    first = statement[0]
    if end := _derivative_end(statement):
        head = _split_at_d(first, "DERIVATIVE") + statement[1 : end - 1]
        statement = [*head, statement[end]._replace(kind="DT"), *statement[end + 1 :]]
    elif _is_differential(statement):
        statement = _split_at_d(first, "DIFFERENTIAL") + statement[1:]
    first = statement[0]
    inner_keywords: tuple[str, ...] = ("as",)
    if _begins_with_keyword(statement):
        inner_keywords = STATEMENT_WORDS[first.text]
        first = first._replace(kind=first.text)
    marked = [first]
    for token in statement[1:]:
        # Two operands never stand side by side, so a word after one is a keyword.
        after_operand = marked[-1].kind in OPERAND_ENDS or marked[-1].kind == "discrete"
        marked.append(
            token._replace(kind=token.text) if after_operand and token.is_word(*inner_keywords) else token
        )
    return marked
