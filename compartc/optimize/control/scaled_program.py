"""The nonlinear program of one mesh, scaled and bounded, and its solutions.

`w` is a vector of all the program's unknowns, laid out by `Collocation`. A limit is a constraint of the
user's, and a slack is the amount by which it is violated.
"""

from typing import Any, NamedTuple

import numpy as np

from compartc.optimize.control.collocation import Collocation
from compartc.optimize.control.mesh import Mesh
from compartc.optimize.control.program import IpoptResult, NonlinearProgram
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector

# What it costs to pass a limit by its own size, in sizes of the objective. The second is for a last try.
PENALTIES = (1e3, 1e7)
_ON_A_BOUND = 1e-6
_BELOW_ZERO = 1e-2


class MeshSolution(NamedTuple):
    """IPOPT's result on one mesh. `merit` is the objective plus the penalties, over its typical size."""

    level: "ScaledProgram"
    answer: IpoptResult
    merit: float

    @property
    def goal(self) -> float:
        """Return the value that was minimised: the objective, negated if that is to be maximised."""
        return float(self.answer.unknowns[self.level.grid.objective])

    @property
    def excess(self) -> Vector:
        """Return the violation of each limit, relative to its size."""
        return self.answer.unknowns[self.level.grid.slacks].sum(axis=0) / self.level.sizes[1:]

    @property
    def multipliers(self) -> Vector:
        """Return the Lagrange multiplier of each row, for an objective with the weight 1."""
        return self.answer.multipliers / self.level.price

    def finer_mesh(self) -> Mesh:
        """Return the next mesh: halved, and finer still where this solution's controls jump."""
        grid = self.level.grid
        return grid.mesh.refined(self.answer.unknowns[grid.controls] / self.level.reach)

    def on(self, grid: Collocation) -> Vector:
        """Return this solution interpolated to another grid, as a guess for its unknowns."""
        old, w = self.level.grid, self.answer.unknowns
        # A point before an event comes just before the one after it.
        times, others = (
            x.times + 1e-12 * np.ptp(x.times) * np.isin(np.arange(len(x.times)), x.jumped).cumsum()
            for x in (old, grid)
        )
        states = [np.interp(others, times, column) for column in w[old.states].T]
        controls = Schedule([], old.mesh.starts, w[old.controls]).at(grid.mesh.starts)
        return grid.unknowns(np.reshape(states, (-1, len(others))).T, controls)

    def schedule(self, bounds: Vector, off: Vector) -> Schedule:
        """Return the controls as a schedule, tidied of the interior-point method's traces.

        A control takes its `off` value where it has no effect, and lies on a bound where only the barrier
        held it back.
        """
        grid, w, (low, high) = self.level.grid, self.answer.unknowns.copy(), bounds
        for column, value in zip(grid.controls.T, off.clip(low, high), strict=True):
            tried, is_idle = w.copy(), np.ones(grid.size, dtype=bool)
            tried[column] = value
            for block in grid.blocks.values():
                is_idle[block.reads[:, (block.values(tried) != block.values(w)).any(axis=0)]] = False
            w[column[is_idle[column]]] = value
        values, near = w[grid.controls], _ON_A_BOUND * np.minimum(high - low, self.level.reach)
        values = np.where(values < low + near, low, np.where(values > high - near, high, values))
        return Schedule(grid.dynamics.controls, grid.mesh.starts, values)


class ScaledProgram:
    """The collocation program of one mesh, with a typical size for each unknown and each row."""

    def __init__(self, grid: Collocation, guesses: list[Vector], sizes: Vector, are_positive: Any) -> None:
        """Scale the program. `sizes` are those of the objective and limits; the guesses give the rest.

        The states that `are_positive` get a bound just below 0, which keeps the optimiser from negative
        epidemics.
        """
        self.grid, self.sizes = grid, sizes
        problem = grid.dynamics.problem
        are_logs = grid.terms.are_logs
        largest = np.abs(guesses).max(axis=0)
        largest[grid.states] = np.abs([grid.terms.decoded(w[grid.states]) for w in guesses]).max(axis=0)
        states, summaries = largest[grid.states].max(axis=0), largest[grid.summaries]
        states = np.where(states > 1e-9 * states.max(initial=0), states, states.max(initial=0) or 1.0)
        # A few first cases are as important as the many that they lead to.
        seeded = np.maximum(np.maximum.accumulate(largest[grid.states]), 1e-8 * states)
        is_small = largest[grid.states[0]] < 1e-8 * states
        growth = (seeded / states)[:, ~is_small].min(axis=1, initial=1.0)
        states = np.where(is_small, np.maximum(seeded, growth[:, None] * states), seeded)
        states = np.where(are_logs, 1.0, states)
        width = problem.high - problem.low
        self.reach = np.clip(largest[grid.controls].max(axis=0), 1e-2 * width, width)
        summaries = np.where(summaries > 0, summaries, 1.0)
        # No larger than what would move the objective, or a limit, by a hundred times its size.
        goals = grid.blocks["goals"]
        slopes = np.abs(goals.term.jacobian(guesses[0][goals.reads], goals.data).full() / sizes[:, None]).max(
            axis=0
        )
        summaries = summaries / np.maximum(np.nan_to_num(summaries * slopes) / 100, 1)
        unknown_sizes, row_sizes = np.ones(grid.size), np.ones(grid.rows)
        unknown_sizes[grid.states] = states
        unknown_sizes[grid.controls] = self.reach
        unknown_sizes[grid.summaries] = summaries
        unknown_sizes[grid.objective] = sizes[0]
        unknown_sizes[grid.slacks] = sizes[1:]
        row_sizes[grid.defects[1:]] = states[1:]
        row_sizes[grid.goal_rows] = sizes
        for k, rows in grid.summary_rows.items():
            row_sizes[rows] = summaries[k]
        self._floors = np.where(are_positive & ~are_logs, -_BELOW_ZERO * states, -np.inf)
        # So that the slope in each control does not shrink with the mesh.
        self.price = len(grid.lengths) / sizes[0]
        self._program = NonlinearProgram(
            grid.linear, list(grid.blocks.values()), unknown_sizes, row_sizes, grid.terms.is_large
        )

    def solve(
        self, guess: Vector, start: Vector, bounds: Vector, margins: Vector, penalty: float
    ) -> MeshSolution:
        """Solve from `guess`, with the initial state `start` and the controls within `bounds`.

        Each limit is tightened by its margin, and its violation costs `penalty`.
        """
        grid, limits = self.grid, self.grid.dynamics.problem.limits
        box = np.full((2, grid.size), np.inf) * [[-1], [1]]
        rows = np.zeros((2, grid.rows))
        prices = np.zeros(grid.size)
        box[0, grid.states] = self._floors
        box[:, grid.states[0]] = start
        box[:, grid.controls] = bounds[:, None]
        box[0, grid.slacks] = 0
        box[1, grid.slacks[1]] = [0 if x.sign else np.inf for x in limits]
        rows[:, grid.goal_rows[1:]] = -margins
        rows[0, grid.goal_rows[1:][[bool(x.sign) for x in limits]]] = -np.inf
        for k, summary in enumerate(grid.dynamics.summaries):
            rows[0, grid.summary_rows[k]] = -np.inf if summary.kind == "peak" else 0
        prices[grid.objective] = self.price
        prices[grid.slacks] = penalty * len(grid.lengths) / self.sizes[1:]
        answer = self._program.solve(prices, guess, box, rows)
        merit = np.nan_to_num(prices @ answer.unknowns / len(grid.lengths), nan=np.inf)
        return MeshSolution(self, answer, float(merit))
