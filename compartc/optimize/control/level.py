"""One mesh's program, scaled and bounded, and its solutions."""

from typing import Any, NamedTuple

import numpy as np

from compartc.optimize.control.collocation import Collocation
from compartc.optimize.control.mesh import Mesh
from compartc.optimize.control.program import Answer, Program
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector

# What it costs to pass a limit by its own size, in sizes of the objective. The second is for a last try.
PENALTIES = (1e3, 1e7)
_ON_A_BOUND, _BELOW_ZERO = 1e-6, 1e-2


class Solution(NamedTuple):
    """`merit` is the objective with the penalties, in its typical size."""

    level: "Level"
    answer: Answer
    merit: float

    @property
    def goal(self) -> float:
        return float(self.answer.unknowns[self.level.grid.objective])

    @property
    def excess(self) -> Vector:
        """Over each limit, as a share of its size."""
        return self.answer.unknowns[self.level.grid.slacks].sum(axis=0) / self.level.sizes[1:]

    @property
    def multipliers(self) -> Vector:
        """By row, for an objective with the price 1."""
        return self.answer.multipliers / self.level.price

    def finer_mesh(self) -> Mesh:
        grid = self.level.grid
        return grid.mesh.refined(self.answer.unknowns[grid.controls] / self.level.reach)

    def on(self, grid: Collocation) -> Vector:
        """As a guess for another mesh."""
        own, w = self.level.grid, self.answer.unknowns
        # A point before an event comes just before the one after it.
        times, others = (
            x.times + 1e-12 * np.ptp(x.times) * np.isin(np.arange(len(x.times)), x.jumped).cumsum()
            for x in (own, grid)
        )
        states = [np.interp(others, times, column) for column in w[own.states].T]
        controls = Schedule([], own.mesh.starts, w[own.controls]).at(grid.mesh.starts)
        return grid.unknowns(np.reshape(states, (-1, len(others))).T, controls)

    def schedule(self, bounds: Vector, off: Vector) -> Schedule:
        """A control is off where it has no effect, and on a bound where only the barrier held it back."""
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


class Level:
    def __init__(self, grid: Collocation, guesses: list[Vector], sizes: Vector, are_positive: Any) -> None:
        """`sizes` are those of the objective and the limits. The guesses give the others.

        A bound beneath 0, on the states that `are_positive`, keeps the optimiser from negative epidemics.
        """
        self.grid, self.sizes, problem = grid, sizes, grid.dynamics.problem
        largest, are_logs = np.abs(guesses).max(axis=0), grid.terms.are_logs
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
        of_unknowns, of_rows = np.ones(grid.size), np.ones(grid.rows)
        of_unknowns[grid.states] = states
        of_unknowns[grid.controls] = self.reach
        of_unknowns[grid.summaries] = summaries
        of_unknowns[grid.objective], of_unknowns[grid.slacks] = sizes[0], sizes[1:]
        of_rows[grid.defects[1:]], of_rows[grid.goal_rows] = states[1:], sizes
        for k, rows in grid.summary_rows.items():
            of_rows[rows] = summaries[k]
        self._floors = np.where(are_positive & ~are_logs, -_BELOW_ZERO * states, -np.inf)
        # So that the slope in each control does not shrink with the mesh.
        self.price = len(grid.lengths) / sizes[0]
        self._program = Program(
            grid.linear, list(grid.blocks.values()), of_unknowns, of_rows, grid.terms.is_large
        )

    def solve(
        self, guess: Vector, start: Vector, bounds: Vector, margins: Vector, penalty: float
    ) -> Solution:
        """From the state `start`, with the controls within `bounds`, and the limits moved in by margins."""
        grid, limits = self.grid, self.grid.dynamics.problem.limits
        box = np.full((2, grid.size), np.inf) * [[-1], [1]]
        rows = np.zeros((2, grid.rows))
        prices = np.zeros(grid.size)
        box[0, grid.states] = self._floors
        box[:, grid.states[0]], box[:, grid.controls], box[0, grid.slacks] = start, bounds[:, None], 0
        box[1, grid.slacks[1]] = [0 if x.sign else np.inf for x in limits]
        rows[:, grid.goal_rows[1:]] = -margins
        rows[0, grid.goal_rows[1:][[bool(x.sign) for x in limits]]] = -np.inf
        for k, summary in enumerate(grid.dynamics.summaries):
            rows[0, grid.summary_rows[k]] = -np.inf if summary.kind == "peak" else 0
        prices[grid.objective], prices[grid.slacks] = self.price, penalty * len(grid.lengths) / self.sizes[1:]
        answer = self._program.solve(prices, guess, box, rows)
        return Solution(
            self, answer, float(np.nan_to_num(prices @ answer.unknowns / len(grid.lengths), nan=np.inf))
        )
