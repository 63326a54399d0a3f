"""Carries the names and roles that terms of equations have to the flows that they become."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from compartc.diagnostics import Findings
from compartc.language import expressions as ex
from compartc.model.flows.gains_and_losses import EquationTerm
from compartc.model.graph import Flow, Share


class RecoveredFlow(NamedTuple):
    """A flow recovered from the equations, before it is given the name and the role of its terms."""

    losers: list[ex.Name]
    gainers: list[ex.Name]
    rate: ex.Expr
    # The terms that it is, or is part of.
    terms: list[EquationTerm]
    role: str | None = None
    # For a move between strata, the losses that it is part of. Their strata are not the flow's own.
    drawn_from: Sequence[EquationTerm] = ()


class MarkedTerms:
    """The terms that are written with a role or a name, as in `(new beta * S * I as infection)`."""

    def __init__(self, marked: list[ex.Marked], findings: Findings) -> None:
        self._marked, self._findings = marked, findings

    def on(self, entry: EquationTerm) -> ex.Marked | None:
        """Return the mark that overlaps the entry's term in the spec, or None."""
        span = entry.term.span
        return next((x for x in self._marked if x.span.start < span.end and span.start < x.span.end), None)

    def applied(self, recovered: list[RecoveredFlow], by_stratum: Collection[str]) -> tuple[Flow, ...]:
        """Return the flows with their names and roles. Report each mark that has no flow of its own.

        `by_stratum` names the flows that the spec counts stratum by stratum.
        """
        flows = tuple(map(self._flow, recovered))
        used = {mark.span for x in recovered for e in (*x.terms, *x.drawn_from) if (mark := self.on(e))}
        moving = {mark.span for x in recovered for entry in x.drawn_from if (mark := self.on(entry))}
        joined = {
            mark.span
            for x in recovered
            for e in x.terms
            if e.term.whole and (mark := self.on(e)) and mark.name
        }
        for mark in self._marked:
            if mark.span not in used or mark.span in joined:
                message = (
                    "this term is no flow of its own: it is 0, or other terms of its equation correct it"
                )
                self._findings.add("E210", mark.span, message, "put them all in one pair of brackets")
            elif mark.span in moving and mark.name and mark.name.name in by_stratum:
                message = f"`{mark.name.name}` moves people between strata, so it has only a total"
                hint = "to count it by stratum, write it as a flow, as in `A[j] -> A[j + 1] @ r as leaving`"
                self._findings.add("E210", mark.span, message, hint)
        return flows

    def _flow(self, recovered: RecoveredFlow) -> Flow:
        """Return one flow with the marks of its terms, and report marks that disagree."""
        marks = list(filter(None, map(self.on, recovered.terms)))
        names = [mark for mark in map(self.on, recovered.drawn_from) if mark and mark.name]
        fields: dict[str, Any] = {"role": recovered.role}
        for field, given in (
            ("role", {x.role: x for x in marks if x.role}),
            ("name", {x.name.name: x for x in marks + names if x.name}),
        ):
            for word, mark in list(given.items())[1:]:
                message = f"this term is `{word}` here, and `{next(iter(given))}` in another place"
                self._findings.add("E210", mark.span, message, f"they are one flow, so give it one {field}")
            fields[field] = next(iter(given), fields.get(field))
        sources, targets = (
            tuple(Share(place=x) for x in side) for side in (recovered.losers, recovered.gainers)
        )
        return Flow(
            sources=sources,
            targets=targets,
            rate=recovered.rate,
            span=recovered.rate.span,
            from_equation=True,
            **fields,
        )
