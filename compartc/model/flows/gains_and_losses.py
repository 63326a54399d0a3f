"""Decides what the terms of `dX/dt` equations are, as their author meant them.

A *gain* is a positive term and a *loss* a negative one. A term's *partner* is the same product with the
opposite sign, in another compartment's equation.
"""

from collections import defaultdict
from typing import NamedTuple

from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.flows.terms import Monomial, Polynomial, SignedTerm, TermSplitter


class EquationTerm(NamedTuple):
    """A term in the equation of `compartment`. `coefficient` is its part that does not read the state."""

    compartment: ex.Name
    term: SignedTerm
    coefficient: Polynomial


def equation_terms(
    splitter: TermSplitter, equations: dict[ex.Name, ex.Expr], point: Point
) -> list[EquationTerm]:
    """Return the terms of all equations, as they are written.

    One is multiplied out only if that alone gives it a partner, or if it hides its compartment's only loss.
    """

    def entries(opened: set[Span]) -> list[EquationTerm]:
        """Return all terms, with those at the `opened` spans multiplied out."""
        terms = ((name, term) for name, rate in equations.items() for term in splitter.terms(rate, opened))
        return [EquationTerm(name, term, splitter.coefficient(term)) for name, term in terms]

    def with_partners(candidates: list[EquationTerm], others: list[EquationTerm]) -> set[Span]:
        """Return the spans of the `candidates` that have a partner among the `others`."""

        def keys(entry: EquationTerm, sign: int) -> list[tuple[int, Monomial, Monomial]]:
            part = splitter.state_part(entry.term)
            return [
                (sign * entry.term.sign * (1 if x > 0 else -1), part, m) for m, x in entry.coefficient.items()
            ]

        owners = defaultdict(set)
        for entry in others:
            for key in keys(entry, 1):
                owners[key].add(entry.compartment)
        return {e.term.span for e in candidates if any(owners[key] - {e.compartment} for key in keys(e, -1))}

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
    return _net_gains_and_losses(splitter, found, with_partners(found, found), point)


def _net_gains_and_losses(
    splitter: TermSplitter, entries: list[EquationTerm], partnered: set[Span], point: Point
) -> list[EquationTerm]:
    """Return the entries with each gain joined to the losses of its own equation that only correct it.

    A gain that is then negative at `point` becomes a loss. `partnered` has the terms that have a partner.
    """

    def corrects(loss: EquationTerm, gain: EquationTerm, is_own: bool, may_lose: bool) -> bool:
        """Return whether `loss` only reduces `gain`, as the second term of `r * N - r * N * N / K` does.

        `is_own` says that the gain's only factor of the state is its own compartment, and `may_lose` that the
        gain could turn out to be a loss.
        """
        if loss.term.sign > 0 or loss.compartment != gain.compartment:
            return False
        gain_powers = dict(splitter.state_part(gain.term))
        loss_powers = dict(splitter.state_part(loss.term))
        is_alike = loss_powers == gain_powers
        if is_own and is_alike:  # survivors of a step, as against births
            return splitter.graph.clock.discrete
        has_factors = all(loss_powers.get(key, 0) >= power for key, power in gain_powers.items())
        shares_rate = all(any(mine <= m for mine in gain.coefficient if mine) for m in loss.coefficient)
        if may_lose and not is_own and is_alike:  # as in `-b * S * I + u * b * S * I`
            shares_rate |= all(any(m < mine for m in loss.coefficient) for mine in gain.coefficient)
        is_alone = is_alike or {gain.term.span, loss.term.span}.isdisjoint(partnered)
        return has_factors and shares_rate and is_alone

    result = list(entries)
    for gain in entries:
        part = splitter.state_part(gain.term)
        if gain.term.sign < 0 or not part:
            continue
        factors = list(filter(splitter.reads_state, gain.term.numerators))
        is_own = factors == [gain.compartment]
        # Only then can it be a loss: as `(e - 1) * b * V * I` is, whatever the state.
        may_lose = gain.compartment in factors and not any(map(splitter.is_difference, factors))
        corrections = [loss for loss in result if corrects(loss, gain, is_own, may_lose)]
        joined = [gain, *corrections]
        size = ex.add([gain.term.size, *(ex.Minus((x.term.size,)) for x in corrections)], gain.term.span)
        is_loss = (
            may_lose
            and point.everywhere(size).max() < 0
            and all(splitter.state_part(entry.term) == part for entry in joined)
        )
        if not corrections and not is_loss:
            continue
        same = [entry for entry in corrections if splitter.state_part(entry.term) == part]
        if is_loss:
            term = gain.term._replace(sign=-1, whole=ex.Minus((size,)))
            coefficient = net_coefficient(same, [gain])
        else:
            term = gain.term._replace(sign=1, whole=size)
            coefficient = net_coefficient([gain], same)
        result = [entry for entry in result if entry not in joined]
        result.append(EquationTerm(gain.compartment, term, coefficient))
    return result


def net_coefficient(added: list[EquationTerm], subtracted: list[EquationTerm] | None = None) -> Polynomial:
    """Return the sum of the coefficients of `added`, less those of `subtracted`, without zero terms."""
    total: Polynomial = {}
    for sign, entries in ((1, added), (-1, subtracted or [])):
        for entry in entries:
            for monomial, scale in entry.coefficient.items():
                total[monomial] = total.get(monomial, 0) + sign * scale
    return {monomial: scale for monomial, scale in total.items() if scale}
