"""Rewrites each flow as a sum of rates per case times cases. Those rates, and not slopes, make up Rt.

Each rate per case is marked as held, so that differentiating the rewritten flow gives just that rate.
"""

from collections.abc import Callable, Collection

import sympy
from sympy import Expr, Symbol

from compartc.codegen.symbolic import functions as fn
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.infection.counts import CompartmentCounts

# Functions that only these formulas have. No name in a spec holds a backtick.
_HELD, _SECANT, _CAUSE = "`held", "`secant", "`cause_"
# Below this share of its terms, a difference is mostly rounding.
_LOST = sympy.Rational(1, 10**8)
_LOGARITHMS = (fn.SMOOTH["log"], fn.SMOOTH["log10"])


class PerCaseRewriter:
    """Rewrites formulas to be linear in the infected, but for the parts that are held.

    Its `graph` is the model's, with a rewritten twin of each let that the rates read and that depends on
    them.
    """

    def __init__(self, graph: Graph, infected: Collection[str], counts: CompartmentCounts) -> None:
        self.graph, self._infected, self._counts = graph, infected, counts
        self._uninfected = ConstantFolder(graph, infected)
        self._dependent, self._vanishing = set(infected), set(infected)
        read = graph.reads(*graph.rates)
        lets = {}
        for name in graph.order:
            if name not in graph.lets or name not in read:
                continue
            let = graph.lets[name]
            if self._depends_on_cases(let.value):
                value = self.of(let.value)
                lets[_let_name(name)] = let.model_copy(update={"name": _let_name(name), "value": value})
                self._dependent.add(name)
                if self._vanishes(let.value):
                    self._vanishing.add(name)
        self.graph = graph.model_copy(update={"lets": graph.lets | lets, "order": (*graph.order, *lets)})

    def from_source(self, rate: ex.Expr, source: ex.Name) -> ex.Expr:
        """Return a flow out of an infected compartment as a held rate per head, times that compartment."""
        if isinstance(rate, ex.Product) and source in rate.numerators:
            return self._rewrite_factor(rate, source)
        return ex.multiply([self._held(ex.multiply([rate], [source])), source])

    def of(self, expr: ex.Expr, avoid: Collection[ex.Expr] = ()) -> ex.Expr:
        """Return `expr` as held rates times cases. What goes on with nobody infected is left out.

        Of several factors that could stand for the cases, those in `avoid` are passed over.
        """
        if not self._depends_on_cases(expr):
            return ex.ZERO
        match expr:
            case ex.Name(name) if name not in self._infected:
                return ex.reference(_let_name(name), ex.indices_of(expr))
            case _ if isinstance(expr, ex.Name) or self._counts.is_cases(expr):
                return expr
            case ex.Sum() | ex.Minus() | ex.Total():
                return ex.map_operands(expr, self.of)
            case ex.If((condition, *branches)) if all(map(self._vanishes, branches)) or not any(
                map(self._depends_on_cases, (x for node in ex.walk(condition) for x in _compared_sides(node)))
            ):
                return ex.If((condition, *map(self.of, branches)))
            case ex.Product() if cause := self._case_factor(expr, avoid):
                return self._rewrite_factor(expr, cause)
        return self._by_secant(expr)

    def _depends_on_cases(self, expr: ex.Expr) -> bool:
        """Return whether `expr` depends on the infected, other than through the total of a population."""
        if isinstance(expr, ex.Name):
            return expr.name in self._dependent
        if not isinstance(expr, ex.Operation) or self._counts.is_total(expr):
            return False
        return self._counts.is_cases(expr) or any(map(self._depends_on_cases, expr.operands))

    def _vanishes(self, expr: ex.Expr) -> bool:
        """Return whether `expr` is 0 when nobody is infected."""
        if isinstance(expr, ex.Name):
            return expr.name in self._vanishing
        if isinstance(expr, ex.Product):
            return any(map(self._vanishes, expr.numerators))
        return self._counts.is_cases(expr) or self._uninfected.is_zero(expr)

    def _case_factor(self, product: ex.Product, avoid: Collection[ex.Expr]) -> ex.Expr | None:
        """Return the factor that stands for the cases, or None if none does. The others are their rate."""
        varying = list(filter(self._depends_on_cases, product.numerators))
        if vanishing := list(filter(self._vanishes, varying)):
            return min(vanishing, key=lambda x: (isinstance(x, ex.If | ex.Compare), x in avoid))
        varying = [x for x in varying if not self._counts.is_complement(x)] or varying
        return (
            varying[0]
            if len(varying) == 1 and not any(map(self._depends_on_cases, product.denominators))
            else None
        )

    def _rewrite_factor(self, product: ex.Product, cause: ex.Expr) -> ex.Expr:
        """Return the product with the factor `cause` rewritten, and all others held."""
        at = list(zip(product.operands, product.divides, strict=True)).index((cause, False))
        factors = (self.of(x) if k == at else self._held(x) for k, x in enumerate(product.operands))
        return ex.Product(tuple(factors), product.divides)

    def _held(self, expr: ex.Expr) -> ex.Expr:
        return expr if self.graph.reads(expr).isdisjoint(self._infected) else ex.Call((expr,), _HELD)

    def _by_secant(self, expr: ex.Expr) -> ex.Expr:
        """Rewrite a nonlinear function of the cases, such as `exp(-beta * I)` or `min(I, beds)`."""
        causes: dict[ex.Expr, ex.Name] = {}

        def with_placeholders(node: ex.Expr) -> ex.Expr:
            if not self._depends_on_cases(node):
                return node
            if not isinstance(node, ex.Compare) and (self._vanishes(node) or isinstance(node, ex.Total)):
                return causes.setdefault(node, _placeholder(len(causes)))
            if isinstance(node, ex.Name):
                return with_placeholders(self.graph.opened(node))
            return ex.map_operands(node, with_placeholders)

        function = ex.map_operands(expr, with_placeholders)
        return ex.Call((function, *causes, *map(self.of, causes)), _SECANT)


def _compared_sides(node: ex.Expr) -> tuple[ex.Expr, ...]:
    return node.operands if isinstance(node, ex.Compare) else ()


def _let_name(name: str) -> str:
    return f"{name}`by_case"


def _placeholder(k: int) -> ex.Name:
    return ex.Name(f"{_CAUSE}{k}")


def causes_in(expr: Expr) -> list[Symbol]:
    """Return the symbols that stand for the cases in a part of a secant's function."""
    return [x for x in expr.free_symbols if x.name.startswith(_CAUSE)]


def _secant(function: Expr, *operands: Expr) -> Expr:
    """Return the function's rise from no infection, shared among its causes as its slopes there are.

    `function` has a placeholder for each cause. The first half of `operands` are the causes, and the second
    half their rewritten forms. Where the rise is lost in rounding, the slopes take the place of the secant.
    """
    count = len(operands) // 2
    symbols = [Symbol(_placeholder(k).name) for k in range(count)]
    causes, by_case = operands[:count], operands[count:]
    no_infection = dict.fromkeys(symbols, sympy.S.Zero)
    base = function.xreplace(no_infection)
    slopes = [function.diff(x).xreplace(no_infection) for x in symbols]
    rise = function.xreplace(dict(zip(symbols, causes, strict=True))) - base
    is_lost = fn.AtMost(fn.Magnitude(rise), _LOST * (1 if function.has(*_LOGARITHMS) else fn.Magnitude(base)))
    first_order = sympy.Add(*(slope * cause for slope, cause in zip(slopes, causes, strict=True)))
    weights = [fn.Choose(fn.Unequal(first_order, 0), x, 1) if count > 1 else sympy.S.One for x in slopes]
    scale = fn.Ratio(
        rise, sympy.Add(*(weight * cause for weight, cause in zip(weights, causes, strict=True)))
    )
    parts = zip(slopes, weights, by_case, strict=True)
    return sympy.Add(*(fn.Held(fn.Choose(is_lost, slope, scale * weight)) * x for slope, weight, x in parts))


# How those functions are put in SymPy.
HIDDEN_FUNCTIONS: dict[str, Callable[..., Expr]] = {_HELD: fn.Held, _SECANT: _secant}
