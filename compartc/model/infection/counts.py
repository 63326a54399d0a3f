"""Which compartments a weighted sum counts, and so whether it is a population, or only its cases."""

from collections import Counter
from collections.abc import Collection

from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.recursion import RecursiveMemo


class CompartmentCounts:
    """Reads formulas as weighted sums of compartments, given which are infected and which healthy."""

    def __init__(self, graph: Graph, infected: Collection[str], healthy: Collection[str]) -> None:
        self._graph, self._infected, self._healthy = graph, infected, healthy
        self._of_let = RecursiveMemo[str, Counter[str] | None](lambda name: self(graph.lets[name].value))

    def __call__(self, expr: ex.Expr) -> Counter[str] | None:
        """Return how often each compartment is added, less how often it is subtracted.

        Constant factors are ignored. The result is empty for a formula that reads no compartment, and None
        for one that is not a weighted sum.
        """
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
                        if isinstance(expr, ex.Minus):
                            total.subtract(part)
                        else:
                            total.update(part)
                    return total
                varying = [operand for operand, part in zip(operands, parts, strict=True) if part]
                is_scaled = (
                    isinstance(expr, ex.Product) and len(varying) == 1 and varying[0] in expr.numerators
                )
                return None if varying and not is_scaled else next(filter(None, parts), Counter())
        return Counter()

    def is_total(self, expr: ex.Expr) -> bool:
        """Return whether it is a sum of both infected and healthy people. `N - S` is not."""
        if not isinstance(expr, ex.Sum | ex.Name | ex.Total):
            return False
        counts = self(expr) or Counter()
        added = [name for name, count in counts.items() if count > 0]
        return any(x in self._infected for x in added) and any(x in self._healthy for x in added)

    def is_cases(self, expr: ex.Expr) -> bool:
        """Return whether it is a total less all but the infected, as `N - S - R` is."""
        if not isinstance(expr, ex.Sum):
            return False
        counts = self(expr) or Counter()
        return 0 in counts.values() and all(
            count == 0 or (count > 0 and name in self._infected) for name, count in counts.items()
        )

    def is_complement(self, factor: ex.Expr) -> bool:
        """Return whether it stands for the susceptible, as the first factor of `(1 - I) * I` does."""
        counts = self(factor) or Counter()
        weights = [counts[name] for name in self._infected]
        return min(weights) < 0 and max(weights) <= 0 and not isinstance(factor, ex.Minus)
