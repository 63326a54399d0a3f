"""Names for the sums that formulas repeat, as a paper would give them."""

import itertools
from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping

from compartc.analysis.exact.factored import length
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.spelling import as_typeset

# In a formula longer than this, even a sum that stands once is easier to read by name.
_LONG = 24
_MOST_AT_ONCE, _MOST = 6, 9
_LETTERS = "kqhwz"

Shortener = Callable[[ex.Expr], ex.Expr]


def _key(total: ex.Sum) -> Hashable:
    return frozenset(Counter(total.operands).items())


class Abbreviations:
    """A name is used only from where it is defined on, and new names are numbered in the order of reading."""

    def __init__(self, graph: Graph, symbols: Iterable[str] = (), most: int = _MOST) -> None:
        self.taken = set(map(as_typeset, [*graph.names, *symbols]))
        lets = {_key(let.value): name for name, let in graph.lets.items() if isinstance(let.value, ex.Sum)}
        # The reader has met the lets of the model itself. Others, as of claims, are defined when first used.
        known = graph.reads(*graph.dynamic_formulas())
        self._names = {key: name for key, name in lets.items() if name in known}
        self._unmet = {key: name for key, name in lets.items() if name not in known}
        self._room, self._compartments = most, graph.compartments.keys()
        # Where a spec has its own k1, a series that went on from it would not be in order.
        numbered = {name.rstrip("0123456789") for name in self.taken if name[-1:].isdigit()}
        letter = next((x for x in _LETTERS if x not in numbered), _LETTERS[0])
        self._fresh = (name for k in itertools.count(1) if (name := f"{letter}{k}") not in self.taken)

    def _sums(self, formula: ex.Expr, closed: Iterable[Hashable] = ()) -> Iterator[ex.Sum]:
        """Those within it that have no name, in the order of reading. The `closed` are not looked into."""
        for operand in getattr(formula, "operands", ()):
            key = _key(operand) if isinstance(operand, ex.Sum) else None
            if key not in self._names and key not in self._unmet:
                if key and _is_worth_a_name(operand) and self._compartments.isdisjoint(ex.names_in(operand)):
                    yield operand
                yield from () if key in closed else self._sums(operand, closed)

    def introduce(
        self, formulas: Iterable[ex.Expr], printed: Callable[[Shortener], Iterable[ex.Expr]] | None = None
    ) -> list[tuple[str, ex.Expr]]:
        """Name the sums that save most in these formulas. Return each new name with its definition.

        If some may be too long to print, `printed` says which will be, given how they would be shortened.
        """
        shown = list(formulas)
        names = dict.fromkeys(self._choose(shown), "") | self._unmet | self._names
        shown = list(printed(lambda x: _with_names(x, names))) if printed else shown
        introduced = []
        for formula in shown:  # it grows by each definition
            for node in _outermost([formula], names):
                if (key := _key(node)) in self._names:
                    continue
                if key not in self._unmet:
                    self._room -= 1
                self._names[key] = name = self._unmet.pop(key, "") or next(self._fresh)
                self.taken.add(name)
                introduced.append((name, node))
                shown += node.operands
        return [(name, ex.map_operands(node, self)) for name, node in introduced]

    def _choose(self, shown: list[ex.Expr]) -> dict[Hashable, ex.Sum]:
        chosen, named = dict[Hashable, ex.Sum](), self._unmet | self._names
        while len(chosen) < min(self._room, _MOST_AT_ONCE):
            counts, sums = Counter[Hashable](), dict[Hashable, ex.Sum]()
            for formula in (*shown, *chosen.values()):
                is_long = length(_with_names(formula, named)) > _LONG
                for node in self._sums(formula, chosen):
                    sums.setdefault(_key(node), node)
                    counts[_key(node)] += 1 + (is_long and length(node) > 2 and _is_flat(node))
            savings = {
                key: (_is_flat(sums[key]), (count - 1) * length(sums[key]))
                for key, count in counts.items()
                if count > 1 and key not in chosen
            }
            savings = {
                key: x for key, x in savings.items() if x[1] > 3 or len(chosen) + _MOST - self._room < 4
            }
            if not savings:
                break
            best = max(savings, key=savings.__getitem__)
            chosen[best] = sums[best]
        return chosen

    def __call__(self, formula: ex.Expr) -> ex.Expr:
        return _with_names(formula, self._names)


def _with_names(formula: ex.Expr, names: Mapping[Hashable, str]) -> ex.Expr:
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
    """`1 - p` and `R0 - 1` say more than a name would."""
    is_shifted = length(total) == 2 and any(isinstance(node, ex.Number) for node in ex.walk(total))
    return not is_shifted and not any(
        isinstance(node, ex.Summary) and node.kind != "dfe" for node in ex.walk(total)
    )


def _is_flat(total: ex.Sum) -> bool:
    """A sum of rates, such as `gamma + mu`."""
    nodes = list(ex.walk(total))[1:]
    return not any(isinstance(node, ex.Sum) or getattr(node, "denominators", ()) for node in nodes)
