"""What strategies are compared by: new infections, and the terms of the objective that may be costs."""

import contextlib
from collections.abc import Iterator

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.graph import Flow, Graph
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.infection.population import find_infection, hosts


def terms_of(graph: Graph, formula: ex.Expr) -> Iterator[ex.Expr]:
    """Yield terms that add up to the formula.

    Sums are expanded within lets, totals, summaries and constant multiples.
    """
    match formula:
        case ex.Sum(parts):
            yield from (term for part in parts for term in terms_of(graph, part))
        case ex.Minus((inner,)) | ex.Total((inner,)) | ex.Summary((inner,), "integral" | "final"):
            yield from (
                ex.map_operands(formula, {inner: term}.__getitem__) for term in terms_of(graph, inner)
            )
        case ex.Name(name) if name in graph.lets:
            terms = list(terms_of(graph, ex.substitute(formula, {name: graph.lets[name].value})))
            if len(terms) > 1:
                yield from terms
            else:
                yield formula
        case ex.Product(factors, divides):
            split = [
                [x] if below else list(terms_of(graph, x)) for x, below in zip(factors, divides, strict=True)
            ]
            k = max(range(len(split)), key=lambda k: len(split[k]))
            if any(graph.reads(x) & graph.compartments.keys() for x in factors[:k] + factors[k + 1 :]):
                yield formula
            else:
                yield from (ex.Product((*factors[:k], x, *factors[k + 1 :]), divides) for x in split[k])
        case _:
            yield formula


def new_infections(graph: Graph) -> ex.Expr | None:
    """Return the formula for new infections of hosts over the run, or None if none are found.

    A second infection of someone already infected counts too.
    """
    with contextlib.suppress(CompartcError):
        infection = find_infection(graph)
        infected, pool = set(infection.infected), set(hosts(graph, infection))

        def is_second(flow: Flow) -> bool:
            others = ConstantFolder(graph, infected - set(flow.ends(-1)))
            return all(infected.intersection(flow.ends(x)) for x in (-1, 1)) and others.is_zero(flow.rate)

        infections = [
            x
            for k, x in enumerate(graph.flows)
            if (k in infection.new_flows or is_second(x)) and x.changes.keys() & pool
        ]
        rates = [
            ex.Total((x.rate,), tuple(ex.Index(*v) for v in x.variables)) if x.variables else x.rate
            for x in [flow for flow in infections if flow.sources] or infections
        ]
        if rates:
            return ex.Summary((ex.add(rates),), "integral")
    return None
