"""Recognises a linear Gaussian model, for which the Kalman filter is exact if it takes no logarithms."""

import functools
from collections.abc import Collection

from compartc.language import expressions as ex
from compartc.model.graph import Graph

# The degree of any formula that is no polynomial of the first degree in the states.
_NONLINEAR = 2


def is_linear_gaussian(graph: Graph, observed: Collection[str]) -> bool:
    """Return whether rates and events are linear in the compartments and noises, and these series normal.

    The mean of each series must be linear too, and its sd must not depend on the states.
    """
    if any(noise.family == "gamma" for noise in graph.noises.values()):
        return False

    @functools.cache
    def degree(formula: ex.Expr) -> int:
        match formula:
            case ex.Name(name) if name in graph.lets:
                return degree(graph.lets[name].value)
            case ex.Name(name):
                return int(name in graph.compartments or name in graph.noises)
            case ex.Tally():
                return 1
            case ex.Sum(operands) | ex.Minus(operands) | ex.Total(operands):
                return max(map(degree, operands), default=0)
            case ex.Product() if not any(map(degree, formula.denominators)):
                return sum(map(degree, formula.numerators))
            case ex.If((condition, *branches)) if not degree(condition):
                return max(map(degree, branches))
            case ex.Call((delayed, *_), "delay"):
                return degree(delayed)
            case ex.Operation(operands) if any(map(degree, operands)):
                return _NONLINEAR
        return 0

    for observation in graph.observations:
        mean, *others = observation.arguments
        is_normal = observation.family == "normal" and degree(mean) <= 1 and not any(map(degree, others))
        if observation.name in observed and not is_normal:
            return False
    return all(degree(formula) <= 1 for formula in graph.dynamic_formulas())
