"""A model's equations, for printing."""

from compartc.language import expressions as ex
from compartc.language.layout import is_brownian
from compartc.model.graph import Graph
from compartc.model.noise import split_white


def brownian_name(noise: str) -> str:
    """Return the differential that stands for a white noise in print: `dW_w` for `w`, and `dW` for itself."""
    return noise if is_brownian(noise) else f"dW_{noise}"


def in_differentials(graph: Graph, rate: ex.Expr) -> ex.Expr:
    """Return a rate of change as papers print the change: `drift * dt + coefficient * dW`."""
    drift, coefficients = split_white(graph, rate)
    terms = [] if drift == ex.ZERO else [_signed_product([drift, ex.Name("dt")])]
    for noise, coefficient in coefficients.items():
        (sd,) = graph.noises[noise.name].arguments
        terms.append(_signed_product([sd, coefficient, ex.Name(brownian_name(noise.name))]))
    return ex.add(terms)


def _signed_product(factors: list[ex.Expr]) -> ex.Expr:
    """Return a flat product without factors of 1, with any minus sign before it."""
    kept: list[ex.Expr] = []
    is_negative = False
    pending = factors[::-1]
    while pending:
        factor = pending.pop()
        if isinstance(factor, ex.Minus):
            is_negative = not is_negative
            pending.append(factor.operands[0])
        elif isinstance(factor, ex.Product) and not factor.denominators:
            pending += reversed(factor.operands)
        elif factor != ex.ONE:
            kept.append(factor)
    return ex.Minus((ex.multiply(kept),)) if is_negative else ex.multiply(kept)


def written_equations(graph: Graph, open_lets: bool = False) -> dict[str, ex.Expr]:
    """Return the right-hand side of each compartment's equation, in a graph without strata.

    It is as it was typed, or else the gains and then the losses by flows. `open_lets` inlines the lets.
    """
    lets: dict[str, ex.Expr] = {}
    if open_lets:
        for name in graph.order:
            if name in graph.lets:
                lets[name] = ex.substitute(graph.lets[name].value, lets)
    terms: dict[str, list[ex.Expr]] = {name: [] for name in graph.compartments}
    for flow in graph.flows:
        rate = ex.substitute(flow.rate, lets)
        parts = rate.operands if flow.from_equation and isinstance(rate, ex.Sum) else (rate,)
        for name, change in flow.changes.items():
            for part in parts:
                size = part.operands[0] if isinstance(part, ex.Minus) else part
                scaled = size if abs(change) == 1 else ex.multiply([ex.exact(abs(change)), size])
                is_gain = (change > 0) != isinstance(part, ex.Minus)
                terms[name].append(scaled if is_gain else ex.Minus((scaled,)))
    summed = {
        name: ex.add(sorted(parts, key=lambda t: isinstance(t, ex.Minus))) for name, parts in terms.items()
    }
    return summed | {x.target: ex.substitute(x.value, lets) for x in graph.equations}
