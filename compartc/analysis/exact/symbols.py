"""Symbols for constant lets and populations, so that formulas read as an author would print them."""

import itertools
from collections.abc import Iterable

from compartc.analysis.exact.disease_free import without_infection
from compartc.analysis.exact.expander import Expander, no_state
from compartc.analysis.exact.rational_functions import Budget, RationalFunction
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.model.dependencies import CONSTANT
from compartc.model.graph import Graph, Parameter
from compartc.model.infection.roles import pools
from compartc.spelling import as_typeset


def unused(stem: str, names: Iterable[str]) -> str:
    """Return `stem`, or else `stem_1`, `stem_2`, …: the first that prints unlike all these names."""
    taken = set(map(as_typeset, names))
    options = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(1)))
    return next(name for name in options if as_typeset(name) not in taken)


def total_name(graph: Graph, pool: list[str]) -> str:
    """Return the spec's own name for the sum of these compartments, or else a new one."""
    if len(pool) == 1:
        return pool[0]
    terms = set(map(ex.Name, pool))
    for name, let in graph.lets.items():
        if isinstance(let.value, ex.Sum) and set(let.value.operands) == terms:
            return name
    return unused("T" if "N" in graph.names else "N", graph.names)


def with_symbols(
    frozen: FrozenModel, budget: Budget, keeps_lets: bool, names_populations: bool
) -> tuple[FrozenModel, dict[str, ex.Expr | str]]:
    """Return the model with new parameters, and the formula or description of each of those.

    With `keeps_lets`, each constant let becomes a parameter. With `names_populations`, so does each starting
    population that is a bare number.
    """
    graph, given = frozen.graph, frozen.given
    read = graph.reads(*graph.rates, *(x.initial for x in graph.compartments.values()))
    defaults = {
        name: let.value
        for name, let in graph.lets.items()
        if keeps_lets and let.needs == CONSTANT and name in read
    }
    meanings: dict[str, ex.Expr | str] = dict(defaults)
    expander = Expander(frozen, budget, no_state)
    compartments = dict(graph.compartments)
    start = without_infection(expander)
    if names_populations and any(map(_has_bare_number, start.values())):
        given = {name: value for name, value in given.items() if name not in compartments}
        for name, value in start.items():
            initial = expander.field.formula(value)
            if _has_bare_number(value):
                stem, meaning = _population_symbol(graph, name, start)
                symbol = unused(
                    f"{stem}_0" if stem[-1].isdigit() else f"{stem}0", [*graph.names, *meanings, "R0"]
                )
                defaults[symbol] = initial
                meanings[symbol] = meaning
                initial = ex.Name(symbol)
            compartments[name] = compartments[name].model_copy(update={"initial": initial})
    added = {name: Parameter(name=name, default=default) for name, default in defaults.items()}
    changes = {
        "compartments": compartments,
        "parameters": graph.parameters | added,
        "lets": {name: let for name, let in graph.lets.items() if name not in added},
        "order": tuple(dict.fromkeys([*graph.order, *added])),
    }
    return FrozenModel(graph.model_copy(update=changes), frozen.infection, given, frozen.time), meanings


def _has_bare_number(start: RationalFunction) -> bool:
    """Return whether a starting value is a polynomial with a constant term other than 0 or 1.

    A population of 1 is a whole, and needs no symbol.
    """
    constant = start.numerator(*[0] * len(start.field.values)) if start.denominator.is_one() else 0
    return constant not in (0, 1)


def _population_symbol(graph: Graph, name: str, start: dict[str, RationalFunction]) -> tuple[str, str]:
    """Return the stem of a symbol for a compartment's starting value, and its description."""
    pool = next(pool for pool in pools(graph, list(graph.compartments)) if name in pool)
    if any(start[other] for other in pool if other != name):
        return name, f"{name} at the start, without infection"
    for let in graph.lets.values():
        terms = let.value.operands if isinstance(let.value, ex.Sum) else ()
        if ex.Name(name) in terms and set(terms) <= set(map(ex.Name, pool)):
            return let.name, f"{let.name} at the start"
    return name, f"{' + '.join(pool)} at the start"
