"""Recovers flows from `dX/dt` equations, by pairing what one compartment loses with what another gains.

The pairing never changes an equation: whatever is left of a loss becomes an outflow, and a gain
without a partner becomes an inflow.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from compartc.diagnostics import Findings
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.flows.gains_and_losses import EquationTerm, equation_terms, net_coefficient
from compartc.model.flows.marks import MarkedTerms, RecoveredFlow
from compartc.model.flows.sources import warn_of_source
from compartc.model.flows.strata import moves_between_strata
from compartc.model.flows.terms import Monomial, Polynomial, TermSplitter
from compartc.model.graph import Flow, Graph


class _Loss:
    """All that one compartment loses in proportion to one function of the state."""

    def __init__(self, graph: Graph, entries: list[EquationTerm]) -> None:
        self.graph, self.compartment = graph, entries[0].compartment
        self.written = entries
        self.whole = net_coefficient(entries)
        self.paired: list[EquationTerm] = []

    def terms_of(self, gain: EquationTerm) -> list[EquationTerm]:
        """Return the terms of this loss that a paired gain is taken from."""
        twins = [entry for entry in self.written if entry.coefficient == gain.coefficient]
        holding = [x for x in self.written if any(a <= b for a in x.coefficient for b in gain.coefficient)]
        return twins[:1] or holding or self.written

    def left_after(self, *gains: EquationTerm) -> Polynomial:
        """Return the coefficient that is left once the paired gains and `gains` are taken out."""
        return net_coefficient(self.written, [*self.paired, *gains])

    def covers(self, gain: EquationTerm, point: Point) -> bool:
        """Return whether the gain is part of this loss: a term of it, or a share that fits at `point`."""
        if _strata(self.compartment) != _strata(gain.compartment):
            return False
        if all(scale > 0 for scale in self.left_after(gain).values()):
            return True
        gained = [monomial for monomial, scale in gain.coefficient.items() if scale > 0]
        is_share = all(any(lost <= monomial for lost in self.whole) for monomial in gained)
        if not (is_share or self._adds_up(gain)):
            return False
        over = ex.free_variables(self.compartment)
        lost = sum(point.everywhere(entry.term.size, over) for entry in self.written)
        gained_size = sum(point.everywhere(entry.term.size, over) for entry in (*self.paired, gain))
        return bool(np.all(gained_size <= lost * (1 + 1e-12)))

    def _adds_up(self, gain: EquationTerm) -> bool:
        """Return whether the loss's rate is a parameter made from the gain's, as in `param k = g + d`."""
        graph, lost = self.graph, [entry.term.size for entry in self.written]
        gained = graph.reads(gain.term.size) & graph.parameters.keys()
        return bool(gained) and gained <= graph.rests_on(*lost) - graph.reads(*lost)

    def outflows(self, marks: MarkedTerms) -> Iterator[RecoveredFlow]:
        """Yield what no gain has taken, as flows without a target. A marked term gets its own flow."""
        groups: dict[ex.Marked | None, list[EquationTerm]] = defaultdict(list)
        for entry in self.written:
            groups[marks.on(entry)].append(entry)
        for written in groups.values():
            paired = [gain for gain in self.paired if self.terms_of(gain)[0] in written]
            if not net_coefficient(written, paired):
                continue
            kept, subtracted = list(written), []
            for gain in paired:
                if twin := next((entry for entry in kept if entry.coefficient == gain.coefficient), None):
                    kept.remove(twin)
                else:
                    subtracted.append(ex.Minus((gain.term.size,)))
            rest = ex.add([*(x.term.size for x in kept), *subtracted], (kept or written)[0].term.span)
            yield RecoveredFlow([self.compartment], [], rest, written)


def _strata(place: ex.Name) -> set[ex.Index]:
    """Return the variable indices of a place. A loss and a gain make one flow only if they agree in these."""
    return {index for index in ex.indices_of(place) if index.variable}


def recover_flows(
    graph: Graph, equations: dict[ex.Name, ex.Expr], marked: list[ex.Marked], findings: Findings
) -> tuple[Flow, ...]:
    """Return flows that add up to the equations, and warn of gains that no equation loses.

    `equations` maps each place to its right-hand side, and `marked` has the terms that carry a name or a
    role. If inlining the lets leaves fewer gains without a partner, that pairing is used.
    """
    point = Point(graph, graph.clock.start, dict.fromkeys(graph.compartments, 1.0))
    marks = MarkedTerms(marked, findings)
    splitter = TermSplitter(graph, False, equations.values())
    recovered, unpaired = _pair(splitter, equations, point, marks)
    if unpaired:
        inlined, still_unpaired = _pair(
            TermSplitter(graph, True, equations.values()), equations, point, marks
        )
        if len({gain.term.span for gain in still_unpaired}) < len({gain.term.span for gain in unpaired}):
            recovered, unpaired = inlined, still_unpaired
    formulas = [*equations.values(), *graph.dynamic_formulas(), *(x.value for x in graph.lets.values())]
    formulas += [x for observation in graph.observations for x in observation.arguments]
    formulas += [x for claim in graph.claims for x in claim.formulas()]
    read = graph.nodes(*formulas)
    flows = marks.applied(recovered, {x.flow for x in read if isinstance(x, ex.Tally) and x.indices})
    whole = graph.model_copy(update={"flows": graph.flows + flows})
    for gain in {gain.term.span: gain for gain in reversed(unpaired)}.values():
        if not marks.on(gain):
            warn_of_source(whole, gain, splitter, findings)
    return flows


def _pair(
    splitter: TermSplitter, equations: dict[ex.Name, ex.Expr], point: Point, marks: MarkedTerms
) -> tuple[list[RecoveredFlow], list[EquationTerm]]:
    """Return the flows, and the gains that depend on the state and found no partner."""
    flows, others = moves_between_strata(splitter, equation_terms(splitter, equations, point))
    groups: dict[Monomial, list[EquationTerm]] = defaultdict(list)
    for entry in others:
        groups[splitter.state_part(entry.term)].append(entry)
    unpaired = []
    read = splitter.graph.reads(*equations.values())
    for state_part, entries in groups.items():
        lost: dict[ex.Name, list[EquationTerm]] = defaultdict(list)
        for entry in entries:
            if entry.term.sign < 0:
                lost[entry.compartment].append(entry)
        losses = [_Loss(splitter.graph, terms) for terms in lost.values()]
        gains = [entry for entry in entries if entry.term.sign > 0]
        # A gain that is a loss to the letter has the first claim on it, and a mere count the last.
        twins = [entry.coefficient for loss in losses for entry in loss.written]
        for gain in sorted(gains, key=lambda x: (x.coefficient not in twins, x.compartment.name not in read)):
            partners = _partners(gain, losses, point)
            for partner in partners:
                partner.paired.append(gain)
            if state_part and not partners:
                unpaired.append(gain)
            terms = [gain, *(entry for partner in partners for entry in partner.terms_of(gain))]
            flows.append(
                RecoveredFlow([x.compartment for x in partners], [gain.compartment], gain.term.size, terms)
            )
        flows += [flow for loss in losses for flow in loss.outflows(marks)]
    return sorted(flows, key=lambda flow: flow.rate.span), unpaired


def _partners(gain: EquationTerm, losses: list[_Loss], point: Point) -> list[_Loss]:
    """Return the losses that a gain comes from: one or none, unless they are reactants.

    Reactants, as in `T + V -> I`, each lose the very same term.
    """
    covering = [loss for loss in losses if loss.compartment != gain.compartment and loss.covers(gain, point)]
    twins = [loss for loss in covering if loss.left_after() == gain.coefficient]
    reactants = [loss for loss in twins if loss.compartment in gain.term.numerators]
    own = [loss for loss in covering if loss.compartment in gain.term.numerators]
    return reactants or (own or twins or covering)[:1]
