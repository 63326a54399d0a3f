"""Recognises syntax from other languages and from papers' tables, in a statement that does not parse."""

import re

from compartc.language.lexer import Token

_UNIT = r"(?:per|days?|d|weeks?|months?|years?|yrs?|hours?|people|persons?|individuals)\b"
_NAME = r"([^\W\d][\w']*)"
# A pattern for the statement's tokens, with spaces between them; what is wrong; and how to write it.
_PATTERNS = (
    (r"^%|% [^\W\d]\w\w|/ [/*]", "this is not a comment", "a comment begins with `#`"),
    (rf"^{_NAME} \( 0 \) = (.*)", "this is not an initial value", r"write `compartments \1 = \2`"),
    (rf"^init\w* {_NAME} = ", "this is not an initial value", r"write `compartments \1 = …`"),
    (rf"^{_NAME} \( t \) = ", "a name takes no `(t)`", r"write `let \1 = …`; it may use `t`"),
    (
        r"^(?:d / dt (?:\( )?|d(?=\w+dt = |[A-Z]\w* = ))(\w+?)(?:dt)? (?:\) )?= ",
        "this is not an equation",
        r"write `d\1/dt = …`",
    ),
    (
        rf"^{_NAME} (?:< -|:(?: =)?) [^:]*$",
        "this is not a declaration",
        r"write `param \1 = …`, or `let \1 = …` for a formula",
    ),
    (r"^[\w' ,]* (?:= >|= = >|- - >) ", "this is not an arrow", "an arrow is `->`"),
    (r"^(?:t|time|tspan) = ", "this does not set the time", "write `time 0 to 100`"),
    (
        r"^if .* then \w+ = ",
        "`if` does not begin a statement",
        "write `at 30: beta = 0.1`, or `when I > 100: beta = 0.1`",
    ),
    (
        rf"\d {_UNIT}",
        "a number takes no unit",
        'leave it out, or put it in the description: `param gamma = 1/7 "a day"`',
    ),
    (r"\d x 10\b", "`x` does not multiply", "write `3e-1`, or `3 * 10^-1`"),
    (
        r"^param .*\d [(\[] [\d.]+ [-,] [\d.]+ [)\]]",
        "this is not a range",
        "write `param beta = 0.3 in [0.2, 0.4]`",
    ),
    (r"^[^;]* ;$", "a statement does not end in `;`", "remove it"),
)


def explain_foreign_syntax(tokens: list[Token]) -> tuple[str, str] | None:
    """Return the message and the hint of the first pattern that matches, or None."""
    text = " ".join('""' if token.kind == "STRING" else token.text for token in tokens)
    if tokens[0].kind in ("claim", "erratum"):
        text = text.replace("%", "")
    for pattern, message, hint in _PATTERNS:
        if match := re.search(pattern, text[:2000]):
            return message, match.expand(hint)
    return None
