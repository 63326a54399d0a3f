"""The search: from several guesses on a coarse mesh, then on finer ones until the objective settles.

The goal is the value that is minimised: the objective, negated if that is to be maximised. A limit is a
constraint, and its excess is its violation. `bounds` has a row of the controls' lower bounds and a row of
their upper ones. `w` is a vector of a `Collocation`'s unknowns. A true run is one by the model's own solver.
"""

import contextlib
import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, error
from compartc.language.printer import show
from compartc.optimize.control.collocation import Collocation
from compartc.optimize.control.mesh import Mesh, first_mesh
from compartc.optimize.control.problem import refusal
from compartc.optimize.control.runs import ScheduleRun, ScheduleRunner
from compartc.optimize.control.scaled_program import PENALTIES, MeshSolution, ScaledProgram
from compartc.optimize.control.shooting import Shooting
from compartc.optimize.control.terms import ProblemFunctions
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector

# As shares of the objective, or of a limit.
SETTLED = 1e-4
_MARGIN = 1e-7
_ROUNDING = 1e-7
# The first mesh is halved until true runs have a smaller defect than this, or it has more times than that.
_MOST_DEFECT = 2e-3
_MOST_AT_FIRST = 150
_MOST_TIGHTENINGS = 4
_MOST_RESCALINGS = 4
# A guess is dropped if its relative violation of the limits exceeds the best guess's by this much.
_FAR_OUT = 1e4
# Intervals times states. Work is counted, so that a busy machine gives the same answer.
_MOST_WORK = 12_000


class ControlResult(NamedTuple):
    """The result of a search.

    `rerun` is the true run of `solution`, and `outcome` is the same unless another schedule did better.
    `settled` is the goal on the last mesh, and `change` its relative change at the last refinement. Of the
    `guesses` starting points, those that converged within the limits reached the objectives `ends`.
    """

    outcome: ScheduleRun
    rerun: ScheduleRun
    solution: MeshSolution
    settled: float
    change: float
    ends: list[float]
    guesses: int

    @property
    def has_converged(self) -> bool:
        """Return whether the optimiser converged, on a mesh that was refined at least once."""
        return self.solution.answer.has_converged and self.change < np.inf


class ControlSearch:
    """Finds optimal schedules.

    On construction it runs some constant controls (the survey). They decide the first mesh, which states are
    logarithms, and the scales.
    """

    def __init__(self, terms: ProblemFunctions, runs: ScheduleRunner) -> None:
        self.terms, self.runs, self.problem = terms, runs, runs.problem
        self.bounds = np.array([self.problem.low, self.problem.high])
        dynamics, mesh = terms.dynamics, first_mesh(terms.translator)
        initial = {name: dynamics.point(item.initial) for name, item in dynamics.graph.compartments.items()}
        self._start = np.array([initial.get(name, 0.0) for name in dynamics.states])
        self._grid = grid = Collocation(terms, mesh)
        plain = [w for w, _ in self._guesses(grid, self._constants(self.bounds))]
        self._are_positive = _stay_positive(grid, plain)
        courses = np.array([w[grid.states] for w in plain])
        # What only ever falls needs no such care, unless the problem asks where it ends.
        asked = dynamics.reads(*(x.operands[0] for x in dynamics.summaries if x.kind in ("final", "value")))
        matters = (courses.max(axis=(0, 1)) > 2 * self._start) | np.isin(dynamics.states, list(asked))
        are_logs = self._are_positive & matters & (courses.min(axis=(0, 1)) > 0) & (not dynamics.is_discrete)
        self.terms = terms = ProblemFunctions(terms.translator, are_logs)
        while True:
            self._grid = Collocation(terms, mesh)
            self._surveyed = self._guesses(self._grid, self._constants(self.bounds))
            if (
                self._defect() < _MOST_DEFECT
                or len(mesh.times) > _MOST_AT_FIRST
                or not self._has_room(mesh.halved().halved())
            ):
                break
            mesh = mesh.halved()
        goals = np.array([w[self._grid.objective] for w, _ in self._surveyed])
        self._spread = np.ptp(goals)
        self._least = 1e-3 * min(np.abs(goals[np.abs(goals) > 1e-9 * np.abs(goals).max()]), default=1e3)
        sides = np.abs([outcome.sides for _, outcome in self._surveyed])
        # A limit is as large as its constant side.
        self.limit_sizes = np.array(
            [x[:, 1].min() or np.median(x) or x.max() or 1.0 for x in sides.swapaxes(0, 1)]
        )
        self._margins = _MARGIN * self.limit_sizes * [bool(x.sign) for x in self.problem.limits]
        self._refuse_raised_peaks()

    def _has_room(self, mesh: Mesh) -> bool:
        """Return whether a mesh is within the limit on work. A discrete model's is never refined."""
        return (
            not self.terms.dynamics.is_discrete and len(mesh.times) * max(len(self._start), 4) <= _MOST_WORK
        )

    def _constants(self, bounds: Vector) -> Iterator[Schedule]:
        """Yield constant schedules at 0%, 10%, 50% and 100% of the ranges."""
        low, high = bounds
        yield from (self.runs.constant(low + share * (high - low)) for share in (0, 0.1, 0.5, 1))

    def _steps(self, bounds: Vector) -> Iterator[Schedule]:
        """Yield two schedules that switch once: from the upper bounds to the lower, and the reverse."""
        starts = self._grid.mesh.starts
        if len(starts) < 2:
            return
        for values in (bounds[::-1], bounds):
            yield Schedule(self.terms.dynamics.controls, starts[[0, max(len(starts) // 3, 1)]], values)

    def _guesses(
        self, grid: Collocation, schedules: Iterator[Schedule], may_lack: bool = False
    ) -> list[tuple[Vector, ScheduleRun]]:
        """Run the schedules, and return (unknowns, run) for each that gives finite values.

        If none does, raise an error, unless `may_lack`.
        """
        found, failures = [], []
        times, rows = np.unique(grid.times, return_inverse=True)
        for schedule in schedules:
            try:
                outcome = self.runs(schedule, times)
            except CompartcError as failure:
                failures.append(failure)
                continue
            states = self.runs.states(outcome.run)[rows]
            states[0] = self._start
            w = grid.unknowns(self.terms.encoded(states), schedule.at(grid.mesh.starts))
            if np.isfinite(w).all():
                found.append((w, outcome))
        if not (found or may_lack):
            if failures:
                raise failures[0]
            hint = "look for a division by zero, or a root or logarithm of a negative number"
            raise error("E601", f"`{self.problem.aim}` or a constraint has no value at any guess", hint)
        return found

    def _defect(self) -> float:
        """Return the surveyed runs' largest mean relative residual in a state's collocation equations."""
        grid = self._grid
        rows = grid.defects[
            np.delete(grid.points, grid.jump_positions[grid.jump_positions > 0] - 1, axis=0)[:, 1:]
        ]
        if not len(rows):
            return 0.0
        defects = []
        for w, _ in self._surveyed:
            residuals = np.abs(grid.residuals(w)[rows]).mean(axis=(0, 1))
            sizes = np.where(self.terms.are_logs, 1.0, np.abs(w[grid.states]).max(axis=0) + 1e-300)
            defects.append((residuals / sizes).max(initial=0))
        return max(defects)

    def _refuse_raised_peaks(self) -> None:
        """Refuse a problem that gains from a higher peak: its unknown is only an upper bound."""
        block, problem = self._grid.blocks["goals"], self.problem
        is_equality = np.array([False, *(not x.sign for x in problem.limits)])
        for (w, _), (k, summary) in itertools.product(self._surveyed, enumerate(problem.summaries)):
            slopes = np.asarray(block.term.jacobian(w[block.reads], block.data).full())[:, k]
            if summary.kind == "peak" and ((slopes < 0) | (is_equality & (slopes != 0))).any():
                hint = (
                    "a peak can be capped or minimised; to keep x above 5 throughout, write `peak(-x) <= -5`"
                )
                raise refusal(problem.graph, None, f"a problem that gains by raising `{show(summary)}`", hint)

    def size(self, goal: float) -> float:
        """Return the scale that changes in the objective are measured against.

        A large constant term in the objective does not count.
        """
        return max(
            min(abs(goal), self._spread),
            self._least * 1e-3 if self._spread else self._least,
            min(self._least, self._spread),
        )

    @cached_property
    def off(self) -> Vector:
        """Return the value of each control that means no control.

        That is 0, or the control's present value if its range lacks 0 or 0 means fewer infections.
        """
        problem, point = self.problem, self.terms.dynamics.point
        present = np.array([point.values[x.name] for x in problem.controls])
        off = np.where((problem.low <= 0) & (problem.high >= 0), 0.0, present)
        for group in problem.groups:
            other = np.where([x.group == group for x in problem.controls], present, off)
            if (other != off).any() and (infections := self.runs.infections):
                with contextlib.suppress(CompartcError):
                    counts = [
                        self.runs.value(infections, self.runs(self.runs.constant(x)).summaries)
                        for x in (off, other)
                    ]
                    if counts[1] > counts[0] * (1 + 1e-6):
                        off = other
        return off

    def _solve(
        self, level: ScaledProgram, guess: Vector, bounds: Vector, margins: Vector | None = None
    ) -> MeshSolution:
        """Solve from one guess. If a limit is violated, try once more with a larger penalty."""
        margins = self._margins if margins is None else margins
        start = self.terms.encoded(self._start)
        found = level.solve(guess, start, bounds, margins, PENALTIES[0])
        if found.answer.has_converged and (found.excess > 10 * _MARGIN).any():
            again = level.solve(found.answer.unknowns, start, bounds, margins, PENALTIES[1])
            if again.answer.has_converged and again.excess.sum() < 0.999 * found.excess.sum():
                return again._replace(merit=again.goal / level.sizes[0] + PENALTIES[0] * again.excess.sum())
        return found

    def _from_each(self, grid: Collocation, guesses: list[Vector], bounds: Vector) -> list[MeshSolution]:
        """Return the solutions from all but the far infeasible guesses, the best first."""
        passed = [(w[grid.slacks] / self.limit_sizes).sum() for w in guesses]
        guesses = [w for w, excess in zip(guesses, passed, strict=True) if excess <= min(passed) + _FAR_OUT]
        size = self.size(np.median([abs(w[grid.objective]) for w in guesses]))
        level = ScaledProgram(grid, guesses, np.append(size, self.limit_sizes), self._are_positive)
        return sorted(
            (self._solve(level, w, bounds) for w in guesses),
            key=lambda x: (not x.answer.has_converged, x.merit),
        )

    def _coarse_constants(self, bounds: Vector) -> MeshSolution:
        """Return the best constant controls on the first mesh."""
        grid = Collocation(self.terms, self._grid.mesh._replace(changes=self._grid.mesh.times[:1]))
        own = self._grid
        surveyed = (
            self._surveyed if (bounds == self.bounds).all() else self._guesses(own, self._constants(bounds))
        )
        guesses = sorted(
            (grid.unknowns(w[own.states], w[own.controls[:1]]) for w, _ in surveyed),
            key=lambda w: ((w[grid.slacks] / self.limit_sizes).sum(), w[grid.objective]),
        )
        return self._from_each(grid, guesses[: 1 if self.terms.is_large else 2], bounds)[0]

    @cached_property
    def _constants_of_all(self) -> MeshSolution:
        return self._coarse_constants(self.bounds)

    @cached_property
    def constants(self) -> ControlResult:
        """Return the best constant controls within the full ranges."""
        plan = self._refined([self._constants_of_all], self.bounds)
        return plan._replace(outcome=self._or_surveyed(plan.outcome))

    def _or_surveyed(self, outcome: ScheduleRun) -> ScheduleRun:
        """Return the best of this run and the surveyed runs."""
        return min([outcome, *(x for _, x in self._surveyed)], key=self._rank)

    def best(self, bounds: Vector) -> ControlResult:
        """Return the best schedule that is found with the controls within `bounds`."""
        is_whole, grid = (bounds == self.bounds).all(), self._grid
        constants = self._constants_of_all if is_whole else self._coarse_constants(bounds)
        stepped = self._guesses(grid, self._steps(bounds), may_lack=True)
        steps = [w for w, _ in stepped]
        ends = [self._surveyed[k][0] for k in (0, -1) if is_whole]
        guesses = [constants.on(grid), *ends[:1], *steps, *ends[1:]]
        if self.terms.is_large:
            guesses = guesses[:3]
        plan = self._refined(self._from_each(grid, guesses, bounds), bounds)
        if is_whole:
            plan = self._on_own_scale(plan)
            plan = self._or_steady(plan, self.constants.outcome)
            return self._or_by_shooting(plan, [outcome for _, outcome in stepped])
        is_near = plan.solution.goal > constants.goal - 1e-2 * self.size(constants.goal)
        if is_near or not (plan.solution.answer.has_converged and self.holds(plan.outcome).all()):
            return self._or_steady(plan, self._refined([constants], bounds).outcome)
        return plan

    def _or_by_shooting(self, plan: ControlResult, guessed: list[ScheduleRun]) -> ControlResult:
        """Where collocation has failed, or has lost to a mere guess, go on from the best run by shooting."""
        best = min([plan.outcome, *guessed], key=self._rank)
        if plan.has_converged and not self.beats(best, plan.rerun):
            return plan
        if not np.isfinite(best.objective):
            return plan
        size = self.size(best.objective)
        is_equality = np.array([not x.sign for x in self.problem.limits], dtype=bool)

        def scaled(outcome: ScheduleRun) -> Vector:
            excess = (self.excess(outcome) + 10 * self._margins) / self.limit_sizes
            return np.hstack([self.problem.sign * outcome.objective / size, excess, -excess[is_equality]])

        found = Shooting(self.runs, best, scaled, self._rank).improve(self._grid.mesh.starts)
        return plan._replace(outcome=found)

    def beats(self, outcome: ScheduleRun, other: ScheduleRun) -> bool:
        """Return whether it meets the limits, and is better by more than a finer grid might gain."""
        if not self.holds(outcome).all():
            return False
        gain = self.problem.sign * (other.objective - outcome.objective)
        return not self.holds(other).all() or bool(gain > 10 * SETTLED * self.size(outcome.objective))

    def _or_steady(self, plan: ControlResult, steady: ScheduleRun) -> ControlResult:
        """Return the plan with the constant controls `steady` in its rows, unless they do worse."""
        if self._rank(steady) > self._rank(plan.outcome):
            return plan
        rows = plan.outcome.schedule
        schedule = rows._replace(values=steady.schedule.at(rows.times))
        return plan._replace(outcome=steady._replace(schedule=schedule))

    def _on_own_scale(self, plan: ControlResult) -> ControlResult:
        """Solve again, rescaled, while the objective is far below the scale that was used."""
        if not self._or_surveyed(plan.rerun).objective:
            return plan
        for _ in range(_MOST_RESCALINGS):
            size, level = abs(plan.rerun.objective), plan.solution.level
            if not 0 < size < max(self._least, SETTLED * level.sizes[0]):
                break
            self._least = min(self._least, 1e-3 * size)
            again = self._from_each(level.grid, [plan.solution.answer.unknowns], self.bounds)
            found = self._refined(again, self.bounds)
            if self._rank(found.rerun) > self._rank(plan.rerun):
                break
            plan = found._replace(ends=plan.ends, guesses=plan.guesses)
        return plan

    def _refined(self, solutions: list[MeshSolution], bounds: Vector) -> ControlResult:
        """Refine the first solution's mesh until the goal settles, and confirm it by a true run."""
        found = solutions[0]
        change = 0.0 if self.terms.dynamics.is_discrete else np.inf
        while change > SETTLED:
            mesh = found.finer_mesh()
            if not self._has_room(mesh) and change != np.inf:  # the first refinement is always made
                break
            grid, size = Collocation(self.terms, mesh), self.size(found.goal)
            guess = found.on(grid)
            finer = self._solve(
                ScaledProgram(grid, [guess], np.append(size, self.limit_sizes), self._are_positive),
                guess,
                bounds,
            )
            if found.answer.has_converged and not finer.answer.has_converged:
                break
            # Out of reach, it is the distance to the limits that has to settle.
            is_out = (finer.excess > 1e-3).any()
            moved = (
                np.abs(finer.excess - found.excess).sum() / finer.excess.sum() / 10
                if is_out
                else abs(finer.goal - found.goal) / size
            )
            found, change = finer, float(np.nan_to_num(moved, nan=1.0))
            if not found.answer.has_converged:
                break
        ends = [
            self.problem.sign * x.goal
            for x in solutions
            if x.answer.has_converged and (x.excess < 1e-3).all()
        ]
        rerun, tightened = self._within_limits(found, bounds)
        return ControlResult(rerun, rerun, tightened, found.goal, change, ends, len(solutions))

    def _within_limits(self, found: MeshSolution, bounds: Vector) -> tuple[ScheduleRun, MeshSolution]:
        """Return a solution's true run, and the solution, tightening the limits if need be.

        A true run may pass a cap between the collocation points. The problem is then solved again with a
        tighter one.
        """
        margins = self._margins
        tried: list[tuple[ScheduleRun, MeshSolution]] = []
        is_equality = np.array([not x.sign for x in self.problem.limits], dtype=bool)
        while True:
            outcome = self.runs(found.schedule(bounds, self.off))
            tried.append((outcome, found))
            excess = self.excess(outcome)
            is_passed = np.where(is_equality, np.abs(excess) > _ROUNDING * self.limit_sizes, excess > 0)
            is_stuck = (found.excess > 1e-3).any() or not found.answer.has_converged
            if not is_passed.any():
                return tried[-1]
            if is_stuck or len(tried) > _MOST_TIGHTENINGS:
                return min(tried, key=lambda x: self._rank(x[0]))
            margins = margins + is_passed * np.where(is_equality, excess, 1.02 * excess + self._margins)
            found = self._solve(found.level, found.answer.unknowns, bounds, margins)

    def excess(self, outcome: ScheduleRun) -> Vector:
        """Return each limit's signed violation: at most 0 where an inequality holds."""
        return (outcome.sides[:, 0] - outcome.sides[:, 1]) * [x.sign or 1 for x in self.problem.limits]

    def _violations(self, outcome: ScheduleRun) -> Vector:
        """Return each limit's violation relative to its size: 0 if it holds, inf without a value."""
        excess = np.nan_to_num(self.excess(outcome) / self.limit_sizes, nan=np.inf)
        return np.where([bool(x.sign) for x in self.problem.limits], np.maximum(excess, 0), np.abs(excess))

    def holds(self, outcome: ScheduleRun) -> Any:
        """Return whether each limit holds, to within the error of a run."""
        return self._violations(outcome) <= _ROUNDING

    def has_effect(self, outcome: ScheduleRun) -> bool:
        """Return whether the objective differs at all among this run and the surveyed ones."""
        values = [outcome.objective, *(x.objective for _, x in self._surveyed)]
        return bool(np.ptp(values) > 1e-8 * np.abs(values).max())

    def _rank(self, outcome: ScheduleRun) -> tuple[float, float]:
        """Return a sort key under which better runs come first: the total violation, then the goal."""
        passed = (self._violations(outcome) * ~self.holds(outcome)).sum()
        return passed, np.nan_to_num(self.problem.sign * outcome.objective, nan=np.inf)


def _stay_positive(grid: Collocation, guesses: list[Vector]) -> Any:
    """Return a mask of the states that nothing leaves once they are empty, judged at the guesses."""
    rates, dynamics = grid.blocks["rates"], grid.dynamics
    z, q = np.hstack([w[rates.reads] for w in guesses]), np.tile(rates.data, len(guesses))
    z, q = (x[:, :: max(x.shape[1] // 16, 1)] for x in (z, q))
    found: Any = np.array(
        [w[grid.states].min(axis=0) >= -1e-6 * np.abs(w[grid.states]).max(axis=0) for w in guesses]
    ).all(axis=0)
    for k, name in enumerate(dynamics.states):
        if not found[k]:
            continue
        for controls in (dynamics.problem.low, dynamics.problem.high):
            emptied = z.copy()
            emptied[k] = 0
            emptied[len(found) :] = controls[:, None]
            found[k] &= (rates.term.function(emptied, q).full()[k] >= 0).all() and not any(
                name in x for x in dynamics.actions
            )
    return found
