"""Finds the groups of compartments that multiply themselves, such as the infected ones."""

import functools
from collections.abc import Iterable

from compartc.language import expressions as ex
from compartc.model.graph import Flow, Graph
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.recursion import RecursiveMemo
from compartc.runtime.r0.graphs import reachable, strong_components

_MOST_TRIED = 50


class DriverFinder:
    """Finds the *drivers* of flows: compartments such that the flow is 0 when all of them are empty."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._of_let: RecursiveMemo[tuple[str, frozenset[str], frozenset[str]], frozenset[str] | None] = (
            RecursiveMemo(lambda key: self._drivers_of(graph.lets[key[0]].value, *key[1:]))
        )
        self._read_by = RecursiveMemo[str, set[str]](
            lambda name: self._compartments_read(graph.lets[name].value)
        )
        self._emptied = functools.cache(lambda *names: ConstantFolder(graph, names))

    def of(self, flow: Flow) -> frozenset[str] | None:
        """Return the flow's drivers, or None if there are none.

        Where there is a choice, as in `S * I`, the source is not chosen.
        """
        sources = frozenset(share.compartment for share in flow.sources)
        targets = frozenset(share.compartment for share in flow.targets)
        # In `T + V -> I`, the virions come from the infected, and the cells do not.
        unfed = sources - reachable(self._feeds, targets) if len(sources) > 1 else sources
        return self._drivers_of(flow.rate, (unfed or sources) - targets, targets)

    @functools.cached_property
    def _feeds(self) -> dict[str, set[str]]:
        """Return, for each compartment, those that gain by a flow whose rate reads it."""
        feeds: dict[str, set[str]] = {name: set() for name in self.graph.compartments}
        for flow in self.graph.flows:
            for name in self._compartments_read(flow.rate):
                feeds[name].update(flow.ends(1))
        return feeds

    def _drivers_of(
        self, expr: ex.Expr, avoid: frozenset[str], prefer: frozenset[str]
    ) -> frozenset[str] | None:
        """Return compartments whose emptiness makes `expr` 0, or None if no such set is found.

        Of several sets, it takes one without `avoid`; then a single compartment; then one with some of
        `prefer`; and then the smallest.
        """

        def any_of(operands: Iterable[ex.Expr]) -> frozenset[str] | None:
            options = [
                o for operand in operands if (o := self._drivers_of(operand, avoid, prefer)) is not None
            ]
            return min(
                options, key=lambda o: (bool(o & avoid), len(o) > 1, not o & prefer, len(o)), default=None
            )

        def all_of(operands: Iterable[ex.Expr]) -> frozenset[str] | None:
            options = [self._drivers_of(operand, avoid, prefer) for operand in operands]
            return None if None in options else frozenset().union(*filter(None, options))

        match expr:
            case ex.Number(value):
                return None if value else frozenset()
            case ex.Name(name) if name in self.graph.lets:
                return self._of_let((name, avoid, prefer))
            case ex.Name(name):
                return frozenset([name]) if name in self.graph.compartments else None
            case ex.Product():
                return any_of(expr.numerators)
            case ex.Call(operands, "min"):
                return any_of(operands)
            case ex.Minus((base,)) | ex.Total((base,)) | ex.Power((base, _)) | ex.Call((base, *_), "delay"):
                return self._drivers_of(base, avoid, prefer)
            case ex.If((_, *branches)):
                return all_of(branches)
            case ex.Sum(operands):
                return all_of(operands) or self._by_trial(expr)
            case ex.Call():
                return self._by_trial(expr)
        return None

    def _compartments_read(self, expr: ex.Expr) -> set[str]:
        """Return the compartments that `expr` reads, directly or through lets."""
        names = set(ex.names_in(expr))
        through_lets = [self._read_by(name) for name in names if name in self.graph.lets]
        return (names & self.graph.compartments.keys()).union(*through_lets)

    def _by_trial(self, expr: ex.Expr) -> frozenset[str] | None:
        """Return `_drivers_of` for forms such as `1 - exp(-beta * I / N)`, by trial.

        It empties all the compartments that are read, and then drops each one that need not be empty.
        """
        read = self._compartments_read(expr)
        empty = [name for name in self.graph.compartments if name in read]
        if not empty or len(empty) > _MOST_TRIED:
            return None

        def vanishes(names: list[str]) -> bool:
            return self._emptied(*names).is_zero(expr)

        if vanishes([]) or not vanishes(empty):
            return None
        for name in list(empty):
            fewer = [other for other in empty if other != name]
            if vanishes(fewer):
                empty = fewer
        return frozenset(empty)


def feedback_groups(graph: Graph) -> list[list[str]]:
    """Return the groups of compartments that feed each other in a cycle.

    They can regrow from next to nothing. Each is a strongly connected component of the graph that joins a
    flow's drivers to its targets.
    """
    drivers = DriverFinder(graph)
    fed_by: dict[str, set[str]] = {name: set() for name in graph.compartments}
    for flow in graph.flows:
        for name, change in flow.changes.items():
            if change > 0:
                fed_by[name] |= drivers.of(flow) or set()
    return [group for group in strong_components(fed_by) if len(group) > 1 or group[0] in fed_by[group[0]]]
