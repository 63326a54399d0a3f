"""Names for the sums that formulas repeat, as a paper would give them: `k1 = gamma + mu`.

A sum is known by its key, which ignores the order of its terms. A formula's `length` is its count of names
and numbers.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping

from compartc.analysis.exact.factored import length
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.spelling import as_typeset

# In a formula longer than this, even a sum that stands once is easier to read by name.
_LONG = 24
# The most new names for one group of formulas, and for a whole view.
_MOST_AT_ONCE = 6
_MOST = 9
_LETTERS = "kqhwz"

Shortener = Callable[[ex.Expr], ex.Expr]


def _key(total: ex.Sum) -> Hashable:
    """Return a key that is equal for sums of the same terms, in any order."""
    return frozenset(Counter(total.operands).items())


class Abbreviations:
    """The names that one view has given to sums. Calling it puts them into a formula.

    A name is used only after it has been defined, and new names are numbered in the order of reading. They
    differ from the model's names and from `symbols`, and there are at most `most` of them.
    """

    def __init__(self, graph: Graph, symbols: Iterable[str] = (), most: int = _MOST) -> None:
        self.taken = set(map(as_typeset, [*graph.names, *symbols]))
        lets = {_key(let.value): name for name, let in graph.lets.items() if isinstance(let.value, ex.Sum)}
        # The reader has met the lets of the model itself. Others, as of claims, are defined when first used.
        known = graph.reads(*graph.dynamic_formulas())
        self._names = {key: name for key, name in lets.items() if name in known}
        self._undefined_lets = {key: name for key, name in lets.items() if name not in known}
        self._names_left = most
        self._compartments = graph.compartments.keys()
        # Where a spec has its own k1, a series that went on from it would not be in order.
        numbered = {name.rstrip("0123456789") for name in self.taken if name[-1:].isdigit()}
        letter = next((x for x in _LETTERS if x not in numbered), _LETTERS[0])
        self._fresh = (name for k in itertools.count(1) if (name := f"{letter}{k}") not in self.taken)

    def _sums(self, formula: ex.Expr, closed: Iterable[Hashable] = ()) -> Iterator[ex.Sum]:
        """Yield the unnamed sums within `formula` that could get a name, in the order of reading.

        A sum whose key is in `closed` is yielded, but not searched for further sums.
        """
        for operand in getattr(formula, "operands", ()):
            key = _key(operand) if isinstance(operand, ex.Sum) else None
            if key not in self._names and key not in self._undefined_lets:
                if key and _is_worth_a_name(operand) and self._compartments.isdisjoint(ex.names_in(operand)):
                    yield operand
                if key not in closed:
                    yield from self._sums(operand, closed)

    def introduce(
        self, formulas: Iterable[ex.Expr], printed: Callable[[Shortener], Iterable[ex.Expr]] | None = None
    ) -> list[tuple[str, ex.Expr]]:
        """Name the sums that save most in these formulas. Return each new name with its definition.

        If some may be too long to print, `printed` says which will be, given how they would be shortened.
        """
        shown = list(formulas)
        names = dict.fromkeys(self._choose(shown), "") | self._undefined_lets | self._names
        if printed:
            shown = list(printed(lambda x: _with_names(x, names)))
        introduced = []
        for formula in shown:  # it grows by each definition
            for node in _outermost([formula], names):
                key = _key(node)
                if key in self._names:
                    continue
                if key not in self._undefined_lets:
                    self._names_left -= 1
                name = self._undefined_lets.pop(key, "") or next(self._fresh)
                self._names[key] = name
                self.taken.add(name)
                introduced.append((name, node))
                shown += node.operands
        return [(name, ex.map_operands(node, self)) for name, node in introduced]

    def _choose(self, shown: list[ex.Expr]) -> dict[Hashable, ex.Sum]:
        """Return the sums to name, by key.

        They are chosen greedily: flat ones first, then by length saved.
        """
        chosen: dict[Hashable, ex.Sum] = {}
        named = self._undefined_lets | self._names
        while len(chosen) < min(self._names_left, _MOST_AT_ONCE):
            counts: Counter[Hashable] = Counter()
            sums: dict[Hashable, ex.Sum] = {}
            for formula in (*shown, *chosen.values()):
                is_long = length(_with_names(formula, named)) > _LONG
                for node in self._sums(formula, chosen):
                    sums.setdefault(_key(node), node)
                    counts[_key(node)] += 2 if is_long and length(node) > 2 and _is_flat(node) else 1
            savings = {
                key: (_is_flat(sums[key]), (count - 1) * length(sums[key]))
                for key, count in counts.items()
                if count > 1 and key not in chosen
            }
            # After the first four names, a small saving is not worth another.
            if len(chosen) + _MOST - self._names_left >= 4:
                savings = {key: (is_flat, saved) for key, (is_flat, saved) in savings.items() if saved > 3}
            if not savings:
                break
            best = max(savings, key=savings.__getitem__)
            chosen[best] = sums[best]
        return chosen

    def __call__(self, formula: ex.Expr) -> ex.Expr:
        """Return `formula` with the names that have been defined so far in place of their sums."""
        return _with_names(formula, self._names)


def _with_names(formula: ex.Expr, names: Mapping[Hashable, str]) -> ex.Expr:
    """Return `formula` with each sum whose key is in `names` replaced by that name."""
    if isinstance(formula, ex.Sum) and _key(formula) in names:
        return ex.Name(names[_key(formula)])
    return ex.map_operands(formula, lambda operand: _with_names(operand, names))


def _outermost(formulas: Iterable[ex.Expr], keys: Container[Hashable]) -> Iterator[ex.Sum]:
    """Yield the sums with these keys in the order of reading, in which a numerator comes first."""
    for node in formulas:
        if isinstance(node, ex.Sum) and _key(node) in keys:
            yield node
        elif isinstance(node, ex.Product):
            yield from _outermost([*node.numerators, *node.denominators], keys)
        elif isinstance(node, ex.Operation):
            yield from _outermost(node.operands, keys)


def _is_worth_a_name(total: ex.Sum) -> bool:
    """Return False for a sum such as `1 - p` or `R0 - 1`, which says more than a name would."""
    is_shifted = length(total) == 2 and any(isinstance(node, ex.Number) for node in ex.walk(total))
    return not is_shifted and not any(
        isinstance(node, ex.Summary) and node.kind != "dfe" for node in ex.walk(total)
    )


def _is_flat(total: ex.Sum) -> bool:
    """Return whether a sum holds no further sum and no quotient, as `gamma + mu` does."""
    nodes = list(ex.walk(total))[1:]
    return not any(isinstance(node, ex.Sum) or getattr(node, "denominators", ()) for node in nodes)
