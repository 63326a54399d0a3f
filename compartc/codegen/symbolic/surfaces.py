"""The thresholds of a model's rates, and which other comparisons change on the same surfaces.

A threshold is a surface in the state space across which a rate jumps. Where the flow on both sides points at
it, a run slides along it with a mix of the two sides' rates, as in Filippov's solutions.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.translate import SympyTranslator
from compartc.language import expressions as ex

# Larger formulas are only compared as they are written.
_MOST_OPERATIONS = 40


class SwitchingSurface(NamedTuple):
    """A switch at which a rate jumps, where `value` is 0.

    `guard` is the number of its guard, and `own` has its index variables. The family `hold` fixes its side,
    and `share` is its mix of sides during a slide.
    """

    guard: int
    value: Expr
    own: tuple[ex.Variable, ...]
    hold: Symbol
    share: Symbol


class SurfaceMatch(NamedTuple):
    """The stratum of a threshold on which a comparison changes.

    `turn` is the sign of its left less its right where the threshold's value is positive, or 0 if unknown.
    """

    threshold: SwitchingSurface
    indices: tuple[ex.Index, ...]
    turn: int


class SurfaceRegistry:
    """The thresholds found so far, against which further comparisons are matched."""

    def __init__(self, translator: SympyTranslator, states: Iterable[Symbol]) -> None:
        """Start with none. `translator` must make no switches, so that a query adds nothing to the model."""
        self._translator, self._states = translator, set(states)
        self._values: list[tuple[SwitchingSurface, Expr]] = []

    def add(self, threshold: SwitchingSurface, node: ex.Compare, turn: int) -> None:
        """Note a threshold whose value is `turn` times the left side of `node` less its right side."""
        self._values.append((threshold, turn * self._difference(node)))

    def written_alike(self, node: ex.Compare) -> SurfaceMatch | None:
        """Return the threshold that compares the same two things, in any stratum."""
        difference = self._difference(node)
        opposite = -difference
        for value, threshold, indices in self._candidates(difference):
            if value in (difference, opposite):
                return SurfaceMatch(threshold, indices, 1 if value == difference else -1)
        return None

    def vanishing_with(self, node: ex.Compare) -> SurfaceMatch | None:
        """Return a threshold that is written in another way, as `H < beds` is for `H / beds >= 1`."""
        for side, own, other in self._of_same_states(node):
            if not self._states_in(sympy.cancel(own / other)):
                return side
        return None

    def coinciding_with(self, node: ex.Compare) -> list[tuple[SurfaceMatch, Expr]]:
        """Return the thresholds that are the comparison's own for some parameters, each with that condition.

        For `H < 10`, that is the threshold `H < beds`, if `beds` is 10.
        """
        matches = []
        for side, own, other in self._of_same_states(node):
            condition = self._when_alike(own, other)
            if condition is not None:
                matches.append((side, condition))
        return matches

    def _of_same_states(self, node: ex.Compare) -> Iterator[tuple[SurfaceMatch, Expr, Expr]]:
        """Yield each threshold that reads the same states, with the comparison's numerator and its own."""
        difference = self._difference(node)
        own = self._numerator(difference)
        if own is None:
            return
        states = self._states_in(own)
        if not states:
            return
        for value, threshold, indices in self._candidates(difference):
            if self._states_in(value) == states and (other := self._numerator(value)):
                yield SurfaceMatch(threshold, indices, 0), own, other

    def _when_alike(self, first: Expr, second: Expr) -> Expr | None:
        """Return the condition on the parameters that one is a multiple of the other; None if it never is."""
        parameters = self._translator.graph.parameters
        moving = [
            x for x in first.free_symbols | second.free_symbols if cells.family_of(x).name not in parameters
        ]
        a, b = (dict(sympy.expand(x).as_coefficients_dict(*moving)) for x in (first, second))
        one, zero = sympy.S.One, sympy.S.Zero
        terms = sorted(a.keys() - {one}, key=str)
        if not terms or set(terms) != b.keys() - {one}:
            return None
        condition = one
        for term in (*terms[1:], one):
            left, right = a.get(term, zero) * b[terms[0]], b.get(term, zero) * a[terms[0]]
            gap = sympy.expand(left - right)
            if not gap.is_number:
                condition = fn.Both(condition, are_near(left, right, 12))
            elif gap != 0:
                return None
        return condition

    def _difference(self, node: ex.Compare) -> Expr:
        left, right = self._translator(*node.operands)
        return left - right

    def _candidates(self, difference: Expr) -> Iterator[tuple[Expr, SwitchingSurface, tuple[ex.Index, ...]]]:
        """Yield each threshold's value, in each of the strata that `difference` speaks of."""
        written = (x for symbol in sorted(difference.free_symbols, key=str) for x in cells.indices_in(symbol))
        indices = dict.fromkeys(dataclasses.replace(x, offset=0) if x.variable else x for x in written)
        for threshold, value in self._values:
            choices = [[x for x in indices if x.axis == axis] for axis, _ in threshold.own]
            for chosen in itertools.product(*choices):
                yield _reindex(value, dict(zip(threshold.own, chosen, strict=True))), threshold, chosen

    def _states_in(self, expr: Expr) -> set[Symbol]:
        """Return the families of states that it reads, directly or through lets and sums."""
        families = cells.families(expr)
        for symbol, definition in reversed(self._translator.definitions.items()):
            if symbol in families:
                families |= cells.families(definition.value)
        return families & self._states

    def _numerator(self, expr: Expr) -> Expr | None:
        """Return it with its lets written out and its denominators cleared; or None if that is large."""
        while sympy.count_ops(expr) <= _MOST_OPERATIONS:
            lets = {}
            for symbol in expr.free_symbols:
                let = self._translator.definitions.get(cells.family_of(symbol))
                if let and not let.summed:
                    lets[symbol] = _reindex(
                        let.value, dict(zip(let.own, cells.indices_in(symbol), strict=True))
                    )
            if not lets:
                return sympy.numer(sympy.together(expr.replace(fn.Ratio, lambda top, bottom: top / bottom)))
            expr = expr.xreplace(lets)
        return None


def are_near(left: Expr, right: Expr, digits: int) -> Expr:
    """Return the condition that the two agree to that many digits."""
    return fn.AtMost(fn.Magnitude(left - right), (fn.Magnitude(left) + fn.Magnitude(right)) / 10**digits)


def _reindex(expr: Expr, mapping: Mapping[ex.Variable, ex.Index]) -> Expr:
    """Return `expr` with other indices in place of its variables."""
    if not mapping:
        return expr
    replaced = {
        x: cells.cell(cells.family_of(x), (index.moved(mapping) for index in cells.indices_in(x)))
        for x in expr.free_symbols
    }
    return expr.xreplace(replaced)
