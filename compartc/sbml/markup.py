"""A first pass over the XML, which keeps for libSBML only what bears on results, on the same lines.

libSBML crashes on deep files, misreads numbers in silence, and rejects files for their decoration.
"""

import math
import re
from typing import NamedTuple
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from compartc.diagnostics import CompartcError, Diagnostic, Source, Span

_MOST_CHARACTERS, _DEEPEST, _MOST_OPERANDS = 50_000_000, 500, 20_000
_LIMITS = (
    f"a file may have {_MOST_CHARACTERS:,} characters and {_DEEPEST} levels, "
    f"with {_MOST_OPERANDS:,} operands open at once, and no entities of its own"
)
# These packages only say how to draw or group a model.
_DRAWING = re.compile(
    r"sbml\.org/sbml/level3/version\d+/(layout|render|groups)/|projects\.eml\.org/bcb/sbml/"
)
_REMARKS, _LABELS = ("notes", "annotation", "annotation-xml"), ("metaid", "sboTerm")
_REAL, _WHOLE = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", r"[-+]?\d+(?:\.0*)?"
_NUMBERS = {"real": [_REAL], "integer": [_WHOLE], "rational": [_WHOLE] * 2, "e-notation": [_REAL, _WHOLE]}


class _OpenElement(NamedTuple):
    """An XML element whose end tag has not been reached."""

    tag: str
    attributes: dict[str, str]
    # Where its start tag lies among the pieces, and the operands that were open before it.
    first: int
    operands: int


def fault_at(source: Source, line: int, code: str, message: str, hint: str) -> Diagnostic:
    """Return a diagnostic that points to a line, from 1, or only names the file if there is no such line."""
    lines = source.text.split("\n", line)
    if not 0 < line <= len(lines):
        return Diagnostic(code, f"{source.name}: {message}", hint)
    start = sum(len(x) + 1 for x in lines[: line - 1])
    text = lines[line - 1]
    span = Span(start + len(text) - len(text.lstrip()), start + len(text))
    return Diagnostic(code, message, hint, source.place(span))


class Markup:
    """The XML of an SBML file without its notes, annotations and drawings, and with plain numbers."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.warnings: list[Diagnostic] = []
        # By a function's id, the address by which its annotation says what it stands for.
        self.stands_for: dict[str, str] = {}
        # The tags and texts that are kept, each with its line.
        self._pieces: list[tuple[int, str]] = []
        self._open: list[_OpenElement] = []
        # The namespaces that the next start tag declares.
        self._declared: dict[str, str] = {}
        self._skipped = 0  # the depth within an element that is left out
        self._operands = 0
        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.namespace_prefixes = parser.buffer_text = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text
        parser.StartNamespaceDeclHandler = self._declare
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._refuse_size
        if len(source.text) > _MOST_CHARACTERS:
            self._refuse_size()
        try:
            # It has been decoded, whatever it says of itself.
            parser.Parse(re.sub(r"\A\s*<\?xml\s[^>]*>", lambda x: "\n" * x[0].count("\n"), source.text), True)
        except expat.ExpatError as cause:
            message = f"this is not valid XML: {expat.ErrorString(cause.code)}"
            raise self._invalid(message, "mend it, or export it again", cause.lineno) from None

    @property
    def text(self) -> str:
        """Return the XML that is kept, with each piece on the line where it stood."""
        parts = ['<?xml version="1.0" encoding="UTF-8"?>']
        reached = 1
        for line, piece in self._pieces:
            parts += "\n" * (line - reached), piece
            reached = max(reached, line)
        return "".join(parts)

    def _invalid(self, message: str, hint: str, line: int = 0) -> CompartcError:
        line = line or self._parser.CurrentLineNumber
        return CompartcError(fault_at(self._source, line, "E701", message, hint))

    def _refuse_size(self, *_: object) -> None:
        raise self._invalid("this file is too large or too intricate to read", _LIMITS)

    def _add(self, piece: str) -> None:
        self._pieces.append((self._parser.CurrentLineNumber, piece))

    def _declare(self, prefix: str | None, space: str | None) -> None:
        self._declared[f"xmlns:{prefix}" if prefix else "xmlns"] = space or ""

    def _start(self, name: str, given: dict[str, str]) -> None:
        """Handle a start tag: skip a remark or a drawing, or else keep the tag without its labels."""
        declared = self._declared
        self._declared = {}
        tag = _qualified_name(name)
        if len(self._open) + self._skipped >= _DEEPEST or self._operands > _MOST_OPERANDS:
            self._refuse_size()
        parent = self._open[-1] if self._open else None
        if self._skipped or _local_name(tag) in _REMARKS or _DRAWING.search(name):
            self._skipped += 1
            if parent and _local_name(parent.tag) == "functionDefinition" and "definition" in given:
                self.stands_for[parent.attributes.get("id", "")] = given["definition"]
            return
        if not parent and given.get("level") == "2" and any(map(_DRAWING.search, given)):
            message = "this level 2 file names level 3's packages for drawing, which are left out"
            hint = "they do not change the results"
            line = self._parser.CurrentLineNumber
            self.warnings.append(fault_at(self._source, line, "W701", message, hint))
        attributes = {x: space for x, space in declared.items() if not _DRAWING.search(space)}
        attributes |= {
            _qualified_name(x): y for x, y in given.items() if not (x in _LABELS or _DRAWING.search(x))
        }
        # libSBML nests the operands of a sum two at a time, so a long one is deep too.
        if parent and _local_name(parent.tag) == "apply":
            self._operands += 1
        self._open.append(_OpenElement(tag, attributes, len(self._pieces), self._operands))
        self._add(f"<{tag}{''.join(f' {x}={quoteattr(value)}' for x, value in attributes.items())}>")

    def _text(self, text: str) -> None:
        if not self._skipped and (_local_name(self._open[-1].tag) == "cn" or not text.isspace()):
            self._add(escape(text.replace("\n", " ")))

    def _end(self, _: str) -> None:
        """Handle an end tag. A number is rewritten as a plain decimal, and an empty list is dropped."""
        if self._skipped:
            self._skipped -= 1
            return
        tag, attributes, first, self._operands = self._open.pop()
        if _local_name(tag) == "cn":
            line = self._pieces[first][0]
            content = "".join(x for _, x in self._pieces[first + 1 :])
            self._pieces[first:] = [(line, self._number(tag, attributes, content))]
        elif _local_name(tag).startswith("listOf") and first == len(self._pieces) - 1:
            self._pieces.pop()  # most levels forbid an empty list
        else:
            self._add(f"</{tag}>")

    def _number(self, tag: str, attributes: dict[str, str], content: str) -> str:
        """Return the XML of a `<cn>` element as one plain decimal, or as the quotient of two."""
        kind = attributes.get("type", "real")
        parts = re.split(r"<[\w:]*sep\b[^>]*></[^>]*>", content)
        values = _values(kind, attributes.get("base", "10"), [part.strip() for part in parts])
        if not values or not all(map(math.isfinite, values)) or 0 in values[1:]:
            message = f"`{' <sep/> '.join(map(str.strip, parts))[:60]}` is not a number of the type `{kind}`"
            raise self._invalid(message, "write it as a plain decimal, such as <cn>1.5</cn>")
        spaces = "".join(f" {x}={quoteattr(y)}" for x, y in attributes.items() if x.startswith("xmlns"))
        numbers = "".join(f"<{tag}{spaces}>{x!r}</{tag}>" for x in values)
        prefix = tag.removesuffix("cn")
        return f"<{prefix}apply{spaces}><{prefix}divide/>{numbers}</{prefix}apply>" if values[1:] else numbers


def _values(kind: str, base: str, parts: list[str]) -> list[float]:
    """Return the value of a `<cn>`, or a rational's numerator and denominator; [] if the parts do not fit."""
    try:
        if base != "10":
            parts = [str(int(part, int(base))) for part in parts] if kind != "e-notation" else []
        if not all(re.fullmatch(x, part) for x, part in zip(_NUMBERS[kind], parts, strict=True)):
            return []
        if kind == "e-notation":
            digits, _, power = parts[0].lower().partition("e")
            parts = [f"{digits}e{int(power or 0) + int(parts[1].partition('.')[0])}"]
        return list(map(float, parts))
    except (KeyError, ValueError):
        return []


def _qualified_name(name: str) -> str:
    """Return a name as the file has it, `prefix:local`, from Expat's "namespace local prefix"."""
    return ":".join(name.split(" ")[:0:-1]) or name


def _local_name(tag: str) -> str:
    return tag.rpartition(":")[2]
