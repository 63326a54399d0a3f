"""The small functions that a control problem is put together from, and the tableau of its steps."""

import math
from typing import Any, NamedTuple

import numpy as np

from compartc.optimize.control.program import LocalFunction
from compartc.optimize.control.translate import CasadiTranslator, casadi
from compartc.simulate.trajectory import Vector

_MOST_OF_SMALL = 16


class Tableau(NamedTuple):
    """A Runge–Kutta method in collocation form. `a` and `b` are its Butcher coefficients.

    Over an interval of length h, `differentiation @ points` is h times the rates. The points are the left end
    and then those at the fractions `nodes` of the interval. The rates are evaluated at the points
    `stage_points`.
    """

    nodes: Vector
    stage_points: list[int]
    differentiation: Vector
    a: Vector
    b: Vector


def _radau() -> Tableau:
    """Return the three-stage Radau IIA method, which has order 5 and is safe on stiff models."""
    nodes, powers = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0]), np.arange(1, 4)
    a = (nodes[:, None] ** powers / powers) @ np.linalg.inv(nodes[:, None] ** (powers - 1))
    inverse = np.linalg.inv(a)
    return Tableau(nodes, [1, 2, 3], np.column_stack([-inverse.sum(axis=1), inverse]), a, a[-1])


_EULER = Tableau(np.ones(1), [0], np.array([[-1.0, 1.0]]), np.zeros((1, 1)), np.ones(1))


class ProblemFunctions:
    """The small CasADi functions of a problem, which all its meshes share.

    `rates` gives the rates of the unknowns and then the integrands. `watched` gives the operand of each other
    summary, `actions` the state after each event, and `goals` the objective and the constraints' violations.

    For the states that `are_logs`, the unknown is the logarithm. So a few cases are as exact as a million,
    and stay positive.
    """

    def __init__(self, translator: CasadiTranslator, are_logs: Any = False) -> None:
        dynamics = translator.dynamics
        self.translator, self.dynamics = translator, dynamics
        self.is_large = len(dynamics.states) > _MOST_OF_SMALL
        self.tableau = _EULER if dynamics.is_discrete else _radau()
        z, q = translator.z, translator.q
        summaries, problem = dynamics.summaries, dynamics.problem
        self.are_logs = np.broadcast_to(are_logs, len(dynamics.states))
        # The slope of each state in its unknown.
        self.state_slopes = casadi.vertcat(
            casadi.SX(0, 1), *(casadi.exp(z[k]) if x else 1 for k, x in enumerate(self.are_logs))
        )
        self._states_of_unknowns = casadi.vertcat(
            *(casadi.exp(z[k]) if x else z[k] for k, x in enumerate(self.are_logs)), z[len(self.are_logs) :]
        )
        self.integrals = [k for k, x in enumerate(summaries) if x.kind == "integral"]
        integrands = translator.column([summaries[k].operands[0] for k in self.integrals])
        self.unknown_rates = self.in_unknowns(translator.rates()) / self.state_slopes
        self.rates = LocalFunction(z, q, casadi.vertcat(self.unknown_rates, self.in_unknowns(integrands)))
        self.watched = {
            k: LocalFunction(z, q, self.in_unknowns(translator(x.operands[0])))
            for k, x in enumerate(summaries)
            if x.kind != "integral"
        }
        self.actions: list[LocalFunction] = []
        for action in dynamics.actions:
            after = [
                self.in_unknowns(translator(action[name])) if name in action else z[k]
                for k, name in enumerate(dynamics.states)
            ]
            self.actions.append(LocalFunction(z, q, casadi.vertcat(*after)))
        values = casadi.SX.sym("summaries", len(summaries))
        objective, *sides = casadi.vertsplit(
            translator.column(dynamics.formulas, dict(zip(summaries, casadi.vertsplit(values), strict=True)))
        )
        excess = (
            (x.sign or 1) * (left - right)
            for x, left, right in zip(problem.constraints, sides[::2], sides[1::2], strict=True)
        )
        # What is minimised, and by how much each constraint is passed.
        self.goals = LocalFunction(values, q, casadi.vertcat(problem.sign * objective, *excess))

    def in_unknowns(self, formulas: Any) -> Any:
        """Return formulas of the states as formulas of the unknowns, which may be logarithms."""
        return casadi.substitute(formulas, self.translator.z, self._states_of_unknowns)

    @np.errstate(all="ignore")
    def encoded(self, states: Vector) -> Vector:
        """Return the unknowns for these states. The last axis runs over states."""
        return np.where(self.are_logs, np.log(states), states)

    @np.errstate(all="ignore")
    def decoded(self, unknowns: Vector) -> Vector:
        """Return the states for these unknowns. The last axis runs over states."""
        return np.where(self.are_logs, np.exp(unknowns), unknowns)
