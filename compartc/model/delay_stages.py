"""Delays with a distribution as chains of linear stages, for a method whose state must hold all of its past.

A chain has n stages with one rate. What is delayed passes through 1 + Binomial(n - 1, p) of them. The rate
and p give the chain the distribution's mean and variance, smoothly in its arguments, as long as the squared
coefficient of variation lies between 1 / n and 1. For a gamma of the whole shape n, the chain is exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, Findings, Source
from compartc.language import expressions as ex
from compartc.language.parser import parse_expression
from compartc.language.printer import show
from compartc.model import graph as g
from compartc.model.dependencies import CONSTANT
from compartc.model.evaluate import Point
from compartc.model.noise import with_needs
from compartc.model.reporting_delays import distributed_delays, family_and_arguments
from compartc.model.summary_states import has_incidence
from compartc.runtime.core.delay_weights import partial_moment

MOST_STAGES = 30
# The mean and the squared coefficient of variation of each family, in its two arguments.
_MOMENTS = {
    "gamma": ("x / y", "1 / x"),
    "lognormal": ("x * exp(y^2 / 2)", "exp(y^2) - 1"),
    "uniform": ("(x + y) / 2", "((y - x) / (x + y))^2 / 3"),
    "weibull": ("y * factorial(1 / x)", "factorial(2 / x) / factorial(1 / x)^2 - 1"),
}
# The mean number of stages that are passed, if there are n, for the squared coefficient of variation c.
_PASSED = "(n + sqrt(n^2 - n * (c * (n - 1) + 1))) / (c * (n - 1) + 1)"


def _formula(text: str, **values: ex.Expr) -> ex.Expr:
    return ex.substitute(ex.unplaced(parse_expression(Findings(Source("", text)))), values)


class Chain(NamedTuple):
    """The stages for one delay. `passed` is the formula of the mean number that are passed."""

    stages: int
    mean: ex.Expr
    passed: ex.Expr
    is_exact: bool


def chain_for(graph: g.Graph, delay: ex.Call) -> Chain:
    """Return the chain for a delay. Raise CompartcError if none has its spread at the default values."""
    family, (x, y) = family_and_arguments(graph, delay)
    mean, spread = (_formula(text, x=x, y=y) for text in _MOMENTS[family])
    shapes = 1 / Point(graph, graph.clock.start, {}).everywhere(spread)
    if not 1 - 1e-9 < shapes.min() <= shapes.max() < MOST_STAGES + 1e-9:
        message = (
            f"the Kalman filter takes `{show(delay)}` as a chain of stages, "
            f"which needs an sd between {MOST_STAGES**-0.5:.2f} and 1 times the mean"
        )
        raise CompartcError(
            graph.fault("E607", delay.span, message, "give such an sd, or use the particle filter")
        )
    is_fixed = not ex.names_in(spread)
    # An estimate may make the delay narrower than it is at the defaults.
    stages = (
        math.ceil(shapes.max() - 1e-9) if is_fixed else min(math.ceil(1.5 * shapes.max()) + 1, MOST_STAGES)
    )
    count = ex.exact(stages)
    if is_fixed and family == "gamma" and np.allclose(shapes, stages):
        return Chain(stages, mean, count, is_exact=True)
    within = _formula("min(max(c, 1 / n), 1)", c=spread, n=count)
    return Chain(stages, mean, _formula(_PASSED, c=within, n=count), is_exact=False)


def stage_warnings(graph: g.Graph, *formulas: ex.Expr) -> list[Diagnostic]:
    """Return a warning for each delay in the formulas that its chain only approximates."""
    warnings = {}
    for delay in distributed_delays(graph, *formulas):
        chain = chain_for(graph, delay)
        if chain.is_exact:
            continue
        message = (
            f"the Kalman filter takes this delay as {chain.stages} stages with its mean and sd; "
            "at the spec's values, "
            f"the share that has arrived is off by up to {_largest_gap(graph, delay, chain):.1%}"
        )
        if ex.names_in(chain.passed):
            message += f", and at others the sd is kept between {chain.stages**-0.5:.2f} and 1 times the mean"
        hint = "a gamma with a whole number as its shape is exact, as in `gamma(mean=m, shape=4)`"
        warnings[delay.span] = graph.fault("W619", delay.span, message, hint)
    return list(warnings.values())


def _largest_gap(graph: g.Graph, delay: ex.Call, chain: Chain) -> float:
    """Return the largest difference between the distribution functions of a delay and of its chain."""
    from scipy import special

    point, over = Point(graph, graph.clock.start, {}), ex.free_variables(delay.operands[1])
    family, arguments = family_and_arguments(graph, delay)
    formulas = (*arguments, chain.mean, chain.passed)
    values = np.unique(np.column_stack([point.everywhere(x, over).ravel() for x in formulas]), axis=0)
    mean, passed = values[:, 2:3], values[:, 3:]
    ages, others = mean * np.linspace(0.01, 4, 400), chain.stages - 1
    p = np.clip((passed - 1) / max(others, 1), 0, 1)
    of_chain = sum(
        math.comb(others, k) * p**k * (1 - p) ** (others - k) * special.gammainc(1 + k, ages * passed / mean)
        for k in range(chain.stages)
    )
    return float(np.abs(of_chain - partial_moment(family, values[:, :2], ages, 0)).max())


def with_delay_stages(graph: g.Graph, formulas: Sequence[ex.Expr]) -> tuple[g.Graph, list[ex.Expr]]:
    """Return the graph with chains for the delays of its outputs and of these formulas, and the formulas.

    Each delay becomes a tally of the flow that leaves its chain. The stages are the last compartments.
    """
    builder = _ChainBuilder(graph)
    outputs = {x.name: x.model_copy(update={"value": builder.staged(x.value)}) for x in graph.outputs}
    staged = list(map(builder.staged, formulas))
    # Nothing but an output reads an output here, so the chains' lets may come last but for those.
    order = (*(x for x in graph.order if x not in outputs), *builder.lets, *outputs)
    changes = {"compartments": graph.compartments | builder.compartments, "flows": tuple(builder.flows)}
    graph = graph.model_copy(update=changes | {"order": order})
    return graph.model_copy(
        update={"lets": with_needs(graph, graph.lets | builder.lets | outputs, order)}
    ), staged


class _ChainBuilder:
    """Collects the compartments, lets and flows of the chains. `flows` begins with the graph's own."""

    def __init__(self, graph: g.Graph) -> None:
        self._graph = graph
        self.compartments: dict[str, g.Compartment] = {}
        self.lets: dict[str, g.Let] = {}
        self.flows = list(graph.flows)
        self._exits: dict[ex.Expr, ex.Tally] = {}

    def staged(self, formula: ex.Expr) -> ex.Expr:
        """Return the formula with the exit of a chain in the place of each delay."""
        if isinstance(formula, ex.Name) and self._graph.delays(formula):
            return self.staged(self._graph.opened(formula))
        if not ex.has_distribution(formula):
            return ex.map_operands(formula, self.staged)
        if formula not in self._exits:
            self._exits[formula] = self._add_chain(formula)
        return self._exits[formula]

    def _add_chain(self, delay: ex.Call) -> ex.Tally:
        """Add a delay's chain, and return the tally of what leaves it."""
        kind = "incidence" if has_incidence(self._graph, delay) else "cumulative"
        inflow, chain = self._as_rate(self.staged(delay.operands[0]), kind), chain_for(self._graph, delay)
        stem, variables, span = f"delay`{len(self._exits)}", ex.free_variables(delay), delay.span
        axes = tuple(axis for axis, _ in variables)
        own = ex.own_indices(axes)

        def named(word: str, value: ex.Expr, is_own: bool = False) -> ex.Name:
            name = f"{stem}_{word}"
            value = value if is_own else ex.reindex(value, dict(zip(variables, own, strict=True)))
            its_axes = axes if ex.free_variables(value) else ()
            self.lets[name] = g.Let(
                name=name, axes=its_axes, value=value, is_output=False, needs=CONSTANT, span=span
            )
            return ex.reference(name, own if its_axes else ())

        inflow, passed = named("inflow", inflow), named("passed", chain.passed)
        rate = named("rate", ex.multiply([passed], [named("mean", chain.mean)]), is_own=True)
        others = chain.stages - 1
        p = named("p", _formula(f"min(max((m - 1) / {max(others, 1)}, 0), 1)", m=passed), is_own=True)
        shares = [(g.Share(place=ex.reference(f"{stem}_{k}", own)),) for k in range(chain.stages)]
        # The stage k has k stages after it.
        for k, (share,) in enumerate(shares):
            name = share.compartment
            self.compartments[name] = g.Compartment(name=name, axes=axes, initial=ex.ZERO, span=span)
            if k == others or not chain.is_exact:
                chance = _formula(f"{math.comb(others, k)} * p^{k} * (1 - p)^{others - k}", p=p)
                entering = inflow if chain.is_exact else ex.multiply([chance, inflow])
                self.flows.append(g.Flow(sources=(), targets=(share,), rate=entering, span=span))
            targets, label = (shares[k - 1], None) if k else ((), stem)
            leaving = ex.multiply([rate, share.place])
            self.flows.append(g.Flow(sources=(share,), targets=targets, rate=leaving, name=label, span=span))
        return ex.Tally(kind, stem, tuple(ex.Index(*variable) for variable in variables))

    def _as_rate(self, formula: ex.Expr, kind: str) -> ex.Expr:
        """Return the rate at which a count grows: each tally of this kind becomes its flow's rate."""
        if isinstance(formula, ex.Name) and self._graph.counted_flows(formula):
            return self._as_rate(self._graph.opened(formula), kind)
        if not (isinstance(formula, ex.Tally) and formula.kind == kind):
            return ex.map_operands(formula, lambda operand: self._as_rate(operand, kind))
        return ex.add(
            [self._rate_of(flow, formula.indices) for flow in self.flows if flow.name == formula.flow]
        )

    def _rate_of(self, flow: g.Flow, indices: tuple[ex.Index, ...]) -> ex.Expr:
        """Return a flow's rate in the stratum with these indices; or without any, its total."""
        rate = flow.rate
        for share in (*flow.sources, *flow.targets):
            for index in (x for x in ex.indices_of(share.place) if x.variable and x.offset):
                # There is no flow in a stratum whose other end lies beyond the axis.
                size = ex.exact(len(self._graph.axes[index.axis]))
                rate = _formula("if 0 <= k and k < size then rate else 0", k=index, size=size, rate=rate)
        summed = [
            x
            for x in dict.fromkeys((*flow.variables, *ex.free_variables(rate)))
            if not indices or x not in flow.variables
        ]
        if summed:
            rate = ex.Total((rate,), tuple(ex.Index(*variable) for variable in summed))
        return ex.reindex(rate, dict(zip(flow.variables, indices, strict=False)))
