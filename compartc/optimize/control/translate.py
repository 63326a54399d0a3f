"""The formulas of `Dynamics` in CasADi, which differentiates them for the optimiser."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from compartc.diagnostics import required
from compartc.language import expressions as ex
from compartc.model.evaluate import RELATIONS
from compartc.model.functions import FUNCTIONS, Shape, has_shape
from compartc.optimize.control.dynamics import Dynamics
from compartc.simulate.trajectory import Vector

casadi = required("casadi", "control")


def _floor(x: Any) -> Any:
    return casadi.floor(x + 1e-13 * casadi.fabs(x))  # as in a run, rounding does not miss a whole number


def _factorial(x: Any) -> Any:
    """Return Γ(x + 1), which CasADi lacks: by Stirling's series at x + 11, which is good to 13 digits."""
    if x.is_constant():
        return float(FUNCTIONS["factorial"].value(float(x)))
    z = x + 11
    series = 1 / (12 * z) - 1 / (360 * z**3) + 1 / (1260 * z**5) - 1 / (1680 * z**7) + 1 / (1188 * z**9)
    log_gamma = (z - 0.5) * casadi.log(z) - z + 0.5 * math.log(2 * math.pi) + series
    return casadi.exp(log_gamma - sum(casadi.log(x + k) for k in range(1, 11)))


# The calls that need more than CasADi's function of the table's name.
_SPECIAL_CALLS: dict[str, Callable[..., Any]] = {
    "pi": lambda: math.pi,
    "min": lambda *operands: functools.reduce(casadi.fmin, operands),
    "max": lambda *operands: functools.reduce(casadi.fmax, operands),
    "floor": _floor,
    "factorial": _factorial,
}


class CasadiTranslator:
    """Translates formulas to CasADi. `z` holds the states and then the controls, and `q` the drivers."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        names = [*dynamics.states, *dynamics.controls]
        self.z, self.q = casadi.SX.sym("z", len(names)), casadi.SX.sym("q", len(dynamics.drivers))
        symbols = casadi.vertsplit(casadi.vertcat(self.z, self.q))
        self._values = dynamics.point.values | dict(zip([*names, *dynamics.drivers], symbols, strict=True))
        for name, formula in dynamics.definitions.items():
            self._values[name] = self(formula)

    def column(self, formulas: Sequence[ex.Expr], given: Mapping[ex.Expr, Any] = {}) -> Any:
        """Return the formulas as a CasADi column vector, which may be empty."""
        return casadi.vertcat(casadi.SX(0, 1), *(self(x, given) for x in formulas))

    def __call__(self, formula: ex.Expr, given: Mapping[ex.Expr, Any] = {}) -> Any:
        """Translate a formula. `given` has the values of summaries, and of names the model lacks."""
        if isinstance(formula, ex.Name | ex.Summary):
            return casadi.SX(
                given[formula] if formula in given else self._values[getattr(formula, "name", "")]
            )
        parts = [self(x, given) for x in getattr(formula, "operands", ())]
        match formula:
            case ex.Number(value):
                return casadi.SX(float(value))
            case ex.Sum():
                return functools.reduce(operator.add, parts)
            case ex.Minus():
                return -parts[0]
            case ex.Product(_, divides):
                top, bottom = (
                    math.prod(x for x, y in zip(parts, divides, strict=True) if y == side)
                    for side in (False, True)
                )
                return top / (bottom + (bottom == 0))  # 0/0 is 0
            case ex.Power():
                return parts[0] ** parts[1]
            case ex.Call(_, function) if function in _SPECIAL_CALLS:
                return casadi.SX(_SPECIAL_CALLS[function](*parts))
            case ex.Call(operands, function):
                if name := FUNCTIONS[function].name_in("casadi"):
                    return getattr(casadi, name)(*parts)
                return self(FUNCTIONS[function].written_out(*operands), given)
            case ex.Compare(_, relation):
                return RELATIONS[relation](*parts)
            case ex.And() | ex.Or():
                return functools.reduce(
                    casadi.logic_and if isinstance(formula, ex.And) else casadi.logic_or, parts
                )
            case ex.Not():
                return casadi.logic_not(parts[0])
        return casadi.if_else(*parts)

    def rates(self) -> Any:
        """Return the column of the states' rates of change."""
        totals = dict.fromkeys(self.dynamics.states, casadi.SX(0))
        for rate, changes in self.dynamics.flows:
            amount = self(rate)
            totals |= {name: totals[name] + change * amount for name, change in changes.items()}
        return casadi.vertcat(casadi.SX(0, 1), *totals.values())

    def sides(self) -> Callable[[Vector], Vector]:
        """Return a function of times, whose rows change value wherever a switch on the time does.

        Its result has a column for each time. The first row is always 0.
        """
        nodes = dict.fromkeys(
            x for x in self.dynamics.nodes() if isinstance(x, ex.Compare) or has_shape(x, Shape.JUMPS)
        )
        formulas = [
            ex.Call((ex.multiply([x.operands[0]], [x.operands[1]]),), "floor")
            if isinstance(x, ex.Call) and x.function == "mod"
            else x
            for x in nodes
        ]
        function = casadi.Function("sides", [self.q], [casadi.densify(self.column([ex.ZERO, *formulas]))])
        return lambda times: (
            np.asarray(function(self.dynamics.drivers_at(times))) if nodes else np.zeros((1, len(times)))
        )
