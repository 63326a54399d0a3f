"""Opens an SBML file, and refuses by name all that cannot be imported."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from compartc.diagnostics import CompartcError, Diagnostic, Source, Span, error, required
from compartc.files import read_text

# These only say how to draw or group a model.
_HARMLESS = ("layout", "render", "groups", "l3v2extendedmath")
_MOST_CHARACTERS, _DEEPEST = 50_000_000, 500


class Document:
    def __init__(self, path: Path) -> None:
        libsbml, text = required("libsbml", "sbml"), read_text(path)
        self.source = Source(str(path), text)
        _check_size(self.source)
        # It has been decoded, whatever it says of itself.
        body = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)
        self._document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
        self.model = self._document.getModel()
        if faults := list(self._packages()) or list(self._invalid()) or list(self._unsupported()):
            raise CompartcError(*dict.fromkeys(faults))

    def fault(self, code: str, element: Any, message: str, hint: str) -> Diagnostic:
        lines = self.source.text.split("\n", line := element.getLine() if element else 0)
        if not 0 < line <= len(lines):
            return Diagnostic(code, f"{self.source.name}: {message}", hint)
        start, text = sum(len(x) + 1 for x in lines[: line - 1]), lines[line - 1]
        return Diagnostic(
            code,
            message,
            hint,
            self.source.place(Span(start + len(text) - len(text.lstrip()), start + len(text))),
        )

    def refusal(self, element: Any, what: str) -> Diagnostic:
        return self.fault(
            "E702",
            element,
            f"{what} cannot be imported",
            "a spec has no such thing: rewrite the model without it",
        )

    def _packages(self) -> Iterator[Diagnostic]:
        spaces = self._document.getNamespaces()
        for k in range(spaces.getLength() if spaces else 0):
            found = re.search(r"sbml\.org/sbml/level3/version\d+/(\w+)/version", spaces.getURI(k))
            if found and found[1] not in _HARMLESS:
                hint = (
                    "flatten the model first, as libSBML can"
                    if found[1] == "comp"
                    else "only core SBML is read"
                )
                yield self.fault("E702", self._document, f"the package `{found[1]}` cannot be imported", hint)

    def _invalid(self) -> Iterator[Diagnostic]:
        problems = (self._document.getError(k) for k in range(self._document.getNumErrors()))
        serious = [x for x in problems if (x.isError() or x.isFatal()) and x.getPackage() in ("core", "")]
        for problem in serious[:5]:
            message = f"this is not valid SBML: {' '.join(problem.getShortMessage().split()).rstrip('.')}"
            yield self.fault("E701", problem, message, "mend it, or export it again")
        if not serious and (self.model is None or self._document.getLevel() < 2):
            yield self.fault(
                "E701", None, "this holds no model of SBML level 2 or 3", "export it again as level 3"
            )

    def _unsupported(self) -> Iterator[Diagnostic]:
        model = self.model
        yield from (
            self.refusal(rule, "an algebraic rule")
            for rule in model.rules
            if rule.isAlgebraic() and rule.isSetMath()
        )
        yield from (
            self.refusal(x, f"the fast reaction `{x.getId()}`")
            for x in model.reactions
            if x.isSetFast() and x.getFast()
        )
        for event in model.events:
            if (delay := event.getDelay()) and delay.isSetMath() and _number(delay) != 0:
                yield self.refusal(delay, "an event's delay")
        if not _is_file_order(list(model.events)):
            priorities = (event.getPriority() for event in model.events)
            yield from (self.refusal(x, "an event's priority") for x in priorities if x and x.isSetMath())


def _number(element: Any) -> float:
    """NaN, unless its formula is a plain number."""
    is_number = element and element.isSetMath() and element.getMath().isNumber()
    return element.getMath().getValue() if is_number else math.nan


def _is_file_order(events: list[Any]) -> bool:
    """Whether their priorities say only what a spec does anyway, as those of an export do."""
    ranks = [_number(event.getPriority()) for event in events]
    is_plain = (
        x.getTrigger() and x.getTrigger().getPersistent() and not x.getUseValuesFromTriggerTime()
        for x in events
    )
    return len(ranks) > 1 and all(a > b for a, b in itertools.pairwise(ranks)) and all(is_plain)


def _check_size(source: Source) -> None:
    """libSBML recurses, and a very deep file would crash it."""
    depth = deepest = 0
    for closing, empty in re.findall(r"<(/?)[A-Za-z][^<>]*?(/?)>", source.text[: _MOST_CHARACTERS + 1]):
        depth += -1 if closing else not empty
        deepest = max(deepest, depth)
    if len(source.text) > _MOST_CHARACTERS or deepest > _DEEPEST or "<!ENTITY" in source.text:
        hint = (
            f"a file may have {_MOST_CHARACTERS:,} characters and {_DEEPEST} "
            "levels, and no entities of its own"
        )
        raise error("E701", f"`{source.name}` is too large or too intricate to read", hint)
