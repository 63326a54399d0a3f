"""The small functions that a control problem is put together from, and the tableau of its steps."""

import math
from typing import Any, NamedTuple

import numpy as np

from compartc.optimize.control.program import Term
from compartc.optimize.control.translate import Translator, casadi
from compartc.simulate.trajectory import Vector

_MOST_OF_SMALL = 16


class Tableau(NamedTuple):
    """Over an interval of length h, `slopes @ points` is h times the rates.

    The points are the left end and then those at `reaches`; the rates are taken at the points `taken`.
    """

    reaches: Vector
    taken: list[int]
    slopes: Vector
    a: Vector
    b: Vector


def _radau() -> Tableau:
    """IIA with three stages: of order 5, and safe on stiff models."""
    nodes, powers = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0]), np.arange(1, 4)
    a = (nodes[:, None] ** powers / powers) @ np.linalg.inv(nodes[:, None] ** (powers - 1))
    inverse = np.linalg.inv(a)
    return Tableau(nodes, [1, 2, 3], np.column_stack([-inverse.sum(axis=1), inverse]), a, a[-1])


_EULER = Tableau(np.ones(1), [0], np.array([[-1.0, 1.0]]), np.zeros((1, 1)), np.ones(1))


class Terms:
    """The small functions of a problem, which all its meshes share.

    For the states that `are_logs`, the unknown is the logarithm. So a few cases are as exact as a million,
    and stay positive.
    """

    def __init__(self, translator: Translator, are_logs: Any = False) -> None:
        self.translator, self.dynamics = translator, (dynamics := translator.dynamics)
        self.is_large = len(dynamics.states) > _MOST_OF_SMALL
        self.tableau = _EULER if dynamics.is_discrete else _radau()
        z, q, summaries, problem = translator.z, translator.q, dynamics.summaries, dynamics.problem
        self.are_logs = np.broadcast_to(are_logs, len(dynamics.states))
        # The slope of each state in its unknown.
        self.stretch = casadi.vertcat(
            casadi.SX(0, 1), *(casadi.exp(z[k]) if x else 1 for k, x in enumerate(self.are_logs))
        )
        self._true = casadi.vertcat(
            *(casadi.exp(z[k]) if x else z[k] for k, x in enumerate(self.are_logs)), z[len(self.are_logs) :]
        )
        self.integrals = [k for k, x in enumerate(summaries) if x.kind == "integral"]
        integrands = translator.column([summaries[k].operands[0] for k in self.integrals])
        self.speeds = self.in_unknowns(translator.rates()) / self.stretch
        self.rates = Term(z, q, casadi.vertcat(self.speeds, self.in_unknowns(integrands)))
        self.watched = {
            k: Term(z, q, self.in_unknowns(translator(x.operands[0])))
            for k, x in enumerate(summaries)
            if x.kind != "integral"
        }
        self.actions = [
            Term(
                z,
                q,
                casadi.vertcat(
                    *(
                        self.in_unknowns(translator(action[x])) if x in action else z[k]
                        for k, x in enumerate(dynamics.states)
                    )
                ),
            )
            for action in dynamics.actions
        ]
        values = casadi.SX.sym("summaries", len(summaries))
        objective, *sides = casadi.vertsplit(
            translator.column(dynamics.formulas, dict(zip(summaries, casadi.vertsplit(values), strict=True)))
        )
        excess = (
            (x.sign or 1) * (left - right)
            for x, left, right in zip(problem.limits, sides[::2], sides[1::2], strict=True)
        )
        # What is minimised, and by how much each limit is passed.
        self.goals = Term(values, q, casadi.vertcat(problem.sign * objective, *excess))

    def in_unknowns(self, formulas: Any) -> Any:
        return casadi.substitute(formulas, self.translator.z, self._true)

    @np.errstate(all="ignore")
    def encoded(self, states: Vector) -> Vector:
        return np.where(self.are_logs, np.log(states), states)

    @np.errstate(all="ignore")
    def decoded(self, unknowns: Vector) -> Vector:
        return np.where(self.are_logs, np.exp(unknowns), unknowns)
