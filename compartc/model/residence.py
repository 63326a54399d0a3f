"""A model with delays as one without, which has the same equilibria and the same R0.

At rest, a delayed value is the present one. But a compartment that people leave a fixed time after they enter
would then have no equation. So it gets a rate per head, with the same mean stay and the same chance of each
way out.
"""

import functools
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.delays import all_delays, rewritten, undelayed
from compartc.model.graph import Flow, Graph

_ARITHMETIC = (ex.Number, ex.Sum, ex.Minus, ex.Product)


class Stay(NamedTuple):
    """Of a compartment: what leaves it by each delayed flow, for each who enters; and the mean time in it."""

    place: ex.Name
    shares: dict[int, ex.Expr]
    time: ex.Expr


def without_delays(graph: Graph) -> Graph:
    if not (graph.delays(*(x.value for x in graph.lets.values())) or all_delays(graph)):
        return graph
    flows, infected = list((plain := rewritten(graph, undelayed)).flows), set(graph.infected)
    for place, shares, time in (stays := fixed_stays(graph)):
        for k, share in shares.items():
            flows[k] = flows[k].model_copy(
                update={"rate": ex.multiply([*[share] * (share != ex.ONE), place], [time])}
            )
            # Those who wait there carry infection too.
            if infected & graph.reads(graph.flows[k].rate) and {*graph.infected} & {*graph.flows[k].ends(1)}:
                infected.add(place.name)
    replaced = {k for stay in stays for k in stay.shares}
    _refuse_unseen_waiting(graph, [flows[k] if k in replaced else x for k, x in enumerate(graph.flows)])
    return plain.model_copy(
        update={"flows": tuple(flows), "infected": tuple(x for x in graph.compartments if x in infected)}
    )


def _refuse_unseen_waiting(graph: Graph, flows: list[Flow]) -> None:
    """A total may be constant only because delayed values were taken as present ones.

    What is constant then includes those who are within the delay, and no compartment counts them. Such a
    total lowers the rank of the rates at random states.
    """
    import numpy as np

    if not (delays := graph.delays(*(x.rate for x in flows))):
        return
    ratios, generator = _Ratios(graph), random.Random(0)
    drawn = functools.cache(lambda *_: generator.uniform(1, 2))

    def value(formula: ex.Expr, sample: int, lags: tuple[ex.Expr, ...] | None) -> float:
        """With `lags` None, the delays are left out."""
        if ex.is_delay(formula):
            return value(formula.operands[0], sample, None if lags is None else (*lags, formula.operands[1]))
        if isinstance(formula, _ARITHMETIC):
            return _worked_out(formula, functools.partial(value, sample=sample, lags=lags))
        if ratios.is_fixed(formula):
            return drawn(formula)
        return drawn(undelayed(formula) if lags is None else formula, sample, lags)

    rates, read = [ratios.opened(x.rate) for x in flows], graph.reads(*(x.rate for x in flows))
    changes = np.array(
        [[float(x.changes.get(name, 0)) for x in flows] for name in graph.compartments if name in read]
    )

    def rank(lags: tuple[()] | None) -> int:
        values = np.array([[value(x, k, lags) for k in range(len(changes))] for x in rates], dtype=float)
        sizes = np.abs(changes) @ np.abs(values)
        return int(
            np.linalg.matrix_rank(changes @ values / (sizes.max(axis=1, keepdims=True) + 1e-300), 1e-11)
        )

    if changes.size and rank(None) < rank(()):
        message = (
            f"the equilibria depend on how many are within `{show(delays[0])}`, and no compartment counts "
            "just them"
        )
        hint = "give them one, as `R` in `I -> R : gamma * I` and `R -> S : delay(gamma * I, tau, 0)`"
        raise CompartcError(graph.fault("E408", delays[0].span, message, hint))


def _worked_out(formula: ex.Expr, each: Callable[[ex.Expr], Any]) -> Any:
    """One step of arithmetic, in numbers or symbols. `each` gives the operands."""
    match formula:
        case ex.Number(number):
            return number
        case ex.Minus((inner,)):
            return -each(inner)
        case ex.Product():
            top, bottom = (math.prod(map(each, x)) for x in (formula.numerators, formula.denominators))
            return top / (bottom or 1)
    return sum(map(each, getattr(formula, "operands", ())))


def fixed_stays(graph: Graph) -> list[Stay]:
    delayed = [flow for flow in graph.flows if graph.delays(flow.rate)]
    places = dict.fromkeys(place for flow in delayed for place, change in flow.effects.items() if change < 0)
    return [stay for place in places if (stay := _Ratios(graph).stay_in(place))]


class _Ratios:
    """Quotients of rates, by SymPy, in which all that is not arithmetic is a symbol."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._symbols = graph, dict[ex.Expr, Any]()

    def stay_in(self, place: ex.Name) -> Stay | None:
        import sympy

        graph, inflow, entered, loss = self._graph, sympy.S.Zero, sympy.S.Zero, sympy.S.Zero
        exits, waits, losing = defaultdict[int, Any](int), sympy.S.Zero, set()
        for k, flow in enumerate(graph.flows):
            for rate, change in self._acting_on(flow, place):
                size, lags = self._sympy(rate), self._lags(rate)
                if change > 0 and len(lags) <= 1:
                    inflow, entered = inflow + change * size, entered + change * size * next(iter(lags), 0)
                elif change == -1 and len(lags) == 1 and lags != {0} and place in flow.effects:
                    exits[k], waits = exits[k] + size, waits + size * lags.pop()
                elif (
                    change < 0
                    and lags <= {0}
                    and self._is_constant(each := sympy.cancel(size / self._sympy(place)))
                ):
                    loss -= change * each
                    losing.add(k)
                else:
                    return None
        if inflow == 0 or not exits or losing & exits.keys():
            return None
        shares = {k: sympy.factor(size / inflow) for k, size in exits.items()}
        waited = sympy.factor((waits - entered) / inflow)
        if not all(map(self._is_constant, (*shares.values(), waited))):
            return None
        time, lost = self._written(waited), sympy.factor(1 - sum(shares.values()))
        if loss != 0:
            rate = self._written(loss)
            time = ex.If((ex.Compare((rate, ex.ZERO), ">"), ex.multiply([self._written(lost)], [rate]), time))
        # Otherwise some stay for ever, or more leave than are there: the equations say what they say.
        if (loss == 0) != (lost == 0):
            return None
        return Stay(place, {k: self._written(x) for k, x in shares.items()}, time)

    def _acting_on(self, flow: Flow, place: ex.Name) -> Iterator[tuple[ex.Expr, Any]]:
        """Each term of its rate and what that adds, in the indices of `place`."""
        import sympy

        for other, change in flow.effects.items():
            pairs = list(zip(ex.indices_of(other), ex.indices_of(place), strict=False))
            if other.name == place.name and not any(
                not a.variable and not b.variable and a != b for a, b in pairs
            ):
                rate = ex.reindex(flow.rate, {a.variable: b for a, b in pairs if a.variable and not a.offset})
                yield from ((x, sympy.nsimplify(change)) for x in self._terms(self.opened(rate)))

    def _lags(self, formula: ex.Expr) -> set[Any]:
        return {sum(map(self._sympy, x)) for x in self._varying(formula)}

    def _terms(self, formula: ex.Expr) -> list[ex.Expr]:
        """Multiplied out just so far that each has one delay, where that can be done."""
        if len(self._lags(formula)) > 1:
            match formula:
                case ex.Sum(parts):
                    return [x for part in parts for x in self._terms(part)]
                case ex.Minus((inner,)):
                    return [ex.Minus((x,)) for x in self._terms(inner)]
                case ex.Product():
                    choices = itertools.product(*map(self._terms, formula.numerators))
                    return [ex.multiply(list(x), list(formula.denominators)) for x in choices]
        return [formula]

    def opened(self, formula: ex.Expr) -> ex.Expr:
        if isinstance(formula, ex.Name) and formula.name in self._graph.lets and not self.is_fixed(formula):
            return self.opened(self._graph.opened(formula))
        return ex.map_operands(formula, self.opened)

    def is_fixed(self, formula: ex.Expr) -> bool:
        return self._graph.reads(formula).isdisjoint(self._graph.compartments) and not self._graph.delays(
            formula
        )

    def _varying(self, formula: ex.Expr) -> Iterator[tuple[ex.Expr, ...]]:
        """For each compartment in it, the delays that it stands in."""
        if ex.is_delay(formula):
            yield from ((formula.operands[1], *x) for x in self._varying(formula.operands[0]))
        elif isinstance(formula, ex.Name) and formula.name in self._graph.compartments:
            yield ()
        elif isinstance(formula, ex.Operation):
            yield from (x for operand in formula.operands for x in self._varying(operand))

    def _sympy(self, formula: ex.Expr) -> Any:
        import sympy

        if isinstance(formula := undelayed(formula), _ARITHMETIC):
            return sympy.S(_worked_out(formula, self._sympy))
        return self._symbols.setdefault(formula, sympy.Symbol(f"x{len(self._symbols):04}"))

    def _is_constant(self, value: Any) -> bool:
        return all(self.is_fixed(x) for x, symbol in self._symbols.items() if symbol in value.free_symbols)

    def _written(self, value: Any) -> ex.Expr:
        from compartc.language.from_sympy import from_sympy

        return from_sympy(value, {symbol: x for x, symbol in self._symbols.items()})
