"""Finds the moves between strata in equations: the stages of a chain, ageing, and travel."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from compartc.language import expressions as ex
from compartc.model.evaluate import Evaluator, Point
from compartc.model.flows.gains_and_losses import EquationTerm
from compartc.model.flows.marks import RecoveredFlow
from compartc.model.flows.terms import SignedTerm, TermSplitter
from compartc.model.graph import Graph

_MOST_PAIRS = 4_000_000


class _UnrecoverableMoves(Exception):
    """The moves between strata cannot be recovered.

    What is left of a loss cannot be written for one stratum, or there are too many pairs of strata to test.
    """


def moves_between_strata(
    splitter: TermSplitter, entries: list[EquationTerm]
) -> tuple[list[RecoveredFlow], list[EquationTerm]]:
    """Return the flows between strata, and the terms that are left.

    A gain is a move if what it takes from each stratum is a term of that stratum's equation. That is tested
    with random values for all parameters and states, so that it holds whatever a run sets.
    """
    graph = splitter.graph
    if not graph.axes:
        return [], entries
    entries = [found for entry in entries for found in _in_own_strata(splitter, entry)]
    with contextlib.suppress(_UnrecoverableMoves):
        return _pair_moves(splitter, entries)
    return [], entries


def _pair_moves(
    splitter: TermSplitter, entries: list[EquationTerm]
) -> tuple[list[RecoveredFlow], list[EquationTerm]]:
    """Return what `moves_between_strata` does, or raise `_UnrecoverableMoves`."""
    graph = splitter.graph
    flows, left = [], []
    generic = _random_point(graph, [*graph.compartments, *graph.parameters, *graph.inputs])
    losses = {
        k: _by_stratum(graph, generic, x.compartment, x.term.size, x.compartment)
        for k, x in enumerate(entries)
        if x.term.sign < 0 and isinstance(x.compartment, ex.Element)
    }
    drawn_on: set[int] = set()
    for gain in (x for x in entries if x.term.sign > 0):
        if not (move := _as_move(splitter, gain)):
            left.append(gain)
            continue
        source, rate = move
        taken = _by_stratum(graph, generic, source, rate, gain.compartment)
        matches = {}
        for k, lost in losses.items():
            if entries[k].compartment.name != source.name:
                continue
            same = (taken != 0) & np.isclose(taken, lost, rtol=1e-12, atol=0)
            if same.any():
                matches[k] = same
                taken = np.where(same, 0.0, taken)
        if matches and not taken.any():
            losses |= {k: np.where(same, 0.0, losses[k]) for k, same in matches.items()}
            drawn_on |= matches.keys()
            drawn_from = [entries[k] for k in matches]
            flows.append(RecoveredFlow([source], [gain.compartment], rate, [gain], drawn_from=drawn_from))
        elif source.name == gain.compartment.name and _conserves_total(graph, gain, entries):
            flows.append(RecoveredFlow([], [gain.compartment], gain.term.size, [gain], "transfer"))
        else:
            left.append(gain)
    for k, loss in enumerate(entries):
        if loss.term.sign < 0:
            left += _remainder(splitter, loss, losses[k] != 0) if k in drawn_on else [loss]
    return flows, sorted(left, key=lambda entry: entry.term.span)


def _random_point(graph: Graph, names: list[str]) -> Point:
    """Return a point with reproducible random values for these names, and defaults for the rest."""
    generator = np.random.default_rng(0)
    values = {name: generator.uniform(0.2, 0.4, graph.shape(graph.axes_of(name)) or None) for name in names}
    return Point(graph, graph.clock.start, values)


def _by_stratum(graph: Graph, point: Point, source: ex.Name, rate: ex.Expr, target: ex.Name) -> Any:
    """Return how much a flow takes from each stratum of its source, in the source's shape."""
    over = ex.free_variables(source, target)
    if np.prod(graph.shape(axis for axis, _ in over)) > _MOST_PAIRS:
        raise _UnrecoverableMoves
    places, inside = point.positions(ex.indices_of(source), over)
    rates = point.everywhere(rate, over)
    inside = np.broadcast_to(inside & point.positions(ex.indices_of(target), over)[1], rates.shape)
    taken = np.zeros(graph.shape(graph.axes_of(source.name)))
    np.add.at(taken, tuple(np.broadcast_to(k, rates.shape)[inside] for k in places), rates[inside])
    return taken


def _as_move(splitter: TermSplitter, gain: EquationTerm) -> tuple[ex.Name, ex.Expr] | None:
    """Return the source and the rate of a gain that is proportional to some other stratum, or None."""
    factors, term = list(gain.term.numerators), gain.term
    if term.whole or any(map(splitter.reads_state, term.denominators)):
        return None
    while len(of_state := list(filter(splitter.reads_state, factors))) == 1:
        factor, below = of_state[0], list(term.denominators)
        if isinstance(factor, ex.Element) and factor.name in splitter.graph.compartments:
            is_own = ex.free_variables(factor) == ex.free_variables(gain.compartment)
            is_other = factor.name == gain.compartment.name or not is_own
            if not is_other or factor == gain.compartment or (not is_own and not ex.free_variables(factor)):
                return None
            rate = ex.multiply(factors, below, term.span)
            is_whole = set(ex.free_variables(rate)) <= set(ex.free_variables(factor, gain.compartment))
            return (factor, rate) if is_whole else None
        inner: list[ex.Expr]
        match factor:
            case ex.Total((body,)):
                inner = [body]
            case ex.Product() if not any(map(splitter.reads_state, factor.denominators)):
                inner = factor.numerators
                term = term._replace(denominators=(*below, *factor.denominators))
            case ex.If((condition, then, ex.ZERO)) if not splitter.reads_state(condition):
                inner = [ex.If((condition, ex.ONE, ex.ZERO)), then]
            case _:
                return None
        k = factors.index(factor)
        factors[k : k + 1] = inner
    return None


def _conserves_total(graph: Graph, gain: EquationTerm, entries: list[EquationTerm]) -> bool:
    """Return whether a gain adds nobody at the spec's values, as with a symmetric matrix or a Laplacian."""
    point = _random_point(graph, list(graph.compartments))

    def amounts(entry: EquationTerm) -> Any:
        return point.everywhere(entry.term.size, ex.free_variables(entry.compartment))

    gained = amounts(gain)
    losses = (x for x in entries if x.term.sign < 0 and x.compartment == gain.compartment)
    totals = (0.0, *(amounts(loss).sum() for loss in losses))
    return any(abs(gained.sum() - total) <= 1e-12 * np.abs(gained).sum() for total in totals)


def _remainder(splitter: TermSplitter, loss: EquationTerm, is_left: Any) -> list[EquationTerm]:
    """Return the loss at the end of a chain, where the mask `is_left` says that no move takes it.

    Raises `_UnrecoverableMoves` unless those strata are just the first or the last of one axis.
    """
    if not is_left.any():
        return []
    for k, index in enumerate(ex.indices_of(loss.compartment)):
        for position in (0, is_left.shape[k] - 1):
            if (
                index.variable
                and is_left.sum() == is_left.take(position, k).sum() == is_left.size // is_left.shape[k]
            ):
                return _at_label(splitter, loss, index.variable, position - index.offset)
    raise _UnrecoverableMoves


def _at_label(
    splitter: TermSplitter, entry: EquationTerm, variable: ex.Variable, position: int
) -> list[EquationTerm]:
    """Return the terms of an entry with `variable` fixed at a position, and `if`s on labels decided."""
    labels = splitter.graph.axes[variable[0]]
    at = {variable: ex.Index(variable[0], None, position)}

    def fixed(expr: ex.Expr) -> Any:
        return _with_labels(ex.reindex(expr, at), variable[0], labels)

    size = fixed(entry.term.size)
    while (
        isinstance(size, ex.If)
        and _is_of_labels(size.operands[0])
        and not ex.free_variables(size.operands[0])
    ):
        size = size.operands[1 if _holds(splitter.graph, size.operands[0]) else 2]
    signed = size if entry.term.sign > 0 else ex.Minus((size,))
    terms: list[SignedTerm] = [x._replace(span=entry.term.span) for x in splitter.terms(signed)]
    return [EquationTerm(fixed(entry.compartment), x, splitter.coefficient(x)) for x in terms]


def _with_labels(expr: ex.Expr, axis: str, labels: tuple[str, ...]) -> Any:
    """Return `expr` with each fixed index on `axis` given its label, for printing."""
    if isinstance(expr, ex.Index) and expr.axis == axis and not expr.variable:
        word = labels[expr.offset] if 0 <= expr.offset < len(labels) else str(expr.offset + 1)
        return dataclasses.replace(expr, word=word)
    if isinstance(expr, ex.Element):
        return dataclasses.replace(expr, indices=tuple(_with_labels(x, axis, labels) for x in expr.indices))
    return ex.map_operands(expr, lambda x: _with_labels(x, axis, labels))


def _is_of_labels(condition: ex.Expr) -> bool:
    """Return whether the condition reads only indices and numbers."""
    return not any(isinstance(x, ex.Name | ex.Tally | ex.ArrayEntry) for x in ex.walk(condition))


def _holds(graph: Graph, condition: ex.Expr, over: tuple[ex.Variable, ...] = ()) -> Any:
    """Return the truth of a condition on labels, with an axis for each variable in `over`."""
    return Evaluator(axes=graph.axes).array(condition, over) != 0


def _in_own_strata(splitter: TermSplitter, entry: EquationTerm) -> list[EquationTerm]:
    """Return the entry as terms of one stratum if an `if` keeps it to one label, or else as it is.

    Infection into the first stage of a chain is such a term.
    """
    match entry.term.numerators:
        case (ex.If((condition, _, ex.ZERO)),) if not entry.term.whole and _is_of_labels(condition):
            over = ex.free_variables(condition)
            if len(over) == 1 and (holds := _holds(splitter.graph, condition, over)).sum() == 1:
                return _at_label(splitter, entry, over[0], int(holds.argmax()))
    return [entry]
