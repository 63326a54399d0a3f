"""The models that give R0 and Rt in a row of a run with delays.

They have no delays. What the run remembered is in further parameters, one for each of its delayed values.
Rt is the number of infections that one case would cause if the rates of that row lasted. So a delay that sets
a rate, such as a contact rate that answers to last week's cases, is held at its value. A delay that carries
the cases themselves only says when they act, and is left out.

Until a rate is sorted into those two kinds, both readings of each delay are kept in a *pair*: a call
`delay(x, tau, value)` whose third argument is its value in the row. In a spec that argument is the history;
here the history is already part of `value`. Pairs exist only within this module.
"""

from collections.abc import Collection

from compartc.language import expressions as ex
from compartc.model.delayed_counts import with_delayed_counts
from compartc.model.delays import (
    all_delays,
    inline_delayed_lets,
    map_delayed_formulas,
    undelayed,
    with_history,
)
from compartc.model.dependencies import REPORTED
from compartc.model.graph import Flow, Graph, Let, Parameter
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.infection.population import find_infection
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.mean_stays import exits_of, fixed_stays, with_mean_stays
from compartc.model.past_rates import PastRates

# Below this, a flow is that of the trace with which the analysis seeds empty compartments.
_NEGLIGIBLE = ex.exact(1e-160)


def with_remembered_delays(graph: Graph) -> Graph:
    """Return the graph whose delays are all that a run of this one has to remember.

    Rt needs only the delays that the rates have anyway. R0 is taken at the disease-free state, so for
    `delay(b / (1 + I), 14)` it needs the past `b` by itself. Such delays are added as `remembered`.
    """
    graph = with_delayed_counts(graph)
    # `ex.R0` is R0 alone, not Rt.
    if not graph.has_delays or ex.R0 not in graph.summaries(*graph.reported_formulas()):
        return graph
    remembered: dict[ex.Expr, None] = {}

    def remember(name: ex.Name, lag: ex.Expr) -> ex.Expr:
        remembered[ex.Call((name, lag), "delay")] = None
        return name

    # This calls `remember` for each input or changing parameter that a rate reads at an earlier time.
    PastRates(graph, exits_of(graph)).rates_with(remember)
    return graph.model_copy(update={"remembered": tuple(remembered)})


def for_r0_in_rows(graph: Graph) -> Graph:
    """Return the model at rest, in which past inputs and parameters are those that the run remembered."""
    held = _DelayedValueParameters(with_remembered_delays(graph))
    past = PastRates(held.graph, exits_of(held.graph))
    # Each input or changing parameter that a rate reads `lag` earlier becomes its remembered value.
    in_row = past.rates_with(lambda name, lag: held.value(ex.Call((name, lag), "delay")))
    return held.added_to(with_mean_stays(in_row, fixed_stays(in_row)), "R0")


def for_rt_in_rows(graph: Graph) -> Graph:
    """Return the model whose rates per case are those of a row. It counts prevalence, not running totals."""
    held = _DelayedValueParameters(with_remembered_delays(graph))
    paired = in_prevalence(held.added_to(map_delayed_formulas(held.graph, held.paired), "Rt"))[0]
    stays = fixed_stays(paired)
    at_rest = with_mean_stays(paired, stays)
    # The flows that end fixed stays keep their mean rates. `shares` is keyed by the position of each.
    exits = {position for stay in stays for position in stay.shares}
    infection = find_infection(at_rest)
    flows = list(at_rest.flows)
    for k, flow in enumerate(paired.flows):
        if k not in exits and any(place.name in infection.infected for place in flow.effects):
            rate = _in_row(paired, flow, infection.infected, k in infection.new_flows)
            flows[k] = flow.model_copy(update={"rate": rate})
    return at_rest.model_copy(update={"flows": tuple(flows), "events": (), "scheduled": (), "peaks": ()})


class _DelayedValueParameters:
    """The parameters that stand for a run's delayed values, in the order in which it keeps them."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        keys = dict.fromkeys(delay.operands[:2] for delay in all_delays(graph))
        self._places = {
            key: ex.reference(f"delayed`{k}", tuple(ex.Index(*x) for x in ex.free_variables(*key)))
            for k, key in enumerate(keys)
        }

    def value(self, delay: ex.Call) -> ex.Expr:
        """Return the formula of what the delay gives in a row."""
        delayed, length = delay.operands[:2]
        value: ex.Expr = self._places[delayed, length]
        if length == ex.ZERO or not isinstance(length, ex.Number):  # a run need not remember the present
            value = ex.If((ex.Compare((length, ex.ZERO), ">"), value, _held(self.paired(delayed))))
        return with_history(self.graph, delay, ex.Name("t"), value)

    def paired(self, formula: ex.Expr) -> ex.Expr:
        """Return the formula with each delay as a pair: its value in a row takes the place of its history."""
        if not ex.is_delay(formula):
            return ex.map_operands(formula, self.paired)
        delayed, length = formula.operands[:2]
        if (delayed, length) not in self._places:  # no run reads it
            return undelayed(formula)
        return ex.Call((self.paired(delayed), length, self.value(formula)), "delay", span=formula.span)

    def added_to(self, graph: Graph, kind: str) -> Graph:
        """Return the graph with these parameters, and with R0 or Rt as its only output."""
        added = {
            x.name: Parameter(name=x.name, axes=tuple(i.axis for i in ex.indices_of(x)), default=ex.ONE)
            for x in self._places.values()
        }
        shown = Let(name=kind, value=ex.Summary((), kind), is_output=True, needs=REPORTED, span=ex.NOWHERE)
        changes = {
            # Last in the vector of parameters, so that the run's own keep their positions.
            "parameters": graph.parameters | added,
            # First in the order of evaluation, because lets read them.
            "order": (*added, *graph.order),
            "lets": {name: let.model_copy(update={"is_output": False}) for name, let in graph.lets.items()},
            "shown": (shown,),
        }
        return graph.model_copy(update=changes)


def _held(formula: ex.Expr, present: Collection[ex.Expr] = ()) -> ex.Expr:
    """Return the formula with each pair at its value in the row. Those in `present` lose their delay."""
    if not ex.is_delay(formula):
        return ex.map_operands(formula, lambda operand: _held(operand, present))
    delayed, _, value_in_row = formula.operands
    return _held(delayed, present) if formula in present else value_in_row


def _in_row(graph: Graph, flow: Flow, infected: Collection[str], is_new: bool) -> ex.Expr:
    """Return the flow's rate in the present cases, with all else as it is in the row.

    `is_new` says that it makes new infections, whose cause is not the compartment that they come from.
    """
    rate = inline_delayed_lets(graph, flow.rate)
    sources = {share.compartment for share in flow.sources}
    causes = [name for name in infected if not (is_new and name in sources)] or infected
    now = _CaseDelayRemover(graph, causes).present(rate)  # what the present cases would give
    actual = _held(rate)  # what flows in this row
    is_removal = all(change < 0 for place, change in flow.effects.items() if place.name in infected)
    if not is_removal or now == actual:
        return now
    # Whatever ends infections counts with its actual rate per head. The product below equals `actual`, but
    # has `now` as a factor, so the flow still reads the cases and stops without them. Where there are no
    # cases, `actual` per head has no meaning, and the rate per head of `now` is used.
    ratio = ex.If((ex.Compare((now, _NEGLIGIBLE), ">"), ex.multiply([actual], [now]), ex.ONE))
    return ex.multiply([now, ratio])


class _CaseDelayRemover:
    """Tells the delays that carry the cases behind a flow from those that set their rate."""

    def __init__(self, graph: Graph, infected: Collection[str]) -> None:
        self._graph, self._infected = graph, infected
        self._uninfected = ConstantFolder(graph, infected)

    def present(self, formula: ex.Expr) -> ex.Expr:
        """Return the formula without the delays that carry the cases, and with the other delays held."""
        # Holding every delay is right if there are no cases in it, or if it then still stops without
        # present cases, as `beta * I / (1 + delay(I, 7))` does: no delay carries them.
        if not self._reads_cases(formula) or self._uninfected.is_zero(_held(formula)):
            return _held(formula)
        match formula:
            case ex.Call((delayed, *_), "delay"):
                return self.present(delayed)
            case ex.If((condition, then, otherwise)):
                return ex.If((_held(condition), self.present(then), self.present(otherwise)))
            case ex.Product():
                return self._in_product(formula)
        return ex.map_operands(formula, self.present)

    def _in_product(self, product: ex.Product) -> ex.Expr:
        """Return `present` of a product, in which one factor stands for the cases and the rest is their rate.

        A factor that is delayed as long as the cases are loses its delay with them, as it would within
        `delay(beta * S * I, tau)`.
        """
        cause = min(product.numerators, key=self._rank)
        lengths = set()
        if self.present(cause) != _held(cause):
            lengths = {node.operands[1] for node in ex.walk(cause) if ex.is_delay(node)}
        along = [node for node in ex.walk(product) if ex.is_delay(node) and node.operands[1] in lengths]
        return ex.map_operands(product, lambda x: self.present(x) if x is cause else _held(x, along))

    def _rank(self, factor: ex.Expr) -> tuple[bool, ...]:
        """Return a key that is least for the factor that stands for the cases."""
        return (
            not self._reads_cases(factor),
            # Prefer one that is 0 without cases: `I` to `1 + I`.
            not self._uninfected.is_zero(factor),
            # Prefer an amount to a switch: `I` to `I > 100`.
            isinstance(factor, ex.If | ex.Compare),
            # Prefer present cases to delayed ones: in `I * delay(I, 7)`, the second sets the rate.
            not self._reads_cases(_held(factor)),
        )

    def _reads_cases(self, formula: ex.Expr) -> bool:
        return not self._graph.reads(formula).isdisjoint(self._infected)
