"""The nonlinear program of one mesh, scaled and bounded, and its solutions.

`w` is a vector of all the program's unknowns, laid out by `Collocation`. A slack is the amount by which one
of the user's constraints is violated.
"""

from typing import Any, NamedTuple

import numpy as np

from compartc.optimize.control.collocation import Collocation
from compartc.optimize.control.mesh import Mesh
from compartc.optimize.control.program import IpoptResult, NonlinearProgram
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector

# What it costs to pass a constraint by its own size, in sizes of the objective. The second is for a last try.
PENALTIES = (1e3, 1e7)
_ON_A_BOUND = 1e-6
_BELOW_ZERO = 1e-2


class MeshSolution(NamedTuple):
    """IPOPT's result on one mesh. `merit` is the objective plus the penalties, over its typical size."""

    program: "ScaledProgram"
    ipopt: IpoptResult
    merit: float

    @property
    def goal(self) -> float:
        """Return the value that was minimised: the objective, negated if that is to be maximised."""
        return float(self.ipopt.unknowns[self.program.collocation.objective])

    @property
    def excess(self) -> Vector:
        """Return the violation of each constraint, relative to its size."""
        return self.ipopt.unknowns[self.program.collocation.slacks].sum(axis=0) / self.program.sizes[1:]

    @property
    def multipliers(self) -> Vector:
        """Return the Lagrange multiplier of each row, for an objective with the weight 1."""
        return self.ipopt.multipliers / self.program.objective_weight

    def finer_mesh(self) -> Mesh:
        """Return the next mesh: halved, and finer still where this solution's controls jump."""
        collocation = self.program.collocation
        return collocation.mesh.refined(
            self.ipopt.unknowns[collocation.controls] / self.program.control_scales
        )

    def on(self, collocation: Collocation) -> Vector:
        """Return this solution interpolated to another grid, as a guess for its unknowns."""
        old, w = self.program.collocation, self.ipopt.unknowns
        # A point before an event comes just before the one after it.
        times, others = (
            x.times + 1e-12 * np.ptp(x.times) * np.isin(np.arange(len(x.times)), x.jumped).cumsum()
            for x in (old, collocation)
        )
        states = [np.interp(others, times, column) for column in w[old.states].T]
        controls = Schedule([], old.mesh.starts, w[old.controls]).at(collocation.mesh.starts)
        return collocation.unknowns(np.reshape(states, (-1, len(others))).T, controls)

    def schedule(self, bounds: Vector, off: Vector) -> Schedule:
        """Return the controls as a schedule, tidied of the interior-point method's traces.

        A control takes its `off` value where it has no effect, and lies on a bound where only the barrier
        held it back.
        """
        collocation, w, (low, high) = self.program.collocation, self.ipopt.unknowns.copy(), bounds
        for column, value in zip(collocation.controls.T, off.clip(low, high), strict=True):
            tried, is_idle = w.copy(), np.ones(collocation.size, dtype=bool)
            tried[column] = value
            for block in collocation.blocks.values():
                is_idle[block.reads[:, (block.values(tried) != block.values(w)).any(axis=0)]] = False
            w[column[is_idle[column]]] = value
        values, near = (
            w[collocation.controls],
            _ON_A_BOUND * np.minimum(high - low, self.program.control_scales),
        )
        values = np.where(values < low + near, low, np.where(values > high - near, high, values))
        return Schedule(collocation.dynamics.controls, collocation.mesh.starts, values)


class ScaledProgram:
    """The collocation program of one mesh, with a typical size for each unknown and each row."""

    def __init__(
        self, collocation: Collocation, guesses: list[Vector], sizes: Vector, are_positive: Any
    ) -> None:
        """Scale the program. `sizes` are those of the objective and constraints; the guesses give the rest.

        The states that `are_positive` get a bound just below 0, which keeps the optimiser from negative
        epidemics.
        """
        self.collocation, self.sizes = collocation, sizes
        problem = collocation.dynamics.problem
        are_logs = collocation.functions.are_logs
        largest = np.abs(guesses).max(axis=0)
        largest[collocation.states] = np.abs(
            [collocation.functions.decoded(w[collocation.states]) for w in guesses]
        ).max(axis=0)
        states, summaries = largest[collocation.states].max(axis=0), largest[collocation.summaries]
        states = np.where(states > 1e-9 * states.max(initial=0), states, states.max(initial=0) or 1.0)
        # A few first cases are as important as the many that they lead to.
        seeded = np.maximum(np.maximum.accumulate(largest[collocation.states]), 1e-8 * states)
        is_small = largest[collocation.states[0]] < 1e-8 * states
        growth = (seeded / states)[:, ~is_small].min(axis=1, initial=1.0)
        states = np.where(is_small, np.maximum(seeded, growth[:, None] * states), seeded)
        states = np.where(are_logs, 1.0, states)
        width = problem.high - problem.low
        self.control_scales = np.clip(largest[collocation.controls].max(axis=0), 1e-2 * width, width)
        summaries = np.where(summaries > 0, summaries, 1.0)
        # No larger than what would move the objective, or a constraint, by a hundred times its size.
        goals = collocation.blocks["goals"]
        slopes = np.abs(goals.term.jacobian(guesses[0][goals.reads], goals.data).full() / sizes[:, None]).max(
            axis=0
        )
        summaries = summaries / np.maximum(np.nan_to_num(summaries * slopes) / 100, 1)
        unknown_sizes, row_sizes = np.ones(collocation.size), np.ones(collocation.rows)
        unknown_sizes[collocation.states] = states
        unknown_sizes[collocation.controls] = self.control_scales
        unknown_sizes[collocation.summaries] = summaries
        unknown_sizes[collocation.objective] = sizes[0]
        unknown_sizes[collocation.slacks] = sizes[1:]
        row_sizes[collocation.defects[1:]] = states[1:]
        row_sizes[collocation.goal_rows] = sizes
        for k, rows in collocation.summary_rows.items():
            row_sizes[rows] = summaries[k]
        self._floors = np.where(are_positive & ~are_logs, -_BELOW_ZERO * states, -np.inf)
        # So that the slope in each control does not shrink with the mesh.
        self.objective_weight = len(collocation.lengths) / sizes[0]
        self._nlp = NonlinearProgram(
            collocation.linear,
            list(collocation.blocks.values()),
            unknown_sizes,
            row_sizes,
            collocation.functions.is_large,
        )

    def solve(
        self, guess: Vector, start: Vector, bounds: Vector, margins: Vector, penalty: float
    ) -> MeshSolution:
        """Solve from `guess`, with the initial state `start` and the controls within `bounds`.

        Each constraint is tightened by its margin, and its violation costs `penalty`.
        """
        collocation, constraints = self.collocation, self.collocation.dynamics.problem.constraints
        box = np.full((2, collocation.size), np.inf) * [[-1], [1]]
        rows = np.zeros((2, collocation.rows))
        costs = np.zeros(collocation.size)
        box[0, collocation.states] = self._floors
        box[:, collocation.states[0]] = start
        box[:, collocation.controls] = bounds[:, None]
        box[0, collocation.slacks] = 0
        box[1, collocation.slacks[1]] = [0 if x.sign else np.inf for x in constraints]
        rows[:, collocation.goal_rows[1:]] = -margins
        rows[0, collocation.goal_rows[1:][[bool(x.sign) for x in constraints]]] = -np.inf
        for k, summary in enumerate(collocation.dynamics.summaries):
            rows[0, collocation.summary_rows[k]] = -np.inf if summary.kind == "peak" else 0
        costs[collocation.objective] = self.objective_weight
        costs[collocation.slacks] = penalty * len(collocation.lengths) / self.sizes[1:]
        ipopt = self._nlp.solve(costs, guess, box, rows)
        merit = np.nan_to_num(costs @ ipopt.unknowns / len(collocation.lengths), nan=np.inf)
        return MeshSolution(self, ipopt, float(merit))
