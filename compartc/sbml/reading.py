"""Loading of an SBML file. Whatever cannot be imported is refused by name."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from compartc.diagnostics import CompartcError, Diagnostic, Source, required
from compartc.files import read_text
from compartc.sbml.markup import Markup, fault_at


class Document:
    """A checked SBML file: libSBML's `model`, and the `warnings` that have arisen so far."""

    def __init__(self, path: Path) -> None:
        libsbml = required("libsbml", "sbml")
        self.source = Source(str(path), read_text(path))
        markup = Markup(self.source)
        self.warnings = markup.warnings
        self._stands_for = markup.stands_for
        self._document = libsbml.readSBMLFromString(markup.text)
        self.model = self._document.getModel()
        faults = list(self._packages()) or list(self._validation_errors()) or list(self._unsupported_errors())
        if faults:
            raise CompartcError(*dict.fromkeys(faults))
        # The functions that mean `rateOf`, which SBML lacked before level 3 version 2.
        self.rate_functions = set(self._rate_of_functions())

    def fault(self, code: str, element: Any, message: str, hint: str) -> Diagnostic:
        """Return a diagnostic that points to an element's line, or to the file if the element is None."""
        return fault_at(self.source, element.getLine() if element else 0, code, message, hint)

    def warn(self, element: Any, message: str, hint: str) -> None:
        self.warnings.append(self.fault("W701", element, message, hint))

    def refusal(self, element: Any, what: str) -> Diagnostic:
        """Return the error that `what`, at this element, cannot be imported."""
        return self.fault(
            "E702",
            element,
            f"{what} cannot be imported",
            "a spec has no such thing: rewrite the model without it",
        )

    def _rate_of_functions(self) -> Iterator[str]:
        """Yield the ids of the functions that stand for `rateOf`. Warn of those, and of random draws.

        COPASI writes a function with a token body for what it means but SBML cannot say.
        """
        for function in self.model.function_definitions:
            name = function.getId()
            body = function.getBody()
            meaning = self._stands_for.get(name, "")
            is_rate = meaning.endswith("/Derivative") if meaning else name == "rateOf"
            if is_rate and function.getNumArguments() == 1 and body and body.isNaN():
                message = f"`{name}` is defined as NaN, and is read as its argument's rate of change"
                self.warn(function, message, "that is what COPASI means by it")
                yield name
            elif "distribution" in meaning.lower():
                message = f"`{name}` stands for a random draw, but its formula is used"
                self.warn(function, message, "a tool that draws it will give other results")

    def _packages(self) -> Iterator[Diagnostic]:
        """Yield an error for each SBML package in use that cannot be imported."""
        spaces = self._document.getNamespaces()
        for k in range(spaces.getLength() if spaces else 0):
            package = re.search(r"sbml\.org/sbml/level3/version\d+/(\w+)/version", spaces.getURI(k))
            if package and package[1] != "l3v2extendedmath":
                hint = (
                    "flatten the model first, as libSBML can"
                    if package[1] == "comp"
                    else "only core SBML is read"
                )
                yield self.fault(
                    "E702", self._document, f"the package `{package[1]}` cannot be imported", hint
                )

    def _validation_errors(self) -> Iterator[Diagnostic]:
        """Yield the first errors that libSBML found, or one if there is no model of level 2 or 3."""
        problems = (self._document.getError(k) for k in range(self._document.getNumErrors()))
        serious = [x for x in problems if (x.isError() or x.isFatal()) and x.getPackage() in ("core", "")]
        for problem in serious[:5]:
            message = f"this is not valid SBML: {' '.join(problem.getShortMessage().split()).rstrip('.')}"
            yield self.fault("E701", problem, message, "mend it, or export it again")
        if not serious and (self.model is None or self._document.getLevel() < 2):
            yield self.fault(
                "E701", None, "this holds no model of SBML level 2 or 3", "export it again as level 3"
            )

    def _unsupported_errors(self) -> Iterator[Diagnostic]:
        """Yield an error for each algebraic rule, fast reaction and priority that a spec cannot express."""
        model = self.model
        for rule in model.rules:
            if rule.isAlgebraic() and rule.isSetMath():
                yield self.refusal(rule, "an algebraic rule")
        for reaction in model.reactions:
            if reaction.isSetFast() and reaction.getFast():
                yield self.refusal(reaction, f"the fast reaction `{reaction.getId()}`")
        if not _is_file_order(list(model.events)):
            for event in model.events:
                priority = event.getPriority()
                if priority and priority.isSetMath():
                    yield self.refusal(priority, "an event's priority")


def _number(element: Any) -> float:
    """Return the value of an element whose formula is a plain number, or else NaN."""
    is_number = element and element.isSetMath() and element.getMath().isNumber()
    return element.getMath().getValue() if is_number else math.nan


def _is_file_order(events: list[Any]) -> bool:
    """Return whether the events' priorities say only what a spec does anyway, as an export's do."""
    ranks = [_number(event.getPriority()) for event in events]
    is_plain = (
        x.getTrigger() and x.getTrigger().getPersistent() and not x.getUseValuesFromTriggerTime()
        for x in events
    )
    return len(ranks) > 1 and all(a > b for a, b in itertools.pairwise(ranks)) and all(is_plain)
