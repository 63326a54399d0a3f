"""Which compartments a weighted sum counts, and so whether it is a population, or only its cases."""

from collections import Counter
from collections.abc import Collection

from compartc.language import expressions as ex
from compartc.model.chains import Followed
from compartc.model.graph import Graph


class Counts:
    def __init__(self, graph: Graph, infected: Collection[str], healthy: Collection[str]) -> None:
        self._graph, self._infected, self._healthy = graph, infected, healthy
        self._of_let = Followed[str, Counter[str] | None](lambda name: self(graph.lets[name].value))

    def __call__(self, expr: ex.Expr) -> Counter[str] | None:
        """The sign with which it counts each compartment, or None if it is no weighted sum."""
        match expr:
            case ex.Name(name) if name in self._graph.lets:
                return self._of_let(name)
            case ex.Name(name) if name in self._graph.compartments:
                return Counter([name])
            case ex.Operation(operands):
                parts = [part for operand in operands if (part := self(operand)) is not None]
                if len(parts) < len(operands):
                    return None
                if isinstance(expr, ex.Sum | ex.Minus | ex.Total):
                    total: Counter[str] = Counter()
                    for part in parts:
                        (total.subtract if isinstance(expr, ex.Minus) else total.update)(part)
                    return total
                varying = [operand for operand, part in zip(operands, parts, strict=True) if part]
                is_scaled = (
                    isinstance(expr, ex.Product) and len(varying) == 1 and varying[0] in expr.numerators
                )
                return None if varying and not is_scaled else next(filter(None, parts), Counter())
        return Counter()

    def is_total(self, expr: ex.Expr) -> bool:
        """Whether it is a sum of both infected and healthy people. `N - S` is none."""
        counted = (+(self(expr) or Counter())).keys() if isinstance(expr, ex.Sum | ex.Name | ex.Total) else ()
        return any(x in self._infected for x in counted) and any(x in self._healthy for x in counted)

    def is_cases(self, expr: ex.Expr) -> bool:
        """Whether it is a total less all but the infected, as `N - S - R` is."""
        counts = (self(expr) if isinstance(expr, ex.Sum) else None) or Counter()
        return 0 in counts.values() and all(
            w == 0 or (w > 0 and x in self._infected) for x, w in counts.items()
        )

    def is_complement(self, factor: ex.Expr) -> bool:
        """Whether it stands for the susceptible, as the first factor of `(1 - I) * I` does."""
        counts = self(factor) or Counter()
        weights = [counts[name] for name in self._infected]
        return min(weights) < 0 and max(weights) <= 0 and not isinstance(factor, ex.Minus)
