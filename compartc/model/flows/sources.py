"""Gains that no equation loses: a slip, or else production such as births or shedding."""

from compartc.diagnostics import Findings
from compartc.model.flows.gains_and_losses import Entry
from compartc.model.flows.terms import Splitter
from compartc.model.graph import Graph
from compartc.runtime.analysis.graphs import joined_groups


def warn_of_source(graph: Graph, gain: Entry, splitter: Splitter, findings: Findings) -> None:
    own, read = gain.compartment.name, graph.reads(*gain.term.numerators)
    others = [name for name in graph.compartments if name in read and name != own]
    # Births go with a total. In `b * y * (1 - x)`, the gain comes from an eliminated compartment.
    is_meant = any(splitter.is_total(x) or splitter.is_difference(x) for x in gain.term.numerators)
    if not others or gain.term.whole or (own in read and is_meant):
        return
    if sum(map(splitter.reads_state, gain.term.numerators)) == 1 and _is_other_kind(graph, own, others):
        return
    message = f"`{own}` gains this term, which depends on `{others[0]}`, but no compartment loses it"
    hint = (
        "check that another equation subtracts the same term; if it is production, such as births or "
        "shedding, name it, as in `(… as births)`"
    )
    findings.add("W204", gain.term.span, message, hint)


def _is_other_kind(graph: Graph, name: str, producers: list[str]) -> bool:
    """As pathogens are to hosts: they never turn into each other, die at their own rate, and act back.

    A mistyped rate of progression also cuts a pool in two. But its halves share a death rate, or the
    second ends in a compartment that nobody leaves.
    """
    pools = joined_groups(list(graph.compartments), (flow.changes for flow in graph.flows))
    own = next(set(pool) for pool in pools if name in pool)
    theirs = {x for pool in pools if set(pool) & set(producers) for x in pool}

    def death_rates(pool: set[str]) -> set[str]:
        deaths = (flow.rate for flow in graph.flows if not flow.targets and pool & flow.changes.keys())
        return graph.reads(*deaths) & graph.parameters.keys()

    drained = graph.ends(-1)
    acts_back = own & graph.reads(*(flow.rate for flow in graph.flows if own.isdisjoint(flow.changes)))
    return bool(acts_back) and not (own & theirs or own - drained or death_rates(own) & death_rates(theirs))
