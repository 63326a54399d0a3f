"""Splits text into tokens. It raises no errors: what it cannot read becomes a BAD token."""

import datetime
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from compartc.diagnostics import Span
from compartc.spelling import canonical

RESERVED = frozenset({"if", "then", "else", "and", "or", "not", "for", "in", "new", "transfer"})

# Each maps to one character, so that offsets still point into the user's text.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("∼˜", "~")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("“”„‟", '"')
    | dict.fromkeys("\u200b\u2060\ufeff\u00ad", " ")
)
_OPERATOR_SPELLINGS = {"**": "^", "→": "->", "⟶": "->", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
_PRIMES = "'′’″"
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LONGEST_NUMBER = 400
_LONGEST_NAME = 500

_PATTERN = re.compile(
    r"""
      (?P<skip>[^\S\n]+|\#[^\n]*)
    | (?P<NEWLINE>\n)
    | (?P<DATE>[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}(?![0-9.]))
    | (?P<slashed_date>
        (?:[0-3]?[0-9](?P<mark>[/-])[0-3]?[0-9](?P=mark)(?:19|20)[0-9]{2}
          |(?:19|20)[0-9]{2}/[01]?[0-9]/[0-3]?[0-9])(?![0-9.]))
    | (?P<NUMBER>(?:[0-9]+(?:_[0-9]{3})*(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<STRING>"(?:[^"\\\n]|\\.)*")
    | (?P<quoted>`[^`\n]+`)
    | (?P<operator>->|\.\.|\*\*|[<>=!]=|[-+*/^<>=:@%~,;()\[\]→⟶≤⩽≥⩾≠])
    """,
    re.VERBOSE,
)
_STRAY_HINTS = {
    '"': 'close the text with a second `"` on the same line',
    "`": "a quoted name needs a closing backtick, as in `in`",
    "&": "write `and`",
    "|": "write `or`, or `abs(x)` for a magnitude",
    "!": "write `not`, or `!=`",
    "\\": "write plain names, such as `beta` or `β`; a line goes on after a trailing operator or comma",
    "∘": "`dW` is Itô's: for Stratonovich's `g ∘ dW`, write `g * dW` and add g g′ / 2 to the drift",
    "√": "write `sqrt(x)`",
    ".": "write `cos(x)` for `np.cos(x)`, `*` for `.*`, and no `...`; a number has one decimal point",
    "∅": "leave that side of the arrow empty: `-> S : 1`",
    **dict.fromkeys("{}", "group with round brackets; write a subscript as in `beta_1`"),
    **dict.fromkeys("'‘’", "text goes in double quotes"),
    **dict.fromkeys(_SUPERSCRIPTS, "write a power with `^`, as in `x^2` or `10^-5`"),
}


class Token(NamedTuple):
    """A word, number, string or operator of a spec.

    `kind` is NAME, NUMBER, DATE, STRING, NEWLINE, BAD, or the operator or keyword itself. `quoted` says that
    a name was written in backticks. A BAD token has an error message as its `text`, and a `hint`.
    """

    kind: str
    text: str
    span: Span
    quoted: bool = False
    hint: str = ""

    def is_word(self, *words: str) -> bool:
        """Return whether this is a name without backticks, and one of `words`."""
        return self.kind == "NAME" and not self.quoted and self.text in words


def is_plain_name(name: str) -> bool:
    """Return whether `name` can be written without backticks."""
    return name not in RESERVED and 0 < len(name) == _name_end(name, 0)


def tokens(original: str) -> Iterator[Token]:
    """Yield the tokens of a text, without its spaces and comments."""
    text = original.translate(_LOOKALIKES)
    position = 0
    while position < len(text):
        if match := _PATTERN.match(text, position):
            if match.lastgroup != "skip":
                yield _matched(match, original)
            position = match.end()
        elif (end := _name_end(text, position)) > position:
            word = text[position:end]
            yield _name(word, Span(position, end))
            position = end
        else:
            yield _stray(text[position], position)
            position += 1


def unify_spellings(statements: list[list[Token]]) -> Iterator[list[Token]]:
    """Yield the statements, with names that look alike (`μ′`, `µ'`) spelt as the first of them is."""
    spellings: dict[str, str] = {}
    for statement in statements:
        yield [
            token._replace(text=spellings.setdefault(canonical(token.text), token.text))
            if token.kind == "NAME"
            else token
            for token in statement
        ]


def _name(word: str, span: Span, quoted: bool = False) -> Token:
    """Return the token of a word: a name, a reserved word, or BAD if it is too long."""
    if len(word) > _LONGEST_NAME:
        return Token("BAD", f"a name may have {_LONGEST_NAME} characters", span, hint="shorten it")
    return Token(word if word in RESERVED and not quoted else "NAME", word, span, quoted)


def _name_end(text: str, start: int) -> int:
    """Return the offset just past the name that begins at `start`, or `start` if none does."""
    if not text[start : start + 1].isidentifier():
        return start
    end = start + 1
    while end < len(text) and (f"_{text[end]}".isidentifier() or text[end] in _PRIMES + _SUBSCRIPTS):
        end += 1
    return end


def _matched(match: re.Match[str], original: str) -> Token:
    """Return the token for a match of `_PATTERN`. `original` is the text with its lookalikes unchanged."""
    kind = match.lastgroup or ""
    text = match.group()
    span = Span(*match.span())
    inside = original[span.start + 1 : span.end - 1]
    if kind == "operator":
        return Token(_OPERATOR_SPELLINGS.get(text, text), text, span)
    if kind == "quoted":
        if not inside.isprintable() or "[" in inside:
            return Token("BAD", "this name holds a `[` or a control character", span, hint="remove it")
        return _name(inside, span, quoted=True)
    if kind == "STRING":
        return Token(kind, re.sub(r'\\(["\\])', r"\1", inside), span)
    if kind == "slashed_date":
        hint = "write a date as YYYY-MM-DD; if this is arithmetic, put spaces around the operators"
        return Token("BAD", f"`{text}` looks like a date", span, hint=hint)
    if kind == "DATE":
        try:
            return Token(kind, datetime.date(*map(int, text.split("-"))).isoformat(), span)
        except ValueError:
            return Token("BAD", f"there is no date {text}", span, hint="write a date as YYYY-MM-DD")
    if kind == "NUMBER" and not _is_representable(text):
        return Token("BAD", "this number is out of range", span, hint="numbers lie between 1e-307 and 1e308")
    return Token(kind, text, span)


def _is_representable(number: str) -> bool:
    """Return whether a written number is short enough, and within the range of a float."""
    digits, _, exponent = number.lower().partition("e")
    if len(number) > _LONGEST_NUMBER or abs(int(exponent or 0)) > _LONGEST_NUMBER:
        return False
    return float(digits) == 0 or 1e-308 < float(number) < float("inf")


def _stray(character: str, position: int) -> Token:
    """Return the BAD token for a character that begins no token."""
    shown = f"`{character}`" if character.isprintable() else f"U+{ord(character):04X}"
    if not character.isascii():
        shown += f" ({unicodedata.name(character, 'unnamed').lower()})"
    hint = _STRAY_HINTS.get(character, "remove it, or put the whole name in backticks")
    return Token("BAD", f"unexpected character {shown}", Span(position, position + 1), hint=hint)
