"""The kinds of noise, a model with its noise at the mean, and a rate split into drift and diffusion."""

import dataclasses
import itertools
from collections.abc import Collection
from typing import Any

import numpy as np

from compartc.diagnostics import Findings
from compartc.language import expressions as ex
from compartc.model import graph as g
from compartc.model.arrays import table
from compartc.model.dependencies import DependencyChecker
from compartc.model.evaluate import evaluate

# The names of each family's arguments, in order.
NOISE_FAMILIES = {"ou": ("sd", "time"), "walk": ("sd",), "white": ("sd",), "gamma": ("sd",)}
# What the editor and reports say of each.
NOISE_DESCRIPTIONS = {
    "ou": "An Ornstein–Uhlenbeck process with mean 0, which starts from its stationary law.",
    "walk": "A Brownian motion that starts from 0.",
    "white": "White noise in Itô's sense: the rate of change of a Brownian motion.",
    "gamma": "Gamma white noise with mean 1, which multiplies a rate.",
}

# A drift, and the coefficient of each white noise.
Split = tuple[ex.Expr, dict[ex.Name, ex.Expr]]


def carriers(graph: g.Graph, families: Collection[str]) -> dict[str, g.Noise]:
    """Return the noises of these families and the lets that read them, each with the first that it reads."""
    found = {name: noise for name, noise in graph.noises.items() if noise.family in families}
    for name in graph.order if found else ():
        if name in graph.lets:
            read = [found[x] for x in ex.names_in(graph.lets[name].value) if x in found]
            if read:
                found[name] = read[0]
    return found


def at_mean(graph: g.Graph) -> g.Graph:
    """Return the graph without noise: each is replaced by its mean, which is 1 for `gamma` and otherwise 0.

    The formulas are tidied, so `beta * exp(u)` becomes `beta`. A flow that comes to 0 is left out, and so is
    an event whose condition can no longer hold. This is not the mean of the model's runs.
    """
    if not graph.noises:
        return graph
    means = _MeanValues(graph)
    lets = dict(graph.lets)
    for name in filter(lets.__contains__, graph.order):
        lets[name] = means.within(lets[name])
        if lets[name].value != graph.lets[name].value and isinstance(lets[name].value, ex.Number):
            means.known[name] = lets[name].value
    shown_noises = {let.name: means.within(let) for let in graph.shown if let.name in graph.noises}
    order = (*shown_noises, *graph.order)
    flows = [means.within(flow) for flow in graph.flows]
    events = [means.within(event) for event in graph.events]
    changes = {
        "noises": {},
        "lets": with_needs(graph, lets | shown_noises, order),
        "shown": tuple(let for let in graph.shown if let.name not in shown_noises),
        "order": order,
        "flows": _without_vanished(graph, flows),
        "events": tuple(x for x in events if x.timed or x.trigger != ex.ZERO),
    }
    for field in ("equations", "claims", "observations", "peaks", "remembered"):
        changes[field] = means.within(getattr(graph, field))
    return graph.model_copy(update=changes)


def with_held_noise(graph: g.Graph) -> g.Graph:
    """Return the graph in which each `ou` and `walk` is a last parameter, and other noise is at its mean.

    R0 and Rt in the rows of a run give those parameters the values of each row.
    """
    held = {
        name: g.Parameter(name=name, axes=noise.axes, default=ex.ZERO, span=noise.span)
        for name, noise in graph.noises.items()
        if noise.family in ("ou", "walk")
    }
    changes = {
        "noises": {name: noise for name, noise in graph.noises.items() if name not in held},
        "parameters": graph.parameters | held,
        "lets": with_needs(graph, graph.lets, graph.order),
        "order": (*held, *graph.order),
    }
    return at_mean(graph.model_copy(update=changes))


def with_needs(graph: g.Graph, lets: dict[str, g.Let], order: tuple[str, ...]) -> dict[str, g.Let]:
    """Return the lets with what each needs worked out anew, since one that read only noise is constant."""
    kinds = dict.fromkeys(graph.compartments, "compartment") | dict.fromkeys(graph.inputs, "input")
    timing = DependencyChecker(Findings(graph.source), kinds)
    for name in filter(lets.__contains__, order):
        timing.define(name, lets[name].value)
    return {name: let.model_copy(update={"needs": timing.of(let.value)}) for name, let in lets.items()}


def _without_vanished(graph: g.Graph, flows: list[g.Flow]) -> tuple[g.Flow, ...]:
    """Return the flows without those that have become 0. One that alone has its name stays, to be counted."""
    names = {flow.name for flow in flows if flow.rate != ex.ZERO}
    return tuple(
        flow
        for flow, before in zip(flows, graph.flows, strict=True)
        if flow.rate != ex.ZERO or before.rate == ex.ZERO or (flow.name and flow.name not in names)
    )


class _MeanValues:
    """Puts numbers in the place of names. `known` has the noises, and the lets that have become numbers."""

    def __init__(self, graph: g.Graph) -> None:
        self._graph = graph
        self.known: dict[str, ex.Expr] = {name: ex.exact(x.mean) for name, x in graph.noises.items()}

    def within(self, part: Any) -> Any:
        """Return a formula, a node of the graph or a tuple of either, with all its formulas changed."""
        if isinstance(part, ex.Expr):
            return self._formula(part)
        if isinstance(part, g.GraphNode):
            return part.model_copy(update={field: self.within(value) for field, value in part})
        if type(part) is tuple:
            return tuple(map(self.within, part))
        return part

    def _formula(self, expr: ex.Expr) -> ex.Expr:
        if isinstance(expr, ex.Name) and expr.name in self.known:
            value, indices = self.known[expr.name], ex.indices_of(expr)
            if value != ex.ZERO and any(index.variable and index.offset for index in indices):
                # Beyond the ends of an axis, an element is 0.
                value = table(np.full(self._graph.shape(x.axis for x in indices), evaluate(value)), indices)
            return dataclasses.replace(value, span=expr.span)
        changed = ex.map_operands(expr, self._formula)
        if changed == expr:
            return expr
        return dataclasses.replace(tidied(changed), span=expr.span)


def tidied(expr: ex.Expr) -> ex.Expr:
    """Return `expr` without terms of 0, factors of 1 and constant conditions at its root."""
    if ex.is_literal(expr) and evaluate(expr) in (0, 1):
        return ex.exact(abs(evaluate(expr)))
    match expr:
        case ex.Sum(terms):
            return ex.add([term for term in terms if term != ex.ZERO], expr.span)
        case ex.Product() if ex.ZERO in expr.numerators:
            return ex.ZERO
        case ex.Product(factors, divides):
            kept = [pair for pair in zip(factors, divides, strict=True) if pair[0] != ex.ONE]
            if not kept or kept[0][1]:
                kept.insert(0, (ex.ONE, False))
            if len(kept) == 1:
                return kept[0][0]
            return ex.Product(tuple(x for x, _ in kept), tuple(x for _, x in kept), span=expr.span)
        case ex.Power((_, ex.ZERO)):
            return ex.ONE
        case ex.Power((base, ex.ONE)):
            return base
        case ex.If((condition, then, otherwise)) if ex.is_literal(condition) or then == otherwise:
            return then if evaluate(condition) else otherwise
        case ex.Total((ex.ZERO,)):
            return ex.ZERO
        case ex.Call((ex.Number() as constant, _), "delay"):
            return constant
    return expr


def split_white(graph: g.Graph, rate: ex.Expr) -> Split:
    """Return a rate's drift, and the coefficient of each reference to a white noise in it.

    `(beta + w[a]) * S[a]` gives `beta * S[a]` and `{w[a]: S[a]}`. The coefficients do not include the noise's
    own `sd`. Lets that read white noise are written out, and others stay names. A sum over the strata of a
    noise gives one reference for each label. The rate must be linear in white noise, as the checker ensures.
    """
    return _WhiteNoiseSplitter(graph).split(rate)


class _WhiteNoiseSplitter:
    """Splits formulas that are linear in white noise."""

    def __init__(self, graph: g.Graph) -> None:
        self._graph = graph
        self._noisy = carriers(graph, ["white"]).keys()

    def split(self, expr: ex.Expr) -> Split:
        if self._noisy.isdisjoint(ex.names_in(expr)):
            return expr, {}
        if isinstance(expr, ex.Name) and expr.name in self._graph.noises:
            return ex.ZERO, {expr: ex.ONE}
        if isinstance(expr, ex.Name):
            return self.split(self._graph.opened(expr))
        if isinstance(expr, ex.Total):
            return self._total(expr)
        assert isinstance(expr, ex.Sum | ex.Minus | ex.Product | ex.If), expr
        parts = [self.split(operand) for operand in expr.operands]
        coefficients = {}
        for noise in dict.fromkeys(noise for _, of_part in parts for noise in of_part):
            operands = []
            for k, (drift, of_part) in enumerate(parts):
                is_factor = isinstance(expr, ex.Product) and not of_part
                is_condition = isinstance(expr, ex.If) and k == 0
                operands.append(drift if is_factor or is_condition else of_part.get(noise, ex.ZERO))
            coefficients[noise] = tidied(dataclasses.replace(expr, operands=tuple(operands)))
        return tidied(dataclasses.replace(expr, operands=tuple(drift for drift, _ in parts))), coefficients

    def _total(self, total: ex.Total) -> Split:
        """Split a sum over strata. It is written out over the variables that index a noise."""
        drift, of_body = self.split(total.operands[0])
        terms: dict[ex.Name, list[ex.Expr]] = {}
        for noise, coefficient in of_body.items():
            own = [index for index in total.over if index.variable in ex.free_variables(noise)]
            others = tuple(index for index in total.over if index not in own)
            term = ex.Total((coefficient,), others) if others else coefficient
            for labels in itertools.product(*(self._labels(index.axis) for index in own)):
                fixed = dict(zip(ex.variables_of(own), labels, strict=True))
                element = ex.reindex(noise, fixed)
                assert isinstance(element, ex.Name)
                terms.setdefault(element, []).append(ex.reindex(term, fixed))
        summed = tidied(dataclasses.replace(total, operands=(drift,)))
        return summed, {noise: ex.add(parts) for noise, parts in terms.items()}

    def _labels(self, axis: str) -> list[ex.Index]:
        return [ex.Index(axis, None, k, word=label) for k, label in enumerate(self._graph.axes[axis])]
