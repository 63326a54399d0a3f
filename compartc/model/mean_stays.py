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
from compartc.model.delays import all_delays, map_delayed_formulas, undelayed
from compartc.model.evaluate import Point
from compartc.model.graph import Flow, Graph
from compartc.model.past_rates import PastRates

_ARITHMETIC = (ex.Number, ex.Sum, ex.Minus, ex.Product)


class Stay(NamedTuple):
    """A compartment that people leave after a fixed time, and the mean `time` that they spend in it."""

    place: ex.Name
    # By the position of each delayed exit in `graph.flows`: its share of those who entered.
    shares: dict[int, ex.Expr]
    time: ex.Expr


class DelayedTerm(NamedTuple):
    """A term of a flow's rate, what one unit of it adds to a compartment, and how far it looks back."""

    rate: ex.Expr
    change: float
    lag: ex.Expr


class Balance(NamedTuple):
    """The flows of a compartment whose delayed exits are fixed shares of what entered it."""

    place: ex.Name
    terms: list[DelayedTerm]
    # By the position of each delayed exit: its share of those who entered, and how long they waited.
    shares: dict[int, ex.Expr]
    waits: dict[int, ex.Expr]
    # The rate per head at which people leave by other flows.
    loss: ex.Expr
    # None if some stay for ever, or more leave than are there.
    stay: Stay | None
    # The flows with a term that reads no compartment and that no delayed flow matches, and what they add.
    fixed_flows: tuple[tuple[int, float], ...] = ()


def without_delays(graph: Graph) -> Graph:
    """Return the model at rest. Its rates are those that hold at the time `t`, delays included."""
    if not (graph.delays(*(x.value for x in graph.lets.values())) or all_delays(graph)):
        return graph
    graph = with_past_rates(graph)
    stays = fixed_stays(graph)
    at_rest = with_mean_stays(graph, stays)
    exits = {k for stay in stays for k in stay.shares}
    _refuse_unseen_waiting(graph, [at_rest.flows[k] if k in exits else x for k, x in enumerate(graph.flows)])
    return at_rest


def with_past_rates(graph: Graph) -> Graph:
    """Return the graph in which what is delayed reads its earlier time, inputs and events."""
    exits = exits_of(graph)
    return PastRates(without_written_histories(graph, exits), exits).frozen()


def without_written_histories(graph: Graph, exits: set[int]) -> Graph:
    """Return the graph whose `exits` have only the delayed branch of `if t < tau then a else …`."""
    algebra = _RateAlgebra(graph)
    flows = list(graph.flows)
    for k in exits:
        rate = algebra.opened(flows[k].rate)
        later = algebra.after_history(rate)
        if later != rate:
            flows[k] = flows[k].model_copy(update={"rate": later})
    return graph.model_copy(update={"flows": tuple(flows)})


def exits_of(graph: Graph) -> set[int]:
    """Return the positions of the delayed flows that end fixed stays."""
    return {k for stay in fixed_stays(graph) for k in stay.shares}


def with_mean_stays(graph: Graph, stays: list[Stay]) -> Graph:
    """Return the graph in which each delayed value is the present one, and each fixed stay a rate."""
    plain = map_delayed_formulas(graph, undelayed)
    flows = list(plain.flows)
    infected = set(graph.infected)
    for place, shares, time in stays:
        for k, share in shares.items():
            factors: list[ex.Expr] = [place] if share == ex.ONE else [share, place]
            flows[k] = flows[k].model_copy(update={"rate": ex.multiply(factors, [time])})
            # Those who wait there carry infection too.
            if infected & graph.reads(graph.flows[k].rate) and {*graph.infected} & {*graph.flows[k].ends(1)}:
                infected.add(place.name)
    return plain.model_copy(
        update={"flows": tuple(flows), "infected": tuple(x for x in graph.compartments if x in infected)}
    )


def _refuse_unseen_waiting(graph: Graph, flows: list[Flow]) -> None:
    """Raise E408 if a total is constant only because delayed values are taken as present ones.

    What is constant then includes those who are within the delay, and no compartment counts them. Such a
    total lowers the rank of the rates at random states.
    """
    import numpy as np

    delays = graph.delays(*(x.rate for x in flows))
    if not delays:
        return
    algebra = _RateAlgebra(graph)
    generator = random.Random(0)
    drawn = functools.cache(lambda *_: generator.uniform(1, 2))

    def value(formula: ex.Expr, sample: int, lags: tuple[ex.Expr, ...] | None) -> float:
        """Return the formula's value in one random sample, within delays of the lengths `lags`.

        With `lags` None, the delays are left out.
        """
        if ex.is_delay(formula):
            return value(formula.operands[0], sample, None if lags is None else (*lags, formula.operands[1]))
        if isinstance(formula, _ARITHMETIC):
            return _worked_out(formula, functools.partial(value, sample=sample, lags=lags))
        if algebra.is_fixed(formula):
            return drawn(formula)
        return drawn(undelayed(formula) if lags is None else formula, sample, lags)

    rates = [algebra.opened(x.rate) for x in flows]
    read = graph.reads(*(x.rate for x in flows))
    changes = np.array(
        [[float(x.changes.get(name, 0)) for x in flows] for name in graph.compartments if name in read]
    )

    def rank(lags: tuple[()] | None) -> int:
        """Return the rank of the sampled right-hand sides: with delays, or if None without."""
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
    """Return one step of arithmetic, in numbers or symbols. `each` gives the operands' values."""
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
    """Return the stay of each compartment that people leave a fixed time after they enter."""
    return [balance.stay for balance in balances(graph) if balance.stay]


def balances(graph: Graph) -> list[Balance]:
    """Return the balance of each compartment whose delayed exits are fixed shares of its inflow."""
    delayed = [flow for flow in graph.flows if graph.delays(flow.rate)]
    places = dict.fromkeys(place for flow in delayed for place, change in flow.effects.items() if change < 0)
    return [balance for place in places if (balance := _RateAlgebra(graph).balance_of(place))]


def _summands(formula: ex.Expr) -> list[ex.Expr]:
    """Return the terms of a sum, with sums within it flattened."""
    if isinstance(formula, ex.Sum):
        return [x for operand in formula.operands for x in _summands(operand)]
    return [formula]


class _RateAlgebra:
    """Simplifies quotients of rates with SymPy, in which all that is not arithmetic is a symbol."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._symbols: dict[ex.Expr, Any] = {}

    def balance_of(self, place: ex.Name) -> Balance | None:
        """Return its balance, or None unless its delayed exits are fixed shares of its inflow."""
        acting = [
            (k, rate, change)
            for k, flow in enumerate(self._graph.flows)
            for rate, change in self._acting_on(flow, place)
        ]
        if balance := self._balance(place, acting):
            return balance
        # Imported cases, or a flow that takes out the initial ones, change nobody else's stay.
        parts = [(k, part, change) for k, rate, change in acting for part in _summands(rate)]
        fixed = [(k, change) for k, part, change in parts if not list(self._delay_chains(part))]
        if not fixed:
            return None
        balance = self._balance(place, [x for x in parts if list(self._delay_chains(x[1]))])
        return balance and balance._replace(fixed_flows=tuple(fixed))

    def _balance(self, place: ex.Name, acting: list[tuple[int, ex.Expr, float]]) -> Balance | None:
        """Return the balance of `place` under the `acting` terms, or None if they give no fixed stay.

        Each of them is the position of a flow, a term of its rate, and what one unit of that adds.
        """
        exits = {k for k, rate, change in acting if change < 0 and self._common_delays(rate)}
        if not exits:
            return None
        import sympy

        inflow = entered = loss = sympy.S.Zero
        # For each exit, its rate, and that rate weighted by its lag. `entered` is the inflow weighted so.
        sizes = defaultdict[int, Any](int)
        waits = defaultdict[int, Any](int)
        terms = []
        for k, rate, change in acting:
            size = self._as_sympy(self.after_history(rate))
            lag = ex.add(list(self._common_delays(rate)))
            if change > 0:
                inflow += sympy.nsimplify(change) * size
                entered += sympy.nsimplify(change) * size * self._as_sympy(lag)
            elif k in exits:
                if change != -1 or self._as_sympy(lag) == 0 or place not in self._graph.flows[k].effects:
                    return None
                sizes[k] += size
                waits[k] += size * self._as_sympy(lag)
            else:
                per_head = sympy.cancel(size / self._as_sympy(place))
                if any(self._delay_chains(rate)) or not self._is_constant(per_head):
                    return None
                loss -= sympy.nsimplify(change) * per_head
            terms.append(DelayedTerm(rate, change, lag))
        if inflow == 0 or 0 in sizes.values():
            return None
        shares = {k: sympy.factor(size / inflow) for k, size in sizes.items()}
        waited = sympy.factor((sum(waits.values()) - entered) / inflow)
        if not all(map(self._is_constant, (*shares.values(), waited))):
            return None
        own_waits = {k: sympy.factor(waits[k] / size - entered / inflow) for k, size in sizes.items()}
        written = {k: self._as_formula(x) for k, x in shares.items()}
        time = self._mean_stay(waited, loss, sympy.factor(1 - sum(shares.values())))
        return Balance(
            place,
            terms,
            written,
            {k: self._as_formula(x if self._is_constant(x) else waited) for k, x in own_waits.items()},
            self._as_formula(loss),
            Stay(place, written, time) if time else None,
        )

    def after_history(self, formula: ex.Expr) -> ex.Expr:
        """Return the formula with `if t < tau then a else delay(x, tau)` as its delayed branch.

        The other branch is a history, as the third argument of `delay` is. It changes nobody's stay.
        """
        formula = ex.map_operands(formula, self.after_history)
        if not isinstance(formula, ex.If) or not isinstance(formula.operands[0], ex.Compare):
            return formula
        condition, early, late = formula.operands
        assert isinstance(condition, ex.Compare)
        time, limit = condition.operands
        relation = condition.relation
        if limit == ex.Name("t"):
            time, limit, relation = limit, time, ex.MIRRORED[relation]
        # In discrete time, `t <= tau` holds for one step more than the history does.
        clock = self._graph.clock
        relations = ("<", ">=") if clock.discrete else ("<", ">=", "<=", ">")
        if time != ex.Name("t") or relation not in relations:
            return formula
        if relation in (">", ">="):
            early, late = late, early
        if not self.is_fixed(early):
            return formula
        # Of delays within one another, the history may be that of the outer ones alone.
        gap = self._as_sympy(ex.subtract(limit, ex.exact(clock.start)))
        for length in self._common_delays(late):
            gap -= self._as_sympy(length)
            if gap.is_zero:
                return late
        return formula

    def _mean_stay(self, waited: Any, loss: Any, lost: Any) -> ex.Expr | None:
        """Return the mean stay, where the share `lost` leaves at the rate `loss` and the rest has `waited`.

        If only one of `loss` and `lost` is 0, some stay for ever or more leave than are there. That is
        decided at the default values, since shares such as p and q may add up to 1 only there.
        """
        time, rate, share = map(self._as_formula, (waited, loss, lost))
        if loss != 0 and lost != 0:
            return ex.If((ex.Compare((rate, ex.ZERO), ">"), ex.multiply([share], [rate]), time))
        defaults = Point(self._graph, self._graph.clock.start, {})
        is_closed = all(abs(defaults.everywhere(x)).max() < 1e-12 for x in (rate, share))
        return time if is_closed else None

    def _acting_on(self, flow: Flow, place: ex.Name) -> Iterator[tuple[ex.Expr, Any]]:
        """Yield each term of the flow's rate, in the indices of `place`, and what it adds there."""
        for other, change in flow.effects.items():
            pairs = list(zip(ex.indices_of(other), ex.indices_of(place), strict=False))
            is_other_stratum = any(not a.variable and not b.variable and a != b for a, b in pairs)
            if other.name == place.name and not is_other_stratum:
                rate = ex.reindex(flow.rate, {a.variable: b for a, b in pairs if a.variable and not a.offset})
                yield from ((x, change) for x in self._terms(self.opened(rate)))

    def _common_delays(self, formula: ex.Expr) -> tuple[ex.Expr, ...]:
        """Return the lengths of the outer delays that all its compartments stand in.

        Further delays within those, as in a contact rate that lags, move nobody.
        """
        chains = list(self._delay_chains(formula))
        if len(self._lags(formula)) == 1:
            return chains[0]
        levels = itertools.takewhile(lambda level: len(set(level)) == 1, zip(*chains, strict=False))
        return tuple(level[0] for level in levels)

    def _lags(self, formula: ex.Expr) -> set[Any]:
        """Return a set with one member for each distinct total delay of the formula's compartments."""
        chains = set(self._delay_chains(formula))
        return chains if len(chains) <= 1 else {sum(map(self._as_sympy, x)) for x in chains}

    def _terms(self, formula: ex.Expr) -> list[ex.Expr]:
        """Return the formula multiplied out just so far that each term has one lag, if it can be."""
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
        """Return the formula with the lets that read a compartment or a delay inlined."""
        if isinstance(formula, ex.Name) and formula.name in self._graph.lets and not self.is_fixed(formula):
            return self.opened(self._graph.opened(formula))
        return ex.map_operands(formula, self.opened)

    def is_fixed(self, formula: ex.Expr) -> bool:
        """Return whether the formula reads neither a compartment nor a delay."""
        graph = self._graph
        return graph.reads(formula).isdisjoint(graph.compartments) and not graph.delays(formula)

    def _delay_chains(self, formula: ex.Expr) -> Iterator[tuple[ex.Expr, ...]]:
        """Yield, for each compartment in it, the lengths of the delays around it, outermost first."""
        if ex.is_delay(formula):
            yield from ((formula.operands[1], *x) for x in self._delay_chains(formula.operands[0]))
        elif isinstance(formula, ex.Name) and formula.name in self._graph.compartments:
            yield ()
        elif isinstance(formula, ex.Operation):
            yield from (x for operand in formula.operands for x in self._delay_chains(operand))

    def _as_sympy(self, formula: ex.Expr) -> Any:
        """Return the formula without its delays, as a SymPy expression."""
        import sympy

        formula = undelayed(formula)
        if isinstance(formula, _ARITHMETIC):
            return sympy.S(_worked_out(formula, self._as_sympy))
        return self._symbols.setdefault(formula, sympy.Symbol(f"x{len(self._symbols):04}"))

    def _is_constant(self, value: Any) -> bool:
        """Return whether no symbol of a SymPy expression depends on the state."""
        return all(self.is_fixed(x) for x, symbol in self._symbols.items() if symbol in value.free_symbols)

    def _as_formula(self, value: Any) -> ex.Expr:
        """Return a SymPy expression as a formula."""
        from compartc.language.from_sympy import from_sympy

        return from_sympy(value, {symbol: x for x, symbol in self._symbols.items()})
