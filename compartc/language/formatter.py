"""Gives a spec one style of spacing. Its lines, comments, names and numbers stay as they were written."""

import bisect
import itertools
import re

from compartc.diagnostics import Findings, Source
from compartc.language import layout, lexer
from compartc.language.lexer import Token
from compartc.language.parser import parse_spec

_TIGHT_BEFORE = frozenset({",", ";", ")", "]", "%", "^", "..", "DT"})
_TIGHT_AFTER = frozenset({"(", "[", "^", ".."})
_INDENT = "    "


def format_spec(source: Source) -> str:
    """Return the text of a spec with uniform spacing, or raise its syntax errors."""
    findings = Findings(source)
    parse_spec(findings)
    findings.raise_errors()
    text = source.text
    lines = text.split("\n")
    starts = list(itertools.accumulate((len(line) + 1 for line in lines), initial=0))
    result = [line.rstrip().expandtabs(4) for line in lines]
    for statement in layout.statements(list(lexer.tokens(text))):
        spaced = zip(statement, _gaps(statement), strict=True)
        by_line = itertools.groupby(spaced, lambda pair: bisect.bisect(starts, pair[0].span.start) - 1)
        for k, (row, group) in enumerate(by_line):
            pairs = list(group)
            code = "".join(gap + _spelling(token, text) for token, gap in pairs).lstrip()
            if k > 0:
                code = _INDENT + code
            last_token = pairs[-1][0]
            comment_start = lines[row].find("#", last_token.span.end - starts[row])
            if comment_start >= 0:
                # A comment keeps its column, so that aligned ones stay aligned.
                column = max(len(lines[row][:comment_start].expandtabs(4)), len(code) + 2)
                code = code.ljust(column) + lines[row][comment_start:].rstrip()
            # Spacing can change a meaning: `1. ..3`.
            if _meaning(code) == _meaning(lines[row]):
                result[row] = code
    return re.sub(r"\n{3,}", "\n\n", "\n".join(result).strip("\n")) + "\n"


def _meaning(line: str) -> list[tuple[str, str]]:
    """Return the kind and text of a line's tokens, without regard to how operators are spelt."""
    return [(token.kind, token.text if token.kind.isupper() else "") for token in lexer.tokens(line)]


def _spelling(token: Token, text: str) -> str:
    """Return a token as the formatter writes it. Operators and quotation marks become plain ASCII."""
    written = text[token.span.start : token.span.end]
    if token.kind == "STRING":
        return f'"{written[1:-1]}"'
    if token.kind == "DT":
        return "/dt"
    if token.quoted:
        return written
    return token.text if token.kind.isupper() else token.kind


def _gaps(statement: list[Token]) -> list[str]:
    """Return the space to put before each token of a statement."""
    gaps = [""]
    kinds = [token.kind for token in statement]
    heading_end = kinds.index(":") if kinds[0] in ("at", "when", "scenario") else None
    depths = list(itertools.accumulate(layout.BRACKETS.get(kind, 0) for kind in kinds))
    for k, (before, kind) in enumerate(itertools.pairwise(kinds), 1):
        follows_a_sign = before in ("-", "+") and (k < 2 or kinds[k - 2] not in layout.OPERAND_ENDS)
        is_tight = (
            kind in _TIGHT_BEFORE
            or before in _TIGHT_AFTER
            or follows_a_sign
            or ("=" in (before, kind) and depths[k - 1] > 0)  # a named argument
            or k == heading_end
            or (before == "NAME" and kind in ("(", "["))
            or (before in ("DERIVATIVE", "DIFFERENTIAL") and not statement[k].quoted)
            or any(_is_fraction(statement[j - 1 : j + 2]) for j in (k - 1, k))
        )
        if is_tight:
            gaps.append("")
        else:
            gaps.append("  " if kind == "as" else " ")
    return gaps


def _is_fraction(tokens: list[Token]) -> bool:
    """Return whether the tokens are a fraction that was written without spaces, such as `1/7`."""
    kinds = [token.kind for token in tokens]
    return kinds == ["NUMBER", "/", "NUMBER"] and tokens[2].span.start - tokens[0].span.end == 1
