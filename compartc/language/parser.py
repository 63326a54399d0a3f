"""Parses a spec one statement at a time, so that a mistake in one hides none in the others."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import lark

from compartc.diagnostics import Findings, Span
from compartc.language import layout, lexer, mistakes
from compartc.language.builder import Builder, InvalidStatementError
from compartc.language.expressions import Expr
from compartc.language.lexer import Token
from compartc.language.statements import Statement

# Leaves the later stages, which recurse, room on Python's stack.
DEEPEST_NESTING = 60
_MOST_CHARACTERS = 2_000_000

_NAME_PARTS = "name its parts with `let`"
_DECLARING = frozenset({"index", "compartments", "param", "let", "output", "input", "noise"})


class Spec(NamedTuple):
    """The statements of a spec that could be parsed."""

    statements: list[Statement]
    # Names that a broken statement seems to declare. Their uses are not further errors.
    doubtful_names: set[str]


class _ReplayLexer(lark.lexer.Lexer):
    """A lexer for Lark that only hands over the ready-made tokens of one statement."""

    def __init__(self, _: Any) -> None:
        pass

    def lex(self, tokens: Any) -> Iterator[lark.Token]:  # type: ignore[override]
        return iter(tokens)


@functools.cache
def _parser() -> tuple[lark.Lark, dict[str, str]]:
    """Return the parser, and the grammar's name for each operator and keyword."""
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    parser = lark.Lark(grammar, parser="lalr", lexer=_ReplayLexer, propagate_positions=True)
    return parser, {terminal.pattern.value: terminal.name for terminal in parser.terminals}


def parse_spec(findings: Findings) -> Spec:
    """Return the statements of `findings.source`, and add its syntax errors to `findings`."""
    if len(findings.source.text) > _MOST_CHARACTERS:
        hint = "write repeated parts once, with strata, and `read` data from files"
        findings.add("E109", Span(0, 0), f"a spec may have {_MOST_CHARACTERS:,} characters", hint)
        findings.raise_errors()
    spec = Spec([], set())
    statements = list(layout.statements(list(lexer.tokens(findings.source.text))))
    for tokens in lexer.unify_spellings(statements):
        parsed = _parse(tokens, findings)
        if parsed is None:
            spec.doubtful_names.update(_seemingly_declared(tokens))
        else:
            spec.statements.extend(parsed if isinstance(parsed, list) else [parsed])
    return spec


def parse_expression(findings: Findings) -> Expr:
    """Return the whole of `findings.source` as one expression, or raise its syntax errors."""
    tokens = [token for token in lexer.tokens(findings.source.text) if token.kind != "NEWLINE"]
    if not tokens:
        findings.add("E102", Span(0, 0), "a value is missing", "write a number or an expression")
    expr = _parse([Token("_VALUE", "", Span(0, 0)), *tokens], findings) if tokens else None
    findings.raise_errors()
    assert isinstance(expr, Expr)
    return expr


def _parse(tokens: list[Token], findings: Findings) -> Any:
    """Return what `Builder` makes of one statement, or None after adding its error to `findings`.

    The result is a statement, a list of statements, or an expression if the first token is `_VALUE`.
    """
    if bad := next((token for token in tokens if token.kind == "BAD"), None):
        findings.add("E101", bad.span, bad.text, bad.hint)
        return None
    if deep := _too_deep(tokens):
        findings.add("E108", deep.span, f"brackets are nested more than {DEEPEST_NESTING} deep", _NAME_PARTS)
        return None
    parser, terminals = _parser()
    # Lark wants a line and a column; the token's position in the statement serves as both.
    replayed: Any = [
        lark.Token(
            terminals.get(token.kind, token.kind), _value(token), token.span.start, i, i, i, i, token.span.end
        )
        for i, token in enumerate(tokens)
    ]
    try:
        tree = parser.parse(replayed)
        if _depth(tree) > DEEPEST_NESTING:
            message = f"this statement is nested more than {DEEPEST_NESTING} deep"
            findings.add("E108", tokens[0].span, message, _NAME_PARTS)
            return None
        return Builder().transform(tree)
    except lark.UnexpectedToken as failure:
        position = len(tokens) if failure.token.type == "$END" else failure.token.line
        kinds = {name: kind for kind, name in terminals.items()}
        expected = {kinds.get(name, name) for name in failure.expected}
        findings.add(*mistakes.explain(tokens, position, expected))
    except lark.exceptions.VisitError as failure:
        if not isinstance(failure.orig_exc, InvalidStatementError):
            raise
        findings.add("E102", *failure.orig_exc.args)
    return None


def _too_deep(tokens: list[Token]) -> Token | None:
    """Return the first bracket that is nested too deeply, or None."""
    depths = itertools.accumulate(layout.BRACKETS.get(token.kind, 0) for token in tokens)
    return next((token for token, depth in zip(tokens, depths, strict=True) if depth > DEEPEST_NESTING), None)


def _value(token: Token) -> str:
    """Return an operator in its standard spelling, and anything else as it was written."""
    return token.text if token.kind.isupper() else token.kind


def _depth(tree: lark.Tree[lark.Token]) -> int:
    """Return the number of levels of a parse tree, without recursion."""
    level, depth = [tree], 0
    while level:
        level = [child for node in level for child in node.children if isinstance(child, lark.Tree)]
        depth += 1
    return depth


def _seemingly_declared(tokens: list[Token]) -> set[str]:
    """Return the names that a statement which does not parse may have been meant to declare."""
    names = {after.text for before, after in itertools.pairwise(tokens) if before.kind == "as"}
    is_flow = any(token.kind == "->" for token in tokens)
    if tokens[0].kind in _DECLARING or (tokens[0].kind == "NAME" and not is_flow):
        names |= {token.text for token in tokens if token.kind == "NAME"}
    return names
