"""Which compartments carry infection, and which flows are new infections."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.emptied import Emptied
from compartc.model.feedback import Drivers, feedback_groups, strong_components
from compartc.model.graph import Flow, Graph
from compartc.spelling import listed

Edges = dict[str, set[str]]


class Infection(NamedTuple):
    """All lists of compartments are in the order of the spec."""

    infected: list[str]
    is_inferred: bool
    # The positions of the flows that count as new infections.
    new_flows: list[int]
    # The compartments of the analysis: all but those that only accumulate and that no rate reads.
    active: list[str]
    # Each compartment that is empty without infection, and the susceptible ones that its people came from.
    returned: dict[str, list[str]]
    # The compartments whose disease-free values follow from their equations.
    free: list[str]
    susceptible: list[str]


def find_infection(graph: Graph) -> Infection:
    """Raises CompartcError where R0 could be miscounted."""
    read = graph.reads(*(flow.rate for flow in graph.flows))
    drained = {name for flow in graph.flows for name in _ends(flow, -1)}
    active = [name for name in graph.compartments if name in read or name in drained]
    named = set(graph.infected or _infer_infected(graph))
    infected = [name for name in active if name in named]
    if not infected:
        message = f"no rate depends on {listed(graph.infected)}"
        raise CompartcError(
            graph.fault("E301", None, message, "list the infectious compartments in `infected`")
        )
    routes = _Routes(graph, infected)
    routes.refuse_relapse()
    returned = routes.returned()
    new_flows = _new_flows(graph, infected)
    pinned = _pinned(graph, routes)
    free = [name for name in active if name not in returned and name not in pinned]
    susceptible = [name for name in active if name in routes.exposed]
    return Infection(infected, not graph.infected, new_flows, active, returned, free, susceptible)


def reachable(
    edges: Mapping[str, Iterable[str]], starts: Iterable[str], barred: Iterable[str] = ()
) -> set[str]:
    """The starts, and all that they lead to without entering `barred`."""
    found, barred = set(starts), set(barred)
    pending = list(found)
    while pending:
        fresh = set(edges.get(pending.pop(), ())) - found - barred
        found |= fresh
        pending += fresh
    return found


def pools(graph: Graph, names: list[str]) -> list[list[str]]:
    """The groups of these compartments that flows join, such as hosts and vectors."""
    edges: Edges = {name: set() for name in names}
    for flow in graph.flows:
        ends = [name for name in flow.changes if name in edges]
        for name in ends:
            edges[name].update(ends)
    return sorted(strong_components(edges), key=lambda pool: names.index(pool[0]))


def shared_axes(graph: Graph, names: list[str]) -> list[str]:
    """People return to the susceptible within their own strata of these axes."""
    return [
        axis
        for axis in dict.fromkeys(graph.axes_of(names[0]))
        if all(axis in graph.axes_of(x) for x in names)
    ]


def _ends(flow: Flow, sign: int) -> list[str]:
    return [name for name, change in flow.changes.items() if change * sign > 0]


def _infer_infected(graph: Graph) -> list[str]:
    """The circles of compartments that grow by contact with one outside."""
    drivers = Drivers(graph)
    by_kind: dict[str, list[list[str]]] = {}
    for group in feedback_groups(graph):
        entering = [
            flow
            for flow in graph.flows
            if set(_ends(flow, 1)) & set(group) and (drivers.of(flow) or set()) & set(group)
        ]
        outside = Emptied(graph, graph.compartments.keys() - set(group))
        if any(set(_ends(flow, -1)) - set(group) or flow.role == "new" for flow in entering):
            by_kind.setdefault("by a flow", []).append(group)
        elif any(outside.stops(flow.rate) or _is_saturating(graph, flow, drivers) for flow in entering):
            by_kind.setdefault("by an inflow", []).append(group)
    # An immune response or a predator also grows by contact, so an inflow settles it only if it is alone.
    groups = by_kind.get("by a flow") or by_kind.get("by an inflow", [])
    is_doubtful = "by a flow" not in by_kind or any(_preys(graph, group, drivers) for group in groups)
    if not groups or (len(groups) > 1 and is_doubtful):
        message = "cannot tell which compartments carry infection"
        raise CompartcError(graph.fault("E301", None, message, "list them, as in `infected E, I`"))
    return [name for group in groups for name in group]


def _preys(graph: Graph, group: list[str], drivers: Drivers) -> bool:
    """Whether contact with the group removes others outright, as a predator's does."""
    removals = (flow for flow in graph.flows if not flow.targets and set(_ends(flow, -1)) - set(group))
    return any((drivers.of(flow) or set()) & set(group) for flow in removals)


def _is_saturating(graph: Graph, flow: Flow, drivers: Drivers) -> bool:
    """Whether an inflow is `b * y * (1 - x)`: contact with a compartment that has been eliminated."""
    (target, *_), needed = _ends(flow, 1), drivers.of(flow) or frozenset()
    nodes = (node for formula in graph.with_lets(flow.rate) for node in ex.walk(formula))
    subtracted = (node for node in nodes if isinstance(node, ex.Minus))
    return bool(needed) and any(target in graph.reads(node) for node in subtracted)


class _Routes:
    """Where people can go with and without infection."""

    def __init__(self, graph: Graph, infected: list[str]) -> None:
        self.graph, self.infected = graph, set(infected)
        self.uninfected = Emptied(graph, infected)
        self.edges: Edges = {name: set() for name in graph.compartments}
        self.healthy_edges: Edges = {name: set() for name in graph.compartments}
        self.born: set[str] = set()
        caused: set[str] = set()
        for flow in graph.flows:
            sources, targets, goes_on = _ends(flow, -1), _ends(flow, 1), not self.uninfected.stops(flow.rate)
            for source in sources:
                self.edges[source].update(targets)
                self.healthy_edges[source].update(targets if goes_on else ())
            if not sources:
                (self.born if goes_on else caused).update(targets)
        self.roots = self._roots(caused - self.born)
        self.healthy = reachable(self.healthy_edges, self.roots | (self.born - self.infected), self.infected)
        self.exposed = {name for name in self.healthy if self.edges[name] - self.healthy}
        driven = {name for source in self.healthy for name in self.edges[source] - self.healthy_edges[source]}
        starts = (self.infected | driven | caused) - self.roots
        self.downstream = reachable(self.edges, starts, self.roots) - self.infected

    def _roots(self, caused: set[str]) -> set[str]:
        """The compartments that hold people before any infection."""
        graph, roots = self.graph, set()
        for component in strong_components(self.edges):
            inside = set(component)
            if any(self.edges[name] & inside for name in self.edges.keys() - inside) or inside <= caused:
                continue
            members = [name for name in component if name not in self.infected]
            if inside & self.infected:  # as in SIS and SIRS
                members = [name for name in members if self.edges[name] - self.healthy_edges[name]] or members
                filled = [name for name in members if graph.compartments[name].initial != ex.ZERO]
                members = [name for name in members if name in self.born] or filled or members
            roots.update(members)
        return roots

    def refuse_relapse(self) -> None:
        graph = self.graph
        cleared = Emptied(graph, self.infected | self.downstream)
        for flow in graph.flows:
            if not self.infected.intersection(_ends(flow, 1)) or self.uninfected.stops(flow.rate):
                continue
            feeding = [name for name in _ends(flow, -1) if name in self.downstream]
            if not feeding and cleared.stops(flow.rate):
                everyone = self.infected | self.downstream
                feeding = [
                    name
                    for name in graph.compartments
                    if name in self.downstream and not Emptied(graph, everyone - {name}).stops(flow.rate)
                ]
            if feeding:
                message = (
                    f"`{feeding[0]}` is reached through infection and feeds `{flow.label}` without contact"
                )
                names = [name for name in graph.compartments if name in self.infected or name in feeding]
                hint = f"so that R0 counts those cases, write `infected {', '.join(names)}`"
                raise CompartcError(graph.fault("E302", flow.span, message, hint))

    def returned(self) -> dict[str, list[str]]:
        came_from: dict[str, list[str]] = {name: [] for name in self.edges if name not in self.healthy}
        for source in self.edges:
            if source in self.exposed:
                for name in reachable(self.edges, self.edges[source] - self.healthy, self.healthy):
                    came_from[name].append(source)
        return came_from


def _pinned(graph: Graph, routes: _Routes) -> set[str]:
    """The compartments that a `dfe` statement names, and the rest of their pools where those are closed."""
    pinned = {setting.target for setting in graph.dfe}
    for pool in pools(graph, list(graph.compartments)):
        if pinned.intersection(pool) and routes.born.isdisjoint(pool):
            pinned.update(pool)
    return pinned


def _new_flows(graph: Graph, infected: list[str]) -> list[int]:
    carriers, drivers = set(infected), Drivers(graph)
    new: list[int] = []
    transfers: Edges = {name: set() for name in infected}
    undecided: dict[int, set[str]] = {}
    for k, flow in enumerate(graph.flows):
        sources, targets = set(_ends(flow, -1)), carriers.intersection(_ends(flow, 1))
        if not targets:
            if flow.role == "new":
                message = f"`{flow.label}` is marked `new`, but leads into no infected compartment"
                raise CompartcError(
                    graph.fault("E303", flow.span, message, "remove `new`, or extend `infected`")
                )
            continue
        if not (flow.role or sources) and _differs_by_stratum(graph, flow):
            message = f"cannot tell in which strata `{flow.label}` is a new infection"
            hint = "write a flow for each case, such as `S -> E[first] : …` and `E[k] -> E[k + 1] @ …`"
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
    return sorted(new)


def _differs_by_stratum(graph: Graph, flow: Flow) -> bool:
    """Whether an `if` on the indices chooses between terms of the state."""
    return any(
        ex.free_variables(node.operands[0]) and graph.reads(*node.operands[1:]) & graph.compartments.keys()
        for formula in graph.with_lets(flow.rate)
        for node in ex.walk(formula)
        if isinstance(node, ex.If)
    )


def _is_next_stage(graph: Graph, flow: Flow) -> bool:
    """A term such as `sigma * E[k - 1]` in the equation of `E[k]`."""
    factors = flow.rate.numerators if isinstance(flow.rate, ex.Product) else [flow.rate]
    own = [
        x for x in factors if isinstance(x, ex.Element) and x.name in flow.changes and x not in flow.effects
    ]
    others = graph.reads(*(x for x in factors if x not in own))
    return flow.from_equation and len(own) == 1 and others.isdisjoint(graph.compartments)


def _is_between_strata(graph: Graph, flow: Flow) -> bool:
    """A term of an equation that adds up its own compartment: movement, or births to the infected."""
    totals = (node for x in graph.with_lets(flow.rate) for node in ex.walk(x) if isinstance(node, ex.Total))
    return flow.from_equation and any(flow.changes.keys() & graph.reads(total) for total in totals)


def _inflows_that_close_loops(
    graph: Graph, carriers: set[str], transfers: Edges, inflows: dict[int, set[str]], drivers: Drivers
) -> list[int]:
    """An inflow that the infected drive is a transfer, such as shedding, unless that makes a loop."""

    def on_loop(k: int, others: Iterable[int]) -> bool:
        edges = {name: set(targets) for name, targets in transfers.items()}
        for other in others:
            for feeder in inflows[other]:
                edges[feeder] |= carriers.intersection(_ends(graph.flows[other], 1))
        return bool(reachable(edges, carriers.intersection(_ends(graph.flows[k], 1))) & inflows[k])

    no_hosts = Emptied(graph, graph.compartments.keys() - carriers)
    by_contact = {
        k
        for k in inflows
        if no_hosts.stops(graph.flows[k].rate) or _is_saturating(graph, graph.flows[k], drivers)
    }
    doubtful = {k for k in inflows.keys() - by_contact if _is_between_strata(graph, graph.flows[k])}
    new = [k for k in inflows if k not in doubtful and on_loop(k, inflows if k in by_contact else [])]
    rest = [k for k in inflows if k not in new]
    for k in rest:
        flow = graph.flows[k]
        if on_loop(k, rest) or k in doubtful or (k in by_contact and flow.from_equation):
            message = f"cannot tell whether `{flow.label}` is a new infection or a transfer, such as shedding"
            hint = "begin its line with `new` or `transfer`"
            if flow.from_equation:
                hint = f"no equation loses it: check that, or write `new {flow.label} : …` or `transfer …`"
            raise CompartcError(graph.fault("E303", flow.span, message, hint))
    return new
