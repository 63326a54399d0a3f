"""Names for the sums that formulas repeat, as a paper would give them."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

from compartc.algebra.factored import length
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.spelling import as_typeset

# In a formula longer than this, even a sum that stands once is easier to read by name.
_LONG = 24
_MOST_AT_ONCE, _MOST = 6, 9


def _key(total: ex.Sum) -> Hashable:
    return frozenset(Counter(total.operands).items())


class Abbreviations:
    def __init__(self, graph: Graph, symbols: Iterable[str] = (), most: int = _MOST) -> None:
        self.taken = set(map(as_typeset, [*graph.names, *symbols]))
        self._names = {
            _key(let.value): name for name, let in graph.lets.items() if isinstance(let.value, ex.Sum)
        }
        self._room, self._compartments = most, graph.compartments.keys()

    def _sums(self, formula: ex.Expr, closed: Iterable[Hashable] = ()) -> Iterator[ex.Sum]:
        """Those within it that have no name, in the order of reading. The `closed` are not looked into."""
        for operand in getattr(formula, "operands", ()):
            key = _key(operand) if isinstance(operand, ex.Sum) else None
            if key not in self._names:
                if key and _is_worth_a_name(operand) and self._compartments.isdisjoint(ex.names_in(operand)):
                    yield operand
                yield from () if key in closed else self._sums(operand, closed)

    def introduce(self, formulas: Iterable[ex.Expr]) -> list[tuple[str, ex.Expr]]:
        """Names the sums that save most in these formulas. Returns each new name with its definition."""
        shown, chosen = list(formulas), dict[Hashable, ex.Sum]()
        while len(chosen) < min(self._room, _MOST_AT_ONCE):
            counts, sums = Counter[Hashable](), dict[Hashable, ex.Sum]()
            for formula in (*shown, *chosen.values()):
                is_long = length(self(formula)) > _LONG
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
        self._room -= len(chosen)
        fresh = (name for k in itertools.count(1) if (name := f"k{k}") not in self.taken)
        introduced = []
        for formula in shown:  # it grows by each definition
            for node in list(self._sums(formula, chosen)):
                if _key(node) in chosen and _key(node) not in self._names:
                    self._names[_key(node)] = name = next(fresh)
                    self.taken.add(name)
                    introduced.append((name, node))
                    shown.append(node)
        return [(name, ex.map_operands(node, self)) for name, node in introduced]

    def __call__(self, formula: ex.Expr) -> ex.Expr:
        if isinstance(formula, ex.Sum) and _key(formula) in self._names:
            return ex.Name(self._names[_key(formula)])
        return ex.map_operands(formula, self)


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
