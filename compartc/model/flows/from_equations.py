"""Recovers flows from `dX/dt` equations, by pairing what one compartment loses with what another gains.

The pairing never changes an equation: whatever is left of a loss becomes an outflow, and a gain
without a partner becomes an inflow.
"""

from collections import defaultdict

import numpy as np

from compartc.diagnostics import Findings
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.flows.gains_and_losses import Entry, entries_of, net
from compartc.model.flows.terms import Monomial, Polynomial, Splitter
from compartc.model.graph import Flow, Graph, Share


class _Loss:
    """All that one compartment loses in proportion to one function of the state."""

    def __init__(self, graph: Graph, entries: list[Entry]) -> None:
        self.graph, self.compartment = graph, entries[0].compartment
        self.written = entries
        self.whole = net(entries)
        self.paired: list[Entry] = []

    def left_after(self, *gains: Entry) -> Polynomial:
        return net(self.written, [*self.paired, *gains])

    def covers(self, gain: Entry, point: Point) -> bool:
        """Whether the gain is part of this loss: a term of it, or a share of one that fits."""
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

    def _adds_up(self, gain: Entry) -> bool:
        """Whether its rate is a parameter made from the gain's, as in `param k = g + d`."""
        graph, lost = self.graph, [entry.term.size for entry in self.written]
        gained = graph.reads(gain.term.size) & graph.parameters.keys()
        return bool(gained) and gained <= graph.rests_on(*lost) - graph.reads(*lost)

    def outflow(self) -> ex.Expr | None:
        if not self.left_after():
            return None
        kept, subtracted = list(self.written), []
        for gain in self.paired:
            twin = next((entry for entry in kept if entry.coefficient == gain.coefficient), None)
            if twin:
                kept.remove(twin)
            else:
                subtracted.append(ex.Minus((gain.term.size,)))
        return ex.add(
            [*(entry.term.size for entry in kept), *subtracted], (kept or self.written)[0].term.span
        )


def _strata(place: ex.Name) -> set[ex.Index]:
    """A loss and a gain make one flow only if they range over the same."""
    return {index for index in ex.indices_of(place) if index.variable}


def recover_flows(graph: Graph, equations: dict[ex.Name, ex.Expr], findings: Findings) -> tuple[Flow, ...]:
    point = Point(graph, graph.clock.start, dict.fromkeys(graph.compartments, 1.0))
    splitter = Splitter(graph, False, equations.values())
    flows, unpaired = _pair(splitter, equations, point)
    if unpaired:
        opened = _pair(Splitter(graph, True, equations.values()), equations, point)
        if len({gain.term.span for gain in opened[1]}) < len({gain.term.span for gain in unpaired}):
            flows, unpaired = opened
    for gain in {gain.term.span: gain for gain in reversed(unpaired)}.values():
        _warn_of_source(gain, splitter, findings)
    return tuple(flows)


def _pair(
    splitter: Splitter, equations: dict[ex.Name, ex.Expr], point: Point
) -> tuple[list[Flow], list[Entry]]:
    """The flows, and the gains that depend on the state and found no partner."""
    groups: dict[Monomial, list[Entry]] = defaultdict(list)
    for entry in entries_of(splitter, equations, point):
        groups[splitter.state_part(entry.term)].append(entry)
    flows, unpaired, read = [], [], splitter.graph.reads(*equations.values())
    for state_part, entries in groups.items():
        lost: dict[ex.Name, list[Entry]] = defaultdict(list)
        for entry in entries:
            if entry.term.sign < 0:
                lost[entry.compartment].append(entry)
        losses = [_Loss(splitter.graph, some) for some in lost.values()]
        gains = [entry for entry in entries if entry.term.sign > 0]
        # A gain that is a loss to the letter has the first claim on it, and a mere count the last.
        twins = [entry.coefficient for loss in losses for entry in loss.written]
        for gain in sorted(gains, key=lambda x: (x.coefficient not in twins, x.compartment.name not in read)):
            partners = _partners(gain, losses, point)
            for partner in partners:
                partner.paired.append(gain)
            if state_part and not partners:
                unpaired.append(gain)
            flows.append(
                _flow([partner.compartment for partner in partners], [gain.compartment], gain.term.size)
            )
        flows += [_flow([loss.compartment], [], rest) for loss in losses if (rest := loss.outflow())]
    return sorted(flows, key=lambda flow: flow.span), unpaired


def _partners(gain: Entry, losses: list[_Loss], point: Point) -> list[_Loss]:
    """The losses that a gain comes from. Reactants, as in T + V -> I, each lose the very same term."""
    covering = [loss for loss in losses if loss.compartment != gain.compartment and loss.covers(gain, point)]
    twins = [loss for loss in covering if loss.left_after() == gain.coefficient]
    reactants = [loss for loss in twins if loss.compartment in gain.term.numerators]
    own = [loss for loss in covering if loss.compartment in gain.term.numerators]
    return reactants or (own or twins or covering)[:1]


def _flow(losers: list[ex.Name], gainers: list[ex.Name], rate: ex.Expr) -> Flow:
    sources, targets = (tuple(Share(place=place) for place in side) for side in (losers, gainers))
    return Flow(sources=sources, targets=targets, rate=rate, span=rate.span, from_equation=True)


def _warn_of_source(gain: Entry, splitter: Splitter, findings: Findings) -> None:
    graph, own = splitter.graph, gain.compartment.name
    read = graph.reads(*gain.term.numerators)
    others = [name for name in graph.compartments if name in read and name != own]
    # Births go with a total. In `b * y * (1 - x)`, the gain comes from an eliminated compartment.
    is_meant = any(splitter.is_total(x) or splitter.is_difference(x) for x in gain.term.numerators)
    if not others or gain.term.whole or (own in read and is_meant):
        return
    message = f"`{own}` gains this term, which depends on `{others[0]}`, but no compartment loses it"
    hint = (
        "check that another equation subtracts the same term; if it is production, such as births or "
        f"shedding, write `{own}` with flows and this term as `-> {own} : …`"
    )
    findings.add("W204", gain.term.span, message, hint)


def written_equations(graph: Graph, open_lets: bool = False) -> dict[str, ex.Expr]:
    """Each compartment's gains, then its losses, in a graph without strata."""
    lets: dict[str, ex.Expr] = {}
    for name in filter(graph.lets.__contains__, graph.order if open_lets else ()):
        lets[name] = ex.substitute(graph.lets[name].value, lets)
    terms: dict[str, list[ex.Expr]] = {name: [] for name in graph.compartments}
    for flow in graph.flows:
        rate = ex.substitute(flow.rate, lets)
        for name, change in flow.changes.items():
            for part in rate.operands if flow.from_equation and isinstance(rate, ex.Sum) else (rate,):
                size = part.operands[0] if isinstance(part, ex.Minus) else part
                scaled = size if abs(change) == 1 else ex.multiply([ex.exact(abs(change)), size])
                terms[name].append(scaled if (change > 0) == (size is part) else ex.Minus((scaled,)))
    return {
        name: ex.add(sorted(parts, key=lambda t: isinstance(t, ex.Minus))) for name, parts in terms.items()
    }
