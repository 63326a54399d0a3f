"""Where people can go, with and without infection, and so who is where once infection is taken away.

A pool is a set of compartments that flows connect. It is closed if nobody is born into it.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from compartc.runtime.r0.graphs import joined_groups, reachable, strong_components


class NetworkFlow(NamedTuple):
    """A flow, described by what one unit of it adds to whole compartments."""

    label: str
    changes: dict[str, float]
    # Whether it is a lone term of an equation, which may take either sign.
    is_signed: bool = False

    def ends(self, sign: int) -> list[str]:
        """Return the flow's sources for the sign -1, or its targets for +1."""
        return [name for name, change in self.changes.items() if change * sign > 0]


class Network(NamedTuple):
    """A model's compartments and flows, without their strata."""

    compartments: Sequence[str]
    flows: Sequence[NetworkFlow]
    # The compartments that the spec gives an initial value, and those that its `dfe` statement names.
    filled: Collection[str]
    named: Collection[str]
    # Those that hold nobody: counts of cases; and totals, each with where the people end whom it loses.
    counters: Collection[str]
    totals: Mapping[str, Sequence[str]]


class Routes:
    """The roles of compartments, read from the graph of flows.

    `contacts` are the flows that stop with nobody infected. Those in `idle` have the rate 0.

    Attributes:
        edges, healthy_edges: Where each compartment leads: by any flow, and by those that are not contacts.
        born: The compartments that people enter from outside, without infection.
        healthy: Those that can hold people without infection.
        susceptible: The healthy ones with a flow that leaves the healthy.
        downstream: The uninfected ones that infection leads to.
        held: Those whose disease-free values a `dfe` statement settles.
    """

    def __init__(
        self, network: Network, infected: Collection[str], contacts: Collection[int], idle: Collection[int]
    ) -> None:
        self.network, self.infected = network, set(infected)
        names, running = network.compartments, self._running(contacts, idle)
        self.edges: dict[str, set[str]] = {name: set() for name in names}
        self.healthy_edges: dict[str, set[str]] = {name: set() for name in names}
        # Without production, such as `I -> 10 V`: what it makes are not the people who left.
        moves: dict[str, set[str]] = {name: set() for name in names}
        self.born: set[str] = set()
        caused: set[str] = set()
        for k, flow in running.items():
            sources = [name for name in flow.ends(-1) if name not in network.totals]
            targets = [name for name in flow.ends(1) if name not in network.counters]
            taken = -sum(flow.changes[name] for name in sources)
            for source in sources:
                self.edges[source].update(targets)
                moves[source].update(x for x in targets if flow.changes[x] <= taken)
                if k not in contacts:
                    self.healthy_edges[source].update(targets)
            if k in contacts:
                caused.update(set(flow.ends(1)) - set(targets))
                if not sources:
                    caused.update(targets)
            elif not sources:
                self.born.update(targets)
        # Those who are there from the start and can be infected are susceptible, whatever else adds to them.
        at_risk = {x for x in network.filled if x not in self.infected and self.edges[x] & self.infected}
        roots = self._roots(caused - self.born - at_risk)
        self.healthy = reachable(self.healthy_edges, roots | (self.born - self.infected), self.infected)
        self.susceptible = {name for name in self.healthy if self.edges[name] - self.healthy}
        driven = {name for source in self.healthy for name in self.edges[source] - self.healthy_edges[source]}
        starts = (self.infected | driven | caused) - roots
        self.downstream = reachable(self.edges, starts, roots) - self.infected
        not_people = {*network.counters, *network.totals}
        pools = joined_groups(names, (x.changes.keys() - not_people for x in running.values()))
        self.closed_pools = [pool for pool in pools if self.born.isdisjoint(pool)]
        # A `dfe` statement settles the whole of a pool without births.
        self.named_pools = [pool for pool in self.closed_pools if any(x in network.named for x in pool)]
        self.held = {*network.named, *(name for pool in self.named_pools for name in pool)}
        # Each compartment that only infection fills, and the susceptible ones that its people came from.
        self.returned: dict[str, list[str]] = {name: [] for name in names if name not in self.healthy}
        for source in names:
            if source in self.susceptible:
                for name in reachable(moves, self.edges[source] - self.healthy, self.healthy):
                    self.returned[name].append(source)
        # Whoever returns from the dead counts in the total again.
        self.restored = [
            (name, [total])
            for total, ends in network.totals.items()
            for name in ends
            if self.returned.get(name)
        ]

    def _running(self, contacts: Collection[int], idle: Collection[int]) -> dict[int, NetworkFlow]:
        """Return by number the flows that are not idle, and the contacts of an infection that is off.

        An infection that is switched off altogether still tells who is susceptible.
        """
        flows = dict(enumerate(self.network.flows))
        edges: dict[str, list[str]] = {name: [] for name in self.network.compartments}
        for k in flows.keys() - idle:
            for source in flows[k].ends(-1):
                edges[source] += flows[k].ends(1)
        cut_off = self.infected - reachable(edges, edges.keys() - self.infected)
        return {
            k: flow
            for k, flow in flows.items()
            if k not in idle or (k in contacts and cut_off.intersection(flow.ends(1)))
        }

    def _roots(self, caused: set[str]) -> set[str]:
        """Return the compartments that hold people before any infection."""
        roots: set[str] = set()
        components = list(strong_components(self.edges))
        entered = {x for own in map(set, components) for name in own for x in self.edges[name] - own}
        for component in components:
            inside = set(component)
            if inside & entered or inside <= caused:
                continue
            members = [name for name in component if name not in self.infected]
            if inside & self.infected:  # as in SIS and SIRS
                members = [name for name in members if self.edges[name] - self.healthy_edges[name]] or members
                filled = [name for name in members if name in self.network.filled]
                members = [name for name in members if name in self.born] or filled or members
            roots.update(members)
        return roots

    def free(self, active: Sequence[str]) -> list[str]:
        """Return those of these compartments whose disease-free values follow from their equations."""
        return [name for name in active if name not in self.returned and name not in self.held]

    def kept(self, pool: Sequence[str]) -> list[str]:
        """Return a pool's uninfected compartments that only infection fills.

        Where a `dfe` statement settles the pool, their people stay in them.
        """
        return [name for name in pool if name in self.returned and name not in self.infected]

    def draining(self, active: Collection[str]) -> set[str]:
        """Return the members of closed pools that lose people to compartments that are not `active`."""
        return {
            name
            for pool in self.closed_pools
            if any(x in self.healthy and x not in active for x in pool)
            for name in pool
        }

    def immune(self, pool: Sequence[str]) -> list[str]:
        """Return a closed pool's compartments that R0 empties, though nobody there would become healthy."""
        return [
            name
            for name in self.kept(pool)
            if name not in (*self.held, *self.network.counters)
            and reachable(self.healthy_edges, [name]).isdisjoint(self.healthy)
            and (self.returned[name] or not any(name in x.ends(-1) for x in self.network.flows))
        ]
