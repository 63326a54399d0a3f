"""Which compartments carry infection, and which flows are new infections.

This is the choice that the next-generation matrix needs: each flow into an infected compartment is either a
*new infection* or a *transfer*. An *inflow* is a flow without a source. A flow's *drivers* are compartments
without which its rate is 0 (see `feedback.py`).
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.graph import Flow, Graph
from compartc.model.infection.bookkeeping import counters, totals
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.infection.feedback import DriverFinder, feedback_groups
from compartc.runtime.r0.graphs import joined_groups, reachable
from compartc.runtime.r0.routes import Network, NetworkFlow, Routes
from compartc.spelling import listed

Edges = dict[str, set[str]]


class InfectionRoles(NamedTuple):
    """The infected compartments and the new infections, while the flows at `idle` have the rate 0.

    Compartments are in the order of the spec, and flows are given by their positions.
    """

    idle: list[int]
    infected: list[str]
    # All but those that only accumulate and that no rate reads.
    active: list[str]
    # The positions of the flows that stop with nobody infected, and of those that are new infections.
    contacts: list[int]
    new_flows: list[int]


def network_of(graph: Graph) -> Network:
    """Return the structure of the graph without its formulas, as the runtime's `Routes` needs it."""
    passages = [NetworkFlow(flow.label, flow.changes, is_signed(flow)) for flow in graph.flows]
    filled = [name for name, item in graph.compartments.items() if item.initial != ex.ZERO]
    named = [setting.target for setting in graph.dfe]
    return Network(list(graph.compartments), passages, filled, named, counters(graph), totals(graph))


def is_signed(flow: Flow) -> bool:
    """Return whether the flow is meant to run both ways.

    That is so for a lone term of an equation, an integral, and a net flow such as `k * A - l * B`.
    """
    if not (flow.sources and flow.targets):
        return flow.from_equation or not flow.effects
    sources = {share.place for share in flow.sources}
    targets = {share.place for share in flow.targets}
    for factor in ex.factors_of(flow.rate):
        if not isinstance(factor, ex.Sum):
            continue
        subtracted = (term for term in factor.operands if isinstance(term, ex.Minus))
        added = (term for term in factor.operands if not isinstance(term, ex.Minus))
        subtracts_target = any(not targets.isdisjoint(ex.walk(term)) for term in subtracted)
        if subtracts_target and any(not sources.isdisjoint(ex.walk(term)) for term in added):
            return True
    return False


def find_roles(graph: Graph, idle: Collection[int]) -> InfectionRoles:
    """Return the roles as if the flows at `idle` were not there.

    Raises CompartcError where R0 could be miscounted.
    """
    running = [k for k in range(len(graph.flows)) if k not in idle]
    fewer = graph.model_copy(update={"flows": tuple(graph.flows[k] for k in running)})
    named = set(graph.infected or _infer_infected(fewer))
    infected = [name for name in _active_compartments(fewer) if name in named]
    if not infected:
        message = f"no rate depends on {listed(graph.infected)}"
        raise CompartcError(
            graph.fault("E301", None, message, "list the infectious compartments in `infected`")
        )
    uninfected = ConstantFolder(graph, infected)
    contacts = [k for k, flow in enumerate(graph.flows) if uninfected.is_zero(flow.rate)]
    routes = Routes(network_of(graph), infected, set(contacts), set(idle))
    _refuse_relapse(fewer, routes, uninfected)
    # With births, a compartment that only an idle flow drains would never come to rest.
    active = _active_compartments(fewer if routes.born else graph)
    return InfectionRoles(
        list(idle), infected, active, contacts, [running[k] for k in _new_flows(fewer, infected)]
    )


def _active_compartments(graph: Graph) -> list[str]:
    """Return the compartments that a rate reads or a flow drains. The others only accumulate."""
    read = graph.reads(*graph.rates)
    drained = graph.ends(-1)
    return [name for name in graph.compartments if name in read or name in drained]


def pools(graph: Graph, names: list[str]) -> list[list[str]]:
    """Return the groups of these compartments that flows join, such as hosts and vectors."""
    return joined_groups(names, (flow.changes for flow in graph.flows))


def shared_axes(graph: Graph, names: list[str]) -> list[str]:
    """Return the axes that all these compartments have.

    People return to the susceptible within their own strata of these axes.
    """
    return [
        axis
        for axis in dict.fromkeys(graph.axes_of(names[0]))
        if all(axis in graph.axes_of(x) for x in names)
    ]


def _infer_infected(graph: Graph) -> list[str]:
    """Return the compartments of the feedback groups that grow by contact with a compartment outside."""
    drivers = DriverFinder(graph)
    by_flow: list[list[str]] = []
    by_inflow: list[list[str]] = []
    for group in feedback_groups(graph):
        entering = [
            flow
            for flow in graph.flows
            if set(flow.ends(1)) & set(group) and (drivers.of(flow) or set()) & set(group)
        ]
        outside = ConstantFolder(graph, graph.compartments.keys() - set(group))
        if any(set(flow.ends(-1)) - set(group) or flow.role == "new" for flow in entering):
            by_flow.append(group)
        elif any(outside.is_zero(flow.rate) or _is_saturating(graph, flow, drivers) for flow in entering):
            by_inflow.append(group)
    # An immune response or a predator also grows by contact, so an inflow settles it only if it is alone.
    groups = by_flow or by_inflow
    if len(groups) > 1:
        not_predators = [group for group in groups if not _converts_partly(graph, group)]
        if len(not_predators) == 1:
            groups = not_predators
    is_doubtful = not by_flow or any(_removes_on_contact(graph, group, drivers) for group in groups)
    if not groups or (len(groups) > 1 and is_doubtful):
        message = "cannot tell which compartments carry infection"
        raise CompartcError(graph.fault("E301", None, message, "list them, as in `infected E, I`"))
    return [name for group in groups for name in group]


def _converts_partly(graph: Graph, group: list[str]) -> bool:
    """Return whether the group gains only a share of all that others lose to it, as a predator does."""
    rests = {
        x for flow in graph.flows if not flow.targets for x in ex.walk(flow.rate) if isinstance(x, ex.Minus)
    }
    entering = [x for x in graph.flows if set(x.ends(1)) & set(group) and set(x.ends(-1)) - set(group)]
    return bool(entering) and all(ex.Minus((flow.rate,)) in rests for flow in entering)


def _removes_on_contact(graph: Graph, group: list[str], drivers: DriverFinder) -> bool:
    """Return whether contact with the group removes others outright, as contact with a predator does."""
    removals = (flow for flow in graph.flows if not flow.targets and set(flow.ends(-1)) - set(group))
    return any((drivers.of(flow) or set()) & set(group) for flow in removals)


def _is_saturating(graph: Graph, flow: Flow, drivers: DriverFinder) -> bool:
    """Return whether an inflow is like `b * y * (1 - x)`: contact with an eliminated compartment."""
    target = flow.ends(1)[0]
    needed = drivers.of(flow)
    nodes = graph.nodes(flow.rate)
    subtracted = (node for node in nodes if isinstance(node, ex.Minus))
    return bool(needed) and any(target in graph.reads(node) for node in subtracted)


def _has_eliminated_susceptible(graph: Graph, flow: Flow) -> bool:
    """Return whether an inflow reads a total less the compartments that the susceptible move to.

    An example is `1 - e - v`. But `1 - B / K` may be a carrying capacity, so one compartment counts only if
    it stands bare.
    """
    targets = set(flow.ends(1))
    for node in graph.nodes(flow.rate):
        if not isinstance(node, ex.Sum):
            continue
        taken = [term.operands[0] for term in node.operands if isinstance(term, ex.Minus)]
        read = graph.reads(*taken) & graph.compartments.keys()
        if read & targets and (len(read) > 1 or all(isinstance(x, ex.Name) for x in taken)):
            return True
    return False


def _refuse_relapse(graph: Graph, routes: Routes, uninfected: ConstantFolder) -> None:
    """Raise E302 if a compartment that infection leads to feeds the infected without contact.

    R0 would miss those cases, unless that compartment is listed as infected too.
    """
    infected, downstream = routes.infected, routes.downstream
    cleared = ConstantFolder(graph, infected | downstream)
    for flow in graph.flows:
        if not infected.intersection(flow.ends(1)) or uninfected.is_zero(flow.rate):
            continue
        feeding = [name for name in flow.ends(-1) if name in downstream]
        if not feeding and cleared.is_zero(flow.rate):
            feeding = [
                name
                for name in graph.compartments
                if name in downstream
                and not ConstantFolder(graph, (infected | downstream) - {name}).is_zero(flow.rate)
            ]
        if feeding:
            message = f"`{feeding[0]}` is reached through infection and feeds `{flow.label}` without contact"
            names = [name for name in graph.compartments if name in infected or name in feeding]
            hint = f"so that R0 counts those cases, write `infected {', '.join(names)}`"
            raise CompartcError(graph.fault("E302", flow.span, message, hint))


def _new_flows(graph: Graph, infected: list[str]) -> list[int]:
    """Return the positions of the flows that are new infections, or raise E303 if that is unclear."""
    carriers, drivers = set(infected), DriverFinder(graph)
    new: list[int] = []
    transfers: Edges = {name: set() for name in infected}
    undecided: dict[int, set[str]] = {}
    for k, flow in enumerate(graph.flows):
        sources, targets = set(flow.ends(-1)), carriers.intersection(flow.ends(1))
        if not targets:
            if flow.role == "new":
                message = f"`{flow.label}` is marked `new`, but leads into no infected compartment"
                raise CompartcError(
                    graph.fault("E303", flow.span, message, "remove `new`, or extend `infected`")
                )
            continue
        if not (flow.role or sources) and _differs_by_stratum(graph, flow):
            message = f"cannot tell in which strata `{flow.label}` is a new infection"
            hint = (
                "write a term or a flow for each case, such as `S -> E[first] : …` and `E[k] -> E[k + 1] @ …`"
            )
            raise CompartcError(graph.fault("E303", flow.span, message, hint))
        feeders = carriers & (sources or drivers.of(flow) or graph.reads(flow.rate))
        if flow.role == "new" or (not flow.role and sources - carriers):
            new.append(k)
        elif flow.role or sources or _is_next_stage(graph, flow):
            for feeder in feeders:
                transfers[feeder] |= targets
        elif feeders:
            undecided[k] = feeders
    new += _inflows_that_close_loops(graph, carriers, transfers, undecided, drivers)
    if not new:
        hint = "one leads from an uninfected compartment into an infected one; mark any other with `new`"
        raise CompartcError(graph.fault("E303", None, "no flow counts as a new infection", hint))
    _refuse_hidden_cases(graph, carriers, [graph.flows[k] for k in new])
    return sorted(new)


def _refuse_hidden_cases(graph: Graph, carriers: set[str], new: list[Flow]) -> None:
    """Raise E303 if the new infections read the cases only as a difference.

    In `b * S * (N - S)`, no derivative with respect to an infected compartment finds them.
    """
    if not graph.reads(*(flow.rate for flow in new)).isdisjoint(carriers):
        return
    for flow in new:
        nodes = graph.nodes(flow.rate)
        if any(isinstance(x, ex.Minus) and graph.reads(x) & graph.compartments.keys() for x in nodes):
            message = f"`{flow.label}` is a new infection, but its rate reads no infected compartment"
            hint = "write the cases by their name, as `I` in place of `N - S`"
            raise CompartcError(graph.fault("E303", flow.span, message, hint))


def _differs_by_stratum(graph: Graph, flow: Flow) -> bool:
    """Return whether an `if` on the indices chooses between terms that read the state."""
    return any(
        ex.free_variables(node.operands[0]) and graph.reads(*node.operands[1:]) & graph.compartments.keys()
        for node in graph.nodes(flow.rate)
        if isinstance(node, ex.If)
    )


def _is_next_stage(graph: Graph, flow: Flow) -> bool:
    """Return whether the flow is a term such as `sigma * E[k - 1]` in the equation of `E[k]`."""
    factors = ex.factors_of(flow.rate)
    own = [
        x for x in factors if isinstance(x, ex.Element) and x.name in flow.changes and x not in flow.effects
    ]
    others = graph.reads(*(x for x in factors if x not in own))
    return flow.from_equation and len(own) == 1 and others.isdisjoint(graph.compartments)


def _is_between_strata(graph: Graph, flow: Flow) -> bool:
    """Return whether the flow is a term of an equation that sums over its own compartment.

    That may be movement, or births to the infected.
    """
    totals = (node for node in graph.nodes(flow.rate) if isinstance(node, ex.Total))
    return flow.from_equation and any(flow.changes.keys() & graph.reads(total) for total in totals)


def _inflows_that_close_loops(
    graph: Graph, carriers: set[str], transfers: Edges, inflows: dict[int, set[str]], drivers: DriverFinder
) -> list[int]:
    """Return the positions of those `inflows` that are new infections.

    An inflow that the infected drive is a transfer, such as shedding, unless that makes a loop of transfers.
    `transfers` maps each infected compartment to those that it passes people to, and `inflows` maps each
    undecided flow to the infected compartments that drive it. Raises E303 if one stays unclear.
    """

    def on_loop(k: int, others: Iterable[int]) -> bool:
        """Return whether inflow `k` leads back to its drivers, by transfers and the `others`."""
        edges = {name: set(targets) for name, targets in transfers.items()}
        for other in others:
            for feeder in inflows[other]:
                edges[feeder] |= carriers.intersection(graph.flows[other].ends(1))
        return bool(reachable(edges, carriers.intersection(graph.flows[k].ends(1))) & inflows[k])

    no_hosts = ConstantFolder(graph, graph.compartments.keys() - carriers)
    by_contact = {
        k
        for k in inflows
        if no_hosts.is_zero(graph.flows[k].rate) or _is_saturating(graph, graph.flows[k], drivers)
    }
    doubtful = {k for k in inflows.keys() - by_contact if _is_between_strata(graph, graph.flows[k])}
    # No equation loses such a term, because the equation of its source has been left out.
    reduced = {
        k
        for k in by_contact
        if graph.flows[k].from_equation and _has_eliminated_susceptible(graph, graph.flows[k])
    }
    new = [
        k
        for k in inflows
        if k in reduced or (k not in doubtful and on_loop(k, inflows if k in by_contact else []))
    ]
    rest = [k for k in inflows if k not in new]
    for k in rest:
        flow = graph.flows[k]
        if on_loop(k, rest) or k in doubtful or (k in by_contact and flow.from_equation):
            message = f"cannot tell whether `{flow.label}` is a new infection or a transfer, such as shedding"
            hint = "begin its line with `new` or `transfer`"
            if flow.from_equation:
                hint = "no equation loses it: check that, or write the term as `(new …)` or `(transfer …)`"
            raise CompartcError(graph.fault("E303", flow.span, message, hint))
    return new
