"""The search: from several guesses on a coarse mesh, then on finer ones until the objective settles.

The goal is the value that is minimised: the objective, negated if that is to be maximised. A constraint's
excess is its signed violation. `bounds` has a row of the controls' lower bounds and a row of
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
from compartc.optimize.control.problem_functions import ProblemFunctions
from compartc.optimize.control.runs import ScheduleRun, ScheduleRunner
from compartc.optimize.control.scaled_program import PENALTIES, MeshSolution, ScaledProgram
from compartc.optimize.control.shooting import Shooting
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector

# As shares of the objective, or of a constraint.
SETTLED = 1e-4
_MARGIN = 1e-7
_ROUNDING = 1e-7
# The first mesh is halved until true runs have a smaller defect than this, or it has more times than that.
_MAX_DEFECT = 2e-3
_MAX_FIRST_TIMES = 150
_MOST_TIGHTENINGS = 4
_MOST_RESCALINGS = 4
# A guess is dropped if its relative violation of the constraints exceeds the best guess's by this much.
_FAR_INFEASIBLE = 1e4
# Intervals times states. Work is counted, so that a busy machine gives the same answer.
_MOST_WORK = 12_000


class ControlResult(NamedTuple):
    """The result of a search.

    `rerun` is the true run of `solution`, and `outcome` is the same unless another schedule did better.
    `settled` is the goal on the last mesh, and `change` its relative change at the last refinement. Of the
    `guesses` starting points, those that converged within the constraints reached the objectives `ends`.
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
        return self.solution.ipopt.has_converged and self.change < np.inf


class ControlSearch:
    """Finds optimal schedules.

    On construction it runs some constant controls (the survey). They decide the first mesh, which states are
    logarithms, and the scales.
    """

    def __init__(self, functions: ProblemFunctions, runs: ScheduleRunner) -> None:
        self.functions, self.runs, self.problem = functions, runs, runs.problem
        self.bounds = np.array([self.problem.low, self.problem.high])
        dynamics, mesh = functions.dynamics, first_mesh(functions.translator)
        initial = {name: dynamics.point(item.initial) for name, item in dynamics.graph.compartments.items()}
        self._start = np.array([initial.get(name, 0.0) for name in dynamics.states])
        self._collocation = collocation = Collocation(functions, mesh)
        plain = [w for w, _ in self._run_guesses(collocation, self._constant_guesses(self.bounds))]
        self._are_positive = _stay_positive(collocation, plain)
        trajectories = np.array([w[collocation.states] for w in plain])
        # What only ever falls needs no such care, unless the problem asks where it ends.
        asked = dynamics.reads(*(x.operands[0] for x in dynamics.summaries if x.kind in ("final", "value")))
        matters = (trajectories.max(axis=(0, 1)) > 2 * self._start) | np.isin(dynamics.states, list(asked))
        are_logs = (
            self._are_positive & matters & (trajectories.min(axis=(0, 1)) > 0) & (not dynamics.is_discrete)
        )
        self.functions = functions = ProblemFunctions(functions.translator, are_logs)
        while True:
            self._collocation = Collocation(functions, mesh)
            self._surveyed = self._run_guesses(self._collocation, self._constant_guesses(self.bounds))
            if (
                self._defect() < _MAX_DEFECT
                or len(mesh.times) > _MAX_FIRST_TIMES
                or not self._is_affordable(mesh.halved().halved())
            ):
                break
            mesh = mesh.halved()
        goals = np.array([w[self._collocation.objective] for w, _ in self._surveyed])
        self._spread = np.ptp(goals)
        self._least = 1e-3 * min(np.abs(goals[np.abs(goals) > 1e-9 * np.abs(goals).max()]), default=1e3)
        sides = np.abs([outcome.sides for _, outcome in self._surveyed])
        # A constraint is as large as its constant side.
        self.constraint_scales = np.array(
            [x[:, 1].min() or np.median(x) or x.max() or 1.0 for x in sides.swapaxes(0, 1)]
        )
        self._margins = _MARGIN * self.constraint_scales * [bool(x.sign) for x in self.problem.constraints]
        self._refuse_raised_peaks()

    def _is_affordable(self, mesh: Mesh) -> bool:
        """Return whether a mesh is within the limit on work. A discrete model's is never refined."""
        return (
            not self.functions.dynamics.is_discrete
            and len(mesh.times) * max(len(self._start), 4) <= _MOST_WORK
        )

    def _constant_guesses(self, bounds: Vector) -> Iterator[Schedule]:
        """Yield constant schedules at 0%, 10%, 50% and 100% of the ranges."""
        low, high = bounds
        yield from (self.runs.constant(low + share * (high - low)) for share in (0, 0.1, 0.5, 1))

    def _switching_guesses(self, bounds: Vector) -> Iterator[Schedule]:
        """Yield two schedules that switch once: from the upper bounds to the lower, and the reverse."""
        starts = self._collocation.mesh.starts
        if len(starts) < 2:
            return
        for values in (bounds[::-1], bounds):
            yield Schedule(self.functions.dynamics.controls, starts[[0, max(len(starts) // 3, 1)]], values)

    def _run_guesses(
        self, collocation: Collocation, schedules: Iterator[Schedule], may_be_empty: bool = False
    ) -> list[tuple[Vector, ScheduleRun]]:
        """Run the schedules, and return (unknowns, run) for each that gives finite values.

        If none does, raise an error, unless `may_be_empty`.
        """
        found, failures = [], []
        times, rows = np.unique(collocation.times, return_inverse=True)
        for schedule in schedules:
            try:
                outcome = self.runs(schedule, times)
            except CompartcError as failure:
                failures.append(failure)
                continue
            states = self.runs.states(outcome.run)[rows]
            states[0] = self._start
            w = collocation.unknowns(self.functions.encoded(states), schedule.at(collocation.mesh.starts))
            if np.isfinite(w).all():
                found.append((w, outcome))
        if not (found or may_be_empty):
            if failures:
                raise failures[0]
            hint = "look for a division by zero, or a root or logarithm of a negative number"
            raise error(
                "E601", f"`{self.problem.objective_text}` or a constraint has no value at any guess", hint
            )
        return found

    def _defect(self) -> float:
        """Return the surveyed runs' largest mean relative residual in a state's collocation equations."""
        collocation = self._collocation
        rows = collocation.defects[
            np.delete(
                collocation.points, collocation.jump_positions[collocation.jump_positions > 0] - 1, axis=0
            )[:, 1:]
        ]
        if not len(rows):
            return 0.0
        defects = []
        for w, _ in self._surveyed:
            residuals = np.abs(collocation.residuals(w)[rows]).mean(axis=(0, 1))
            sizes = np.where(self.functions.are_logs, 1.0, np.abs(w[collocation.states]).max(axis=0) + 1e-300)
            defects.append((residuals / sizes).max(initial=0))
        return max(defects)

    def _refuse_raised_peaks(self) -> None:
        """Refuse a problem that gains from a higher peak: its unknown is only an upper bound."""
        block, problem = self._collocation.blocks["goals"], self.problem
        is_equality = np.array([False, *(not x.sign for x in problem.constraints)])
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
        problem, point = self.problem, self.functions.dynamics.point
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
        self, program: ScaledProgram, guess: Vector, bounds: Vector, margins: Vector | None = None
    ) -> MeshSolution:
        """Solve from one guess. If a constraint is violated, try once more with a larger penalty."""
        margins = self._margins if margins is None else margins
        start = self.functions.encoded(self._start)
        found = program.solve(guess, start, bounds, margins, PENALTIES[0])
        if found.ipopt.has_converged and (found.excess > 10 * _MARGIN).any():
            again = program.solve(found.ipopt.unknowns, start, bounds, margins, PENALTIES[1])
            if again.ipopt.has_converged and again.excess.sum() < 0.999 * found.excess.sum():
                return again._replace(merit=again.goal / program.sizes[0] + PENALTIES[0] * again.excess.sum())
        return found

    def _solve_from_each(
        self, collocation: Collocation, guesses: list[Vector], bounds: Vector
    ) -> list[MeshSolution]:
        """Return the solutions from all but the far infeasible guesses, the best first."""
        violation = [(w[collocation.slacks] / self.constraint_scales).sum() for w in guesses]
        guesses = [
            w
            for w, excess in zip(guesses, violation, strict=True)
            if excess <= min(violation) + _FAR_INFEASIBLE
        ]
        size = self.size(np.median([abs(w[collocation.objective]) for w in guesses]))
        program = ScaledProgram(
            collocation, guesses, np.append(size, self.constraint_scales), self._are_positive
        )
        return sorted(
            (self._solve(program, w, bounds) for w in guesses),
            key=lambda x: (not x.ipopt.has_converged, x.merit),
        )

    def _coarse_constants(self, bounds: Vector) -> MeshSolution:
        """Return the best constant controls on the first mesh."""
        collocation = Collocation(
            self.functions, self._collocation.mesh._replace(changes=self._collocation.mesh.times[:1])
        )
        own = self._collocation
        surveyed = (
            self._surveyed
            if (bounds == self.bounds).all()
            else self._run_guesses(own, self._constant_guesses(bounds))
        )
        guesses = sorted(
            (collocation.unknowns(w[own.states], w[own.controls[:1]]) for w, _ in surveyed),
            key=lambda w: ((w[collocation.slacks] / self.constraint_scales).sum(), w[collocation.objective]),
        )
        return self._solve_from_each(collocation, guesses[: 1 if self.functions.is_large else 2], bounds)[0]

    @cached_property
    def _constants_of_all(self) -> MeshSolution:
        return self._coarse_constants(self.bounds)

    @cached_property
    def constants(self) -> ControlResult:
        """Return the best constant controls within the full ranges."""
        result = self._refine([self._constants_of_all], self.bounds)
        return result._replace(outcome=self._best_with_survey(result.outcome))

    def _best_with_survey(self, outcome: ScheduleRun) -> ScheduleRun:
        """Return the best of this run and the surveyed runs."""
        return min([outcome, *(x for _, x in self._surveyed)], key=self._rank)

    def best(self, bounds: Vector) -> ControlResult:
        """Return the best schedule that is found with the controls within `bounds`."""
        is_whole, collocation = (bounds == self.bounds).all(), self._collocation
        constants = self._constants_of_all if is_whole else self._coarse_constants(bounds)
        stepped = self._run_guesses(collocation, self._switching_guesses(bounds), may_be_empty=True)
        steps = [w for w, _ in stepped]
        ends = [self._surveyed[k][0] for k in (0, -1) if is_whole]
        guesses = [constants.on(collocation), *ends[:1], *steps, *ends[1:]]
        if self.functions.is_large:
            guesses = guesses[:3]
        result = self._refine(self._solve_from_each(collocation, guesses, bounds), bounds)
        if is_whole:
            result = self._solve_rescaled(result)
            result = self._prefer_constants(result, self.constants.outcome)
            return self._improve_by_shooting(result, [outcome for _, outcome in stepped])
        is_near = result.solution.goal > constants.goal - 1e-2 * self.size(constants.goal)
        if is_near or not (result.solution.ipopt.has_converged and self.holds(result.outcome).all()):
            return self._prefer_constants(result, self._refine([constants], bounds).outcome)
        return result

    def _improve_by_shooting(self, result: ControlResult, guessed: list[ScheduleRun]) -> ControlResult:
        """Where collocation has failed, or has lost to a mere guess, go on from the best run by shooting."""
        best = min([result.outcome, *guessed], key=self._rank)
        if result.has_converged and not self.beats(best, result.rerun):
            return result
        if not np.isfinite(best.objective):
            return result
        size = self.size(best.objective)
        is_equality = np.array([not x.sign for x in self.problem.constraints], dtype=bool)

        def scaled(outcome: ScheduleRun) -> Vector:
            excess = (self.excess(outcome) + 10 * self._margins) / self.constraint_scales
            return np.hstack([self.problem.sign * outcome.objective / size, excess, -excess[is_equality]])

        found = Shooting(self.runs, best, scaled, self._rank).improve(self._collocation.mesh.starts)
        return result._replace(outcome=found)

    def beats(self, outcome: ScheduleRun, other: ScheduleRun) -> bool:
        """Return whether it meets the constraints, and is better by more than a finer grid might gain."""
        if not self.holds(outcome).all():
            return False
        gain = self.problem.sign * (other.objective - outcome.objective)
        return not self.holds(other).all() or bool(gain > 10 * SETTLED * self.size(outcome.objective))

    def _prefer_constants(self, result: ControlResult, constants: ScheduleRun) -> ControlResult:
        """Return the result with these constant controls in its rows, unless they do worse."""
        if self._rank(constants) > self._rank(result.outcome):
            return result
        rows = result.outcome.schedule
        schedule = rows._replace(values=constants.schedule.at(rows.times))
        return result._replace(outcome=constants._replace(schedule=schedule))

    def _solve_rescaled(self, result: ControlResult) -> ControlResult:
        """Solve again, rescaled, while the objective is far below the scale that was used."""
        if not self._best_with_survey(result.rerun).objective:
            return result
        for _ in range(_MOST_RESCALINGS):
            size, program = abs(result.rerun.objective), result.solution.program
            if not 0 < size < max(self._least, SETTLED * program.sizes[0]):
                break
            self._least = min(self._least, 1e-3 * size)
            again = self._solve_from_each(program.collocation, [result.solution.ipopt.unknowns], self.bounds)
            found = self._refine(again, self.bounds)
            if self._rank(found.rerun) > self._rank(result.rerun):
                break
            result = found._replace(ends=result.ends, guesses=result.guesses)
        return result

    def _refine(self, solutions: list[MeshSolution], bounds: Vector) -> ControlResult:
        """Refine the first solution's mesh until the goal settles, and confirm it by a true run."""
        found = solutions[0]
        change = 0.0 if self.functions.dynamics.is_discrete else np.inf
        while change > SETTLED:
            mesh = found.finer_mesh()
            if not self._is_affordable(mesh) and change != np.inf:  # the first refinement is always made
                break
            collocation, size = Collocation(self.functions, mesh), self.size(found.goal)
            guess = found.on(collocation)
            finer = self._solve(
                ScaledProgram(
                    collocation, [guess], np.append(size, self.constraint_scales), self._are_positive
                ),
                guess,
                bounds,
            )
            if found.ipopt.has_converged and not finer.ipopt.has_converged:
                break
            # Out of reach, it is the distance to the constraints that has to settle.
            is_out = (finer.excess > 1e-3).any()
            moved = (
                np.abs(finer.excess - found.excess).sum() / finer.excess.sum() / 10
                if is_out
                else abs(finer.goal - found.goal) / size
            )
            found, change = finer, float(np.nan_to_num(moved, nan=1.0))
            if not found.ipopt.has_converged:
                break
        ends = [
            self.problem.sign * x.goal for x in solutions if x.ipopt.has_converged and (x.excess < 1e-3).all()
        ]
        rerun, tightened = self._tighten_until_feasible(found, bounds)
        return ControlResult(rerun, rerun, tightened, found.goal, change, ends, len(solutions))

    def _tighten_until_feasible(
        self, found: MeshSolution, bounds: Vector
    ) -> tuple[ScheduleRun, MeshSolution]:
        """Return a solution's true run, and the solution, tightening the constraints if need be.

        A true run may pass a cap between the collocation points. The problem is then solved again with a
        tighter one.
        """
        margins = self._margins
        tried: list[tuple[ScheduleRun, MeshSolution]] = []
        is_equality = np.array([not x.sign for x in self.problem.constraints], dtype=bool)
        while True:
            outcome = self.runs(found.schedule(bounds, self.off))
            tried.append((outcome, found))
            excess = self.excess(outcome)
            is_violated = np.where(
                is_equality, np.abs(excess) > _ROUNDING * self.constraint_scales, excess > 0
            )
            is_stuck = (found.excess > 1e-3).any() or not found.ipopt.has_converged
            if not is_violated.any():
                return tried[-1]
            if is_stuck or len(tried) > _MOST_TIGHTENINGS:
                return min(tried, key=lambda x: self._rank(x[0]))
            margins = margins + is_violated * np.where(is_equality, excess, 1.02 * excess + self._margins)
            found = self._solve(found.program, found.ipopt.unknowns, bounds, margins)

    def excess(self, outcome: ScheduleRun) -> Vector:
        """Return each constraint's signed violation: at most 0 where an inequality holds."""
        return (outcome.sides[:, 0] - outcome.sides[:, 1]) * [x.sign or 1 for x in self.problem.constraints]

    def _violations(self, outcome: ScheduleRun) -> Vector:
        """Return each constraint's violation relative to its size: 0 if it holds, inf without a value."""
        excess = np.nan_to_num(self.excess(outcome) / self.constraint_scales, nan=np.inf)
        return np.where(
            [bool(x.sign) for x in self.problem.constraints], np.maximum(excess, 0), np.abs(excess)
        )

    def holds(self, outcome: ScheduleRun) -> Any:
        """Return whether each constraint holds, to within the error of a run."""
        return self._violations(outcome) <= _ROUNDING

    def has_effect(self, outcome: ScheduleRun) -> bool:
        """Return whether the objective differs at all among this run and the surveyed ones."""
        values = [outcome.objective, *(x.objective for _, x in self._surveyed)]
        return bool(np.ptp(values) > 1e-8 * np.abs(values).max())

    def _rank(self, outcome: ScheduleRun) -> tuple[float, float]:
        """Return a sort key under which better runs come first: the total violation, then the goal."""
        violation = (self._violations(outcome) * ~self.holds(outcome)).sum()
        return violation, np.nan_to_num(self.problem.sign * outcome.objective, nan=np.inf)


def _stay_positive(collocation: Collocation, guesses: list[Vector]) -> Any:
    """Return a mask of the states that nothing leaves once they are empty, judged at the guesses."""
    rates, dynamics = collocation.blocks["rates"], collocation.dynamics
    z, q = np.hstack([w[rates.reads] for w in guesses]), np.tile(rates.data, len(guesses))
    z, q = (x[:, :: max(x.shape[1] // 16, 1)] for x in (z, q))
    found: Any = np.array(
        [
            w[collocation.states].min(axis=0) >= -1e-6 * np.abs(w[collocation.states]).max(axis=0)
            for w in guesses
        ]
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
