"""Finds the corners that roots hide: `sqrt(x^2)` has the corner of `abs(x)`.

On each side of such a corner the rate is smooth, so a long step can pass over two of them unawares.
"""

import functools
from collections.abc import Collection

from compartc.language import expressions as ex
from compartc.model.functions import Shape, function_called, has_shape
from compartc.model.graph import Graph

_HALF = ex.exact(0.5)


def radicand_of(node: ex.Expr) -> ex.Expr | None:
    """Return the argument of a function as steep as a root, or the base of a power that may be fractional."""
    function = function_called(node)
    if isinstance(node, ex.Call) and function and function.has_vertical_tangent:
        return node.operands[0]
    if isinstance(node, ex.Power) and not _is_multiple(node.operands[1], 1):
        return node.operands[0]
    return None


def reads_state(graph: Graph, node: ex.Expr) -> bool:
    """Return whether a formula reads a compartment or a flow's running total."""
    return bool(graph.reads(node) & graph.compartments.keys() or graph.counted_flows(node))


def as_power_of_abs(graph: Graph, node: ex.Operation) -> ex.Expr | None:
    """Return the root of an even power as a power of `abs`, which the solver knows to look for."""
    if isinstance(node, ex.Call) and node.function != "sqrt":
        return None
    # A delay is known by its formula, so a let that has one is not opened in other indices.
    radicand = node.operands[0] if graph.delays(node) else graph.resolve_let(node.operands[0])
    even_power = _even_power(radicand)
    if not even_power:
        return None
    base, power = even_power
    size = ex.Call((base,), "abs", span=node.span)
    exponent = node.operands[1] if isinstance(node, ex.Power) else _HALF
    if not isinstance(exponent, ex.Number):
        return ex.Power((size, ex.multiply([power, exponent])))
    product = ex.Number(power.value * exponent.value)
    return size if product == ex.ONE else ex.Power((size, product))


def may_touch_zero(graph: Graph, radicand: ex.Expr, signed: Collection[str]) -> bool:
    """Return whether it may come down to 0 and rise again while the states move steadily.

    That takes a function that turns, such as `cos`; or else both a change of sign and a product, as in
    `(Y - 40)^2` or `Y^2 - 2 * Y + 1`. So `S / N` and `1 - I / N` do not. `signed` are the compartments that
    may change their sign.
    """
    varies = functools.partial(reads_state, graph)
    has_product = changes_sign = False
    for node in graph.nodes(radicand):
        if isinstance(node, ex.Name):
            changes_sign |= node.name in signed
        elif isinstance(node, ex.Sum):
            changes_sign |= any(isinstance(x, ex.Minus) for x in node.operands) and varies(node)
        elif isinstance(node, ex.Product):
            has_product |= sum(map(varies, node.numerators)) > 1
        elif isinstance(node, ex.Power):
            has_product |= varies(node.operands[0])
        elif has_shape(node, Shape.WAVE, Shape.VALLEY) and varies(node):
            return True
    return has_product and changes_sign


def _is_multiple(node: ex.Expr, factor: int) -> bool:
    """Return whether a formula is a written number that is a whole multiple of `factor`."""
    node = node.operands[0] if isinstance(node, ex.Minus) else node
    return isinstance(node, ex.Number) and node.value % factor == 0


def _even_power(node: ex.Expr) -> tuple[ex.Expr, ex.Number] | None:
    """Return x and n of `x^n` or `x * x`."""
    if isinstance(node, ex.Power):
        base, power = node.operands
        if isinstance(power, ex.Number) and power.value > 0 and _is_multiple(power, 2):
            return base, power
    if isinstance(node, ex.Product) and node.divides == (False, False) and len(set(node.operands)) == 1:
        return node.operands[0], ex.exact(2)
    return None
