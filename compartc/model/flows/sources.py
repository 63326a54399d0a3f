"""Gains that no equation loses: a slip, or else production such as births, shedding or predation."""

from compartc.diagnostics import Findings
from compartc.model.delays import map_delayed_formulas, undelayed
from compartc.model.flows.gains_and_losses import EquationTerm
from compartc.model.flows.terms import SignedTerm, TermSplitter
from compartc.model.graph import Graph
from compartc.runtime.r0.graphs import joined_groups


def warn_of_source(graph: Graph, gain: EquationTerm, splitter: TermSplitter, findings: Findings) -> None:
    """Warn of a gain that depends on another compartment, unless it looks like production."""
    own, read = gain.compartment.name, graph.reads(*gain.term.numerators)
    if any(noise.family == "white" and name in read for name, noise in graph.noises.items()):
        return  # on average it adds nothing
    others = [name for name in graph.compartments if name in read and name != own]
    # Births go with a total. In `b * y * (1 - x)`, the gain comes from an eliminated compartment.
    is_meant = any(splitter.is_total(x) or splitter.is_difference(x) for x in gain.term.numerators)
    if not others or gain.term.whole or (own in read and is_meant):
        return
    if sum(map(splitter.reads_state, gain.term.numerators)) == 1 and _is_other_kind(graph, own, others):
        return
    if _arrives_late(graph, gain) or (own in read and any(_preys_on(graph, own, x) for x in others)):
        return
    message = f"`{own}` gains this term, which depends on `{others[0]}`, but no compartment loses it"
    hint = (
        "check that another equation subtracts the same term; if it is production, such as births or "
        "shedding, name it, as in `(… as births)`"
    )
    findings.add("W204", gain.term.span, message, hint)


def _arrives_late(graph: Graph, gain: EquationTerm) -> bool:
    """Return whether the gain is a share of what another compartment lost a delay earlier.

    A compartment that no rate reads only counts, so its share may have any name.
    """
    if not graph.delays(gain.term.size):
        return False
    own, present = gain.compartment.name, map_delayed_formulas(graph, undelayed)
    splitter = TermSplitter(present, True, present.rates)
    leaving = (flow.rate for flow in present.flows if set(flow.ends(-1)) - {own})
    losses = [term for rate in leaving for term in splitter.terms(rate) if term.sign > 0]
    is_count = own not in graph.reads(*graph.rates)

    def is_share(part: SignedTerm, loss: SignedTerm) -> bool:
        if splitter.state_part(part) != splitter.state_part(loss):
            return False
        rates = splitter.coefficient(loss)
        return is_count or all(any(rate <= x for rate in rates) for x in splitter.coefficient(part))

    parts = [part for part in splitter.terms(undelayed(gain.term.size)) if part.sign > 0]
    return all(any(is_share(part, loss) for loss in losses) for part in parts)


def _preys_on(graph: Graph, predator: str, prey: str) -> bool:
    """Return whether one kills the other and multiplies by it, as with `-p * I * Z` and `+c * I * Z`.

    A mistyped rate of infection looks the same. But then the susceptible are not renewed, or the infected
    end in a compartment that nobody leaves, or both are one population with one death rate.
    """
    pool = _pool_of(graph, [predator])
    is_killed = any(
        not flow.targets and prey in flow.ends(-1) and predator in graph.reads(flow.rate)
        for flow in graph.flows
    )
    renewals = [graph.reads(flow.rate) for flow in graph.flows if prey in flow.ends(1)]
    if not is_killed or not renewals or prey in pool or pool - {predator} - graph.ends(-1):
        return False
    breeds = any(read & graph.compartments.keys() and not read & pool for read in renewals)
    return breeds or not _death_rates(graph, pool) & _death_rates(graph, {prey})


def _is_other_kind(graph: Graph, name: str, producers: list[str]) -> bool:
    """Return whether `name` is to its `producers` as pathogens are to hosts.

    They never turn into each other, die at their own rate, and act back. A mistyped rate of progression also
    cuts a pool in two. But its halves share a death rate, or the second ends in a compartment that nobody
    leaves.
    """
    own, theirs = _pool_of(graph, [name]), _pool_of(graph, producers)
    acts_back = own & graph.reads(*(flow.rate for flow in graph.flows if own.isdisjoint(flow.changes)))
    shares_deaths = _death_rates(graph, own) & _death_rates(graph, theirs)
    return bool(acts_back) and not (own & theirs or own - graph.ends(-1) or shares_deaths)


def _pool_of(graph: Graph, names: list[str]) -> set[str]:
    """Return these compartments, and all that flows join them to."""
    pools = joined_groups(list(graph.compartments), (flow.changes for flow in graph.flows))
    return {name for pool in pools if set(pool) & set(names) for name in pool}


def _death_rates(graph: Graph, pool: set[str]) -> set[str]:
    """Return the parameters of the flows that leave the pool for no compartment."""
    deaths = (flow.rate for flow in graph.flows if not flow.targets and pool & flow.changes.keys())
    return graph.reads(*deaths) & graph.parameters.keys()
