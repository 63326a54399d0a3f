"""Who is infected and who is susceptible, at given values.

A flow is *idle* if its rate is 0 at those values, whatever the state. It then has no say in the roles. A
*pool* is a group of compartments that flows join, such as the hosts or the vectors.
"""

import contextlib
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.model.evaluate import Point
from compartc.model.graph import Graph
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.infection.roles import InfectionRoles, find_roles, network_of, pools
from compartc.model.mean_stays import without_delays
from compartc.runtime.r0.routes import Routes


class InfectionStructure(NamedTuple):
    """The roles of compartments and flows that R0 and the disease-free equilibrium rest on.

    All lists of compartments are in the order of the spec.
    """

    infected: list[str]
    # Whether the spec has no `infected` statement.
    is_inferred: bool
    # The positions of the flows that count as new infections.
    new_flows: list[int]
    # The compartments of the analysis: all but those that only accumulate and that no rate reads.
    active: list[str]
    # Each compartment that is empty without infection, and the susceptible ones that its people came from.
    returned: dict[str, list[str]]
    # The same for the totals, such as a state `N`, that had lost those people.
    restored: list[tuple[str, list[str]]]
    # The compartments whose disease-free values follow from their equations.
    free: list[str]
    susceptible: list[str]
    # For each pool that a `dfe` statement settles: the susceptible, and the recovered who stay so.
    named_pools: list[tuple[list[str], list[str]]]
    # Those whose pool loses people only to compartments that are left out.
    draining: list[str]
    # Whether some flow has the rate 0, so that other values could give other roles.
    has_idle_flows: bool


NO_INFECTION = InfectionStructure([], False, [], [], {}, [], [], [], [], [], False)


def idle_flows_at(graph: Graph, point: Point) -> list[int]:
    """Return the positions of the flows whose rate is 0 at the point's parameters, whatever the state."""
    values = {name: point.values[name] for name in ("t", *graph.inputs, *graph.parameters)}
    uniform = {name: float(np.max(x)) for name, x in values.items() if np.min(x) == np.max(x)}
    emptied = ConstantFolder(graph, (), uniform)
    return [k for k, flow in enumerate(graph.flows) if emptied.is_zero(flow.rate)]


def candidate_roles(graph: Graph) -> tuple[list[InfectionRoles], CompartcError | None]:
    """Return the candidate roles, the preferred first, and the error of finding them with all flows.

    The roles without the flows that are idle by default come first, if leaving those out matters. The roles
    with all flows follow, unless they cannot be found: the error then says why, and is otherwise None.
    """
    candidates = []
    refusal = None
    idle = idle_flows_at(graph, Point(graph, graph.clock.start, {}))
    try:
        whole = find_roles(graph, ())
        candidates.append(whole)
        idle = [k for k in idle if k not in whole.new_flows or k not in whole.contacts]
    except CompartcError as failure:
        refusal = failure
    if idle:
        with contextlib.suppress(CompartcError):
            fewer = find_roles(graph, idle)
            if not candidates or _improves(fewer, candidates[0]):
                candidates.insert(0, fewer)
    return candidates, refusal


def _improves(fewer: InfectionRoles, whole: InfectionRoles) -> bool:
    """Return whether the roles without the idle flows differ from those with all, and are sound.

    They are not sound if a source of infection is taken for healthy, just because nobody gets there.
    """
    is_other = (fewer.infected, fewer.active) != (whole.infected, whole.active)
    running = [k for k in whole.new_flows if k not in fewer.idle]
    lost = set(fewer.new_flows) & set(whole.contacts) - set(fewer.contacts)
    return (is_other or fewer.new_flows != running) and not lost


def find_infection(graph: Graph, point: Point | None = None) -> InfectionStructure:
    """Return the roles at `point`, or else at the defaults.

    Raises CompartcError where R0 could be miscounted.
    """
    graph = without_delays(graph)
    candidates, refusal = candidate_roles(graph)
    idle = idle_flows_at(graph, point or Point(graph, graph.clock.start, {}))
    roles = next((roles for roles in candidates if set(roles.idle).issubset(idle)), None)
    if roles is None:
        assert refusal
        raise refusal
    return infection_with(graph, roles, idle)


def unclear_infection(graph: Graph) -> list[Diagnostic]:
    """Return as warnings the errors that the analysis would raise about who is infected."""
    try:
        find_infection(graph)
    except CompartcError as refusal:
        return [
            Diagnostic("W310", f"this spec runs, but has no R0 yet: {x.message}", x.hint, x.place)
            for x in refusal.diagnostics
        ]
    return []


def infection_with(graph: Graph, roles: InfectionRoles, idle: Collection[int]) -> InfectionStructure:
    """Return the `InfectionStructure` that follows from `roles` when the flows at `idle` have the rate 0."""
    routes = Routes(network_of(graph), roles.infected, set(roles.contacts), set(idle))
    active = roles.active
    return InfectionStructure(
        infected=roles.infected,
        is_inferred=not graph.infected,
        new_flows=roles.new_flows,
        active=active,
        returned=routes.returned,
        restored=routes.restored,
        free=routes.free(active),
        susceptible=[name for name in active if name in routes.susceptible],
        named_pools=[
            ([name for name in pool if name in routes.susceptible], routes.kept(pool))
            for pool in routes.named_pools
        ],
        draining=list(filter(routes.draining(active).__contains__, active)),
        has_idle_flows=bool(idle),
    )


def hosts(graph: Graph, infection: InfectionStructure) -> list[str]:
    """Return the first pool in which infection moves anyone: people, say, and not vectors or bacteria."""
    new = [graph.flows[k] for k in infection.new_flows]
    moving = [flow for flow in new if flow.sources] or new
    entered = {name for flow in moving for name in flow.changes}
    names = list(graph.compartments)
    return next((pool for pool in pools(graph, names) if entered.intersection(pool)), names)
