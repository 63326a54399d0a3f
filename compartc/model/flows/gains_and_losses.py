"""Decides what the terms of `dX/dt` equations are, as their author meant them."""

from collections import defaultdict
from typing import NamedTuple

from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.flows.terms import Monomial, Polynomial, Splitter, Term


class Entry(NamedTuple):
    compartment: ex.Name
    term: Term
    coefficient: Polynomial


def entries_of(splitter: Splitter, equations: dict[ex.Name, ex.Expr], point: Point) -> list[Entry]:
    """The terms as written. One is multiplied out only if that alone gives it a partner."""

    def entries(opened: set[Span]) -> list[Entry]:
        terms = ((name, term) for name, rate in equations.items() for term in splitter.terms(rate, opened))
        return [Entry(name, term, splitter.coefficient(term)) for name, term in terms]

    def with_partners(some: list[Entry], others: list[Entry]) -> set[Span]:
        def keys(entry: Entry, sign: int) -> list[tuple[int, Monomial, Monomial]]:
            part = splitter.state_part(entry.term)
            return [
                (sign * entry.term.sign * (1 if x > 0 else -1), part, m) for m, x in entry.coefficient.items()
            ]

        owners = defaultdict(set)
        for entry in others:
            for key in keys(entry, 1):
                owners[key].add(entry.compartment)
        return {e.term.span for e in some if any(owners[key] - {e.compartment} for key in keys(e, -1))}

    written = entries(set())
    pieces = entries({entry.term.span for entry in written})
    opened = with_partners(pieces, written + pieces) - with_partners(written, written)
    losing = {entry.compartment for entry in written if entry.term.sign < 0}
    # In `(beta - gamma) * I`, with nothing else to end an infection, the bracket holds a gain and a loss.
    growing = {
        e.term.span
        for e in written
        if e.compartment not in losing and point.everywhere(e.term.size).min() > 0
    }
    opened |= growing - with_partners(written, written)
    found = entries(opened)
    return _netted(splitter, found, with_partners(found, found), point)


def _netted(splitter: Splitter, entries: list[Entry], partnered: set[Span], point: Point) -> list[Entry]:
    """Joins a gain with the losses of its own equation that only correct it. A negative gain is a loss."""
    graph, result = splitter.graph, list(entries)
    for gain in entries:
        part = splitter.state_part(gain.term)
        if gain.term.sign < 0 or not part:
            continue
        factors = list(filter(splitter.reads_state, gain.term.numerators))
        is_own = factors == [gain.compartment]
        # Only then can it be a loss: as `(e - 1) * b * V * I` is, whatever the state.
        may_lose = gain.compartment in factors and not any(map(splitter.is_difference, factors))

        def corrects(
            loss: Entry,
            gain: Entry = gain,
            part: Monomial = part,
            kind: tuple[bool, bool] = (is_own, may_lose),
        ) -> bool:
            is_own, may_lose = kind
            if loss.term.sign > 0 or loss.compartment != gain.compartment:
                return False
            theirs = dict(splitter.state_part(loss.term))
            if is_own and theirs == dict(part):  # survivors of a step, as against births
                return graph.clock.discrete
            has_factors = all(theirs.get(key, 0) >= power for key, power in part)
            shares_rate = all(any(mine <= m for mine in gain.coefficient if mine) for m in loss.coefficient)
            if may_lose and not is_own and theirs == dict(part):  # as in `-b * S * I + u * b * S * I`
                shares_rate |= all(any(m < mine for m in loss.coefficient) for mine in gain.coefficient)
            is_alone = theirs == dict(part) or {gain.term.span, loss.term.span}.isdisjoint(partnered)
            return has_factors and shares_rate and is_alone

        joined = [gain, *filter(corrects, result)]
        size = ex.add([gain.term.size, *(ex.Minus((loss.term.size,)) for loss in joined[1:])], gain.term.span)
        sign = (
            -1
            if may_lose
            and point.everywhere(size).max() < 0
            and all(splitter.state_part(e.term) == part for e in joined)
            else 1
        )
        if len(joined) > 1 or sign < 0:
            term = gain.term._replace(sign=sign, whole=size if sign > 0 else ex.Minus((size,)))
            same = [entry for entry in joined[1:] if splitter.state_part(entry.term) == part]
            coefficient = net([gain], same) if sign > 0 else net(same, [gain])
            result = [e for e in result if e not in joined] + [Entry(gain.compartment, term, coefficient)]
    return result


def net(added: list[Entry], subtracted: list[Entry] | None = None) -> Polynomial:
    total: Polynomial = {}
    for sign, entries in ((1, added), (-1, subtracted or [])):
        for entry in entries:
            for monomial, scale in entry.coefficient.items():
                total[monomial] = total.get(monomial, 0) + sign * scale
    return {monomial: scale for monomial, scale in total.items() if scale}
