"""Names for the sums that formulas repeat, as a paper would give them."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable

from compartc.algebra.factored import length
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.variability import CONSTANT
from compartc.spelling import as_typeset

# In a formula longer than this, even a sum that stands once is easier to read by name.
_LONG = 16


def _key(total: ex.Sum) -> Hashable:
    return frozenset(Counter(total.operands).items())


class Abbreviations:
    def __init__(self, graph: Graph) -> None:
        self._taken = set(map(as_typeset, graph.names))
        self._own = {
            _key(let.value): name
            for name, let in graph.lets.items()
            if isinstance(let.value, ex.Sum) and let.needs == CONSTANT
        }
        self._names: dict[Hashable, str] = {}

    def introduce(self, formulas: Iterable[ex.Expr]) -> list[tuple[str, ex.Expr]]:
        """Name the sums that these formulas repeat. Returns the new names, with what they stand for."""
        counts: Counter[Hashable] = Counter()
        sums: dict[Hashable, ex.Sum] = {}
        for formula in formulas:
            is_long = length(self(formula)) > _LONG
            for node in itertools.islice(ex.walk(formula), 1, None):
                if isinstance(node, ex.Sum) and not _is_share(node):
                    sums.setdefault(_key(node), node)
                    counts[_key(node)] += 1 + (is_long and length(node) > 2 and _is_flat(node))
        fresh = (name for k in itertools.count(1) if (name := f"k{k}") not in self._taken)
        introduced: list[tuple[str, ex.Expr]] = []
        for key, node in sorted(sums.items(), key=lambda item: not _is_flat(item[1])):
            if counts[key] > 1 and key not in self._names:
                self._names[key] = name = self._own.get(key) or next(fresh)
                self._taken.add(name)
                introduced.append((name, node))
        return [(name, ex.map_operands(node, self)) for name, node in introduced]

    def __call__(self, formula: ex.Expr) -> ex.Expr:
        if isinstance(formula, ex.Sum) and _key(formula) in self._names:
            return ex.Name(self._names[_key(formula)])
        return ex.map_operands(formula, self)


def _is_share(total: ex.Sum) -> bool:
    """`1 - p` says more than a name would."""
    return total.operands[0] == ex.ONE and length(total) == 2


def _is_flat(total: ex.Sum) -> bool:
    """A sum of rates, such as `gamma + mu`."""
    nodes = list(ex.walk(total))[1:]
    return not any(isinstance(node, ex.Sum) or getattr(node, "denominators", ()) for node in nodes)
