"""Carries the names and roles that terms of equations have to the flows that they become."""

from typing import Any, NamedTuple

from compartc.diagnostics import Findings
from compartc.language import expressions as ex
from compartc.model.flows.gains_and_losses import Entry
from compartc.model.graph import Flow, Share


class Recovered(NamedTuple):
    losers: list[ex.Name]
    gainers: list[ex.Name]
    rate: ex.Expr
    # The terms that it is, or is part of.
    terms: list[Entry]
    role: str | None = None


class Marks:
    def __init__(self, marked: list[ex.Marked], findings: Findings) -> None:
        self._marked, self._findings = marked, findings

    def on(self, entry: Entry) -> ex.Marked | None:
        span = entry.term.span
        return next((x for x in self._marked if x.span.start < span.end and span.start < x.span.end), None)

    def applied(self, found: list[Recovered]) -> tuple[Flow, ...]:
        flows = tuple(map(self._flow, found))
        used = {mark.span for x in found for entry in x.terms if (mark := self.on(entry))}
        joined = {
            mark.span for x in found for e in x.terms if e.term.whole and (mark := self.on(e)) and mark.name
        }
        for mark in self._marked:
            if mark.span not in used or mark.span in joined:
                message = (
                    "this term is no flow of its own: it is 0, or other terms of its equation correct it"
                )
                self._findings.add("E210", mark.span, message, "put them all in one pair of brackets")
        return flows

    def _flow(self, found: Recovered) -> Flow:
        marks = list(filter(None, map(self.on, found.terms)))
        fields: dict[str, Any] = {"role": found.role}
        for field, given in (
            ("role", {x.role: x for x in marks if x.role}),
            ("name", {x.name.name: x for x in marks if x.name}),
        ):
            for word, mark in list(given.items())[1:]:
                message = f"this term is `{word}` here, and `{next(iter(given))}` in another equation"
                self._findings.add("E210", mark.span, message, f"they are one flow, so give it one {field}")
            fields[field] = next(iter(given), fields.get(field))
        sources, targets = (tuple(Share(place=x) for x in side) for side in (found.losers, found.gainers))
        return Flow(
            sources=sources,
            targets=targets,
            rate=found.rate,
            span=found.rate.span,
            from_equation=True,
            **fields,
        )
