"""Plain characters for a terminal whose code page lacks those that were meant."""

import codecs
import unicodedata
from typing import TextIO

BARS, PLAIN_BARS = "▁▂▃▄▅▆▇█", "_.-:=+*#"
# The name of an error handler for streams.
PLAIN = "compartc-plain"
_LOOKALIKES = {
    "-": "−–—‐‑─━",
    "|": "│┃",
    "*": "×·⋅∙∗",
    "/": "÷∕⁄",
    "'": "′‘’",
    '"': "″“”„‟",
    "~": "≈∼˜",
    "<=": "≤⩽",
    ">=": "≥⩾",
    "!=": "≠",
    "->": "→⟶",
    "<-": "←",
    "+/-": "±",
    "inf": "∞",
    "sqrt": "√",
    "sum": "∑",
    "d": "∂",
    "deg": "°",
    "ss": "ß",
}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_SPELLINGS = {sign: spelling for spelling, signs in _LOOKALIKES.items() for sign in signs}
_SPELLINGS |= dict(zip(BARS, PLAIN_BARS, strict=True))


def as_shown(text: str, stream: TextIO) -> str:
    """Return `text` as the stream will spell it, for views that line characters up."""
    if text.isascii():
        return text
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, PLAIN).decode(encoding)


def _ascii_spelling(character: str) -> str:
    """Return a character in ASCII: a lookalike, its letter without accents, its name, or else "?"."""
    if character.isascii() or character in _SPELLINGS:
        return _SPELLINGS.get(character, character)
    if (parts := unicodedata.normalize("NFKD", character)) != character:
        return "".join(map(_ascii_spelling, parts))
    if unicodedata.category(character) in ("Mn", "Cf"):  # accents, and marks without width
        return ""
    script, is_letter, name = unicodedata.name(character, "").partition(" WITH ")[0].partition(" LETTER ")
    if not is_letter or not script.startswith(("GREEK", "LATIN")):
        return "?"
    name = name.split()[-1].replace("LAMDA", "LAMBDA")
    return name.title() if character.isupper() else name.lower()


def _replace(failure: UnicodeError) -> tuple[str, int]:
    """Return the ASCII for the characters that could not be encoded, and the position at which to resume."""
    assert isinstance(failure, UnicodeEncodeError)
    text = failure.object
    spelling = ""
    for k in range(failure.start, failure.end):
        is_power = text[k] in _RAISED and (k == 0 or text[k - 1] not in _RAISED)  # 10² is not 102
        if is_power:
            spelling += "^"
        spelling += _ascii_spelling(text[k])
    return spelling, failure.end


codecs.register_error(PLAIN, _replace)
