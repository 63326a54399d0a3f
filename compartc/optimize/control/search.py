"""The search: from several guesses on a coarse mesh, then on finer ones until the objective settles."""

import contextlib
import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, error
from compartc.language.printer import show
from compartc.optimize.control.collocation import Collocation
from compartc.optimize.control.level import PENALTIES, Level, Solution
from compartc.optimize.control.mesh import Mesh, first_mesh
from compartc.optimize.control.problem import refusal
from compartc.optimize.control.runs import Outcome, Runs
from compartc.optimize.control.shooting import Shooting
from compartc.optimize.control.terms import Terms
from compartc.simulate.schedules import Schedule
from compartc.simulate.trajectory import Vector

# As shares of the objective, or of a limit.
SETTLED, _MARGIN, _ROUNDING = 1e-4, 1e-7, 1e-7
_MOST_DEFECT, _MOST_AT_FIRST, _MOST_TIGHTENINGS, _MOST_RESCALINGS, _FAR_OUT = 2e-3, 150, 4, 4, 1e4
# Intervals times states. Work is counted, so that a busy machine gives the same answer.
_MOST_WORK = 12_000


class Plan(NamedTuple):
    """`settled` is the goal on the last mesh, and `change` its last move. The guesses led to the `ends`.

    `outcome` is `rerun`, the true run of the solution, unless another schedule did better.
    """

    outcome: Outcome
    rerun: Outcome
    solution: Solution
    settled: float
    change: float
    ends: list[float]
    guesses: int

    @property
    def has_converged(self) -> bool:
        """Whether the optimiser did, on a mesh that was refined at least once."""
        return self.solution.answer.has_converged and self.change < np.inf


class Search:
    def __init__(self, terms: Terms, runs: Runs) -> None:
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
        self.terms = terms = Terms(terms.translator, are_logs)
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
        return (
            not self.terms.dynamics.is_discrete and len(mesh.times) * max(len(self._start), 4) <= _MOST_WORK
        )

    def _constants(self, bounds: Vector) -> Iterator[Schedule]:
        low, high = bounds
        yield from (self.runs.constant(low + share * (high - low)) for share in (0, 0.1, 0.5, 1))

    def _steps(self, bounds: Vector) -> Iterator[Schedule]:
        """Much and then little, and the other way round."""
        starts = self._grid.mesh.starts
        for values in (bounds[::-1], bounds) if len(starts) > 1 else ():
            yield Schedule(self.terms.dynamics.controls, starts[[0, max(len(starts) // 3, 1)]], values)

    def _guesses(
        self, grid: Collocation, schedules: Iterator[Schedule], may_lack: bool = False
    ) -> list[tuple[Vector, Outcome]]:
        found, failures, (times, rows) = [], [], np.unique(grid.times, return_inverse=True)
        for schedule in schedules:
            try:
                outcome = self.runs(schedule, times)
            except CompartcError as failure:
                failures.append(failure)
                continue
            states = self.runs.states(outcome.run)[rows]
            states[0] = self._start
            if np.isfinite(
                w := grid.unknowns(self.terms.encoded(states), schedule.at(grid.mesh.starts))
            ).all():
                found.append((w, outcome))
        if not (found or may_lack):
            hint = "look for a division by zero, or a root or logarithm of a negative number"
            raise (
                failures[0]
                if failures
                else error("E601", f"`{self.problem.aim}` or a constraint has no value at any guess", hint)
            )
        return found

    def _defect(self) -> float:
        """How far true runs are from meeting the collocation's equations."""
        grid = self._grid
        rows = grid.defects[
            np.delete(grid.points, grid.jump_positions[grid.jump_positions > 0] - 1, axis=0)[:, 1:]
        ]
        return (
            max(
                (
                    np.abs(grid.residuals(w)[rows]).mean(axis=(0, 1))
                    / np.where(self.terms.are_logs, 1.0, np.abs(w[grid.states]).max(axis=0) + 1e-300)
                ).max(initial=0)
                for w, _ in self._surveyed
            )
            if len(rows)
            else 0.0
        )

    def _refuse_raised_peaks(self) -> None:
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
        """What changes in the objective are measured against. A large constant in it does not count."""
        return max(
            min(abs(goal), self._spread),
            self._least * 1e-3 if self._spread else self._least,
            min(self._least, self._spread),
        )

    @cached_property
    def off(self) -> Vector:
        """Each control at 0, or at its present value if its range lacks 0 or 0 means fewer infections."""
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
                    off = other if counts[1] > counts[0] * (1 + 1e-6) else off
        return off

    def _solve(self, level: Level, guess: Vector, bounds: Vector, margins: Vector | None = None) -> Solution:
        margins = self._margins if margins is None else margins
        found = level.solve(guess, start := self.terms.encoded(self._start), bounds, margins, PENALTIES[0])
        if found.answer.has_converged and (found.excess > 10 * _MARGIN).any():
            again = level.solve(found.answer.unknowns, start, bounds, margins, PENALTIES[1])
            if again.answer.has_converged and again.excess.sum() < 0.999 * found.excess.sum():
                return again._replace(merit=again.goal / level.sizes[0] + PENALTIES[0] * again.excess.sum())
        return found

    def _from_each(self, grid: Collocation, guesses: list[Vector], bounds: Vector) -> list[Solution]:
        """The best comes first."""
        passed = [(w[grid.slacks] / self.limit_sizes).sum() for w in guesses]
        guesses = [w for w, excess in zip(guesses, passed, strict=True) if excess <= min(passed) + _FAR_OUT]
        size = self.size(np.median([abs(w[grid.objective]) for w in guesses]))
        level = Level(grid, guesses, np.append(size, self.limit_sizes), self._are_positive)
        return sorted(
            (self._solve(level, w, bounds) for w in guesses),
            key=lambda x: (not x.answer.has_converged, x.merit),
        )

    def _coarse_constants(self, bounds: Vector) -> Solution:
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
    def _constants_of_all(self) -> Solution:
        return self._coarse_constants(self.bounds)

    @cached_property
    def constants(self) -> Plan:
        plan = self._finished([self._constants_of_all], self.bounds)
        return plan._replace(outcome=self._or_surveyed(plan.outcome))

    def _or_surveyed(self, outcome: Outcome) -> Outcome:
        """The best of this and the runs of the constant guesses."""
        return min([outcome, *(x for _, x in self._surveyed)], key=self._rank)

    def best(self, bounds: Vector) -> Plan:
        is_whole, grid = (bounds == self.bounds).all(), self._grid
        constants = self._constants_of_all if is_whole else self._coarse_constants(bounds)
        stepped = self._guesses(grid, self._steps(bounds), may_lack=True)
        steps = [w for w, _ in stepped]
        ends = [self._surveyed[k][0] for k in (0, -1) if is_whole]
        guesses = [constants.on(grid), *ends[:1], *steps, *ends[1:]][: 3 if self.terms.is_large else None]
        plan = self._finished(self._from_each(grid, guesses, bounds), bounds)
        if is_whole:
            plan = self._on_own_scale(plan)
            plan = self._or_steady(plan, self.constants.outcome)
            return self._or_by_shooting(plan, [outcome for _, outcome in stepped])
        is_near = plan.solution.goal > constants.goal - 1e-2 * self.size(constants.goal)
        if is_near or not (plan.solution.answer.has_converged and self.holds(plan.outcome).all()):
            return self._or_steady(plan, self._finished([constants], bounds).outcome)
        return plan

    def _or_by_shooting(self, plan: Plan, guessed: list[Outcome]) -> Plan:
        """Where collocation has failed, or has lost to a mere guess, go on from the best run by shooting."""
        best = min([plan.outcome, *guessed], key=self._rank)
        if plan.has_converged and not self.beats(best, plan.rerun):
            return plan
        if not np.isfinite(best.objective):
            return plan
        size = self.size(best.objective)
        is_equality = np.array([not x.sign for x in self.problem.limits], dtype=bool)

        def scaled(outcome: Outcome) -> Vector:
            excess = (self.excess(outcome) + 10 * self._margins) / self.limit_sizes
            return np.hstack([self.problem.sign * outcome.objective / size, excess, -excess[is_equality]])

        found = Shooting(self.runs, best, scaled, self._rank).improve(self._grid.mesh.starts)
        return plan._replace(outcome=found)

    def beats(self, outcome: Outcome, other: Outcome) -> bool:
        """Return whether it meets the limits, and is better by more than a finer grid might gain."""
        if not self.holds(outcome).all():
            return False
        gain = self.problem.sign * (other.objective - outcome.objective)
        return not self.holds(other).all() or bool(gain > 10 * SETTLED * self.size(outcome.objective))

    def _or_steady(self, plan: Plan, steady: Outcome) -> Plan:
        """With these constant controls, in the plan's rows, unless they do worse."""
        if self._rank(steady) > self._rank(plan.outcome):
            return plan
        rows = plan.outcome.schedule
        schedule = rows._replace(values=steady.schedule.at(rows.times))
        return plan._replace(outcome=steady._replace(schedule=schedule))

    def _on_own_scale(self, plan: Plan) -> Plan:
        """Solves again while the objective is far below what its changes were measured against."""
        if not self._or_surveyed(plan.rerun).objective:
            return plan
        for _ in range(_MOST_RESCALINGS):
            size, level = abs(plan.rerun.objective), plan.solution.level
            if not 0 < size < max(self._least, SETTLED * level.sizes[0]):
                break
            self._least = min(self._least, 1e-3 * size)
            again = self._from_each(level.grid, [plan.solution.answer.unknowns], self.bounds)
            found = self._finished(again, self.bounds)
            if self._rank(found.rerun) > self._rank(plan.rerun):
                break
            plan = found._replace(ends=plan.ends, guesses=plan.guesses)
        return plan

    def _finished(self, solutions: list[Solution], bounds: Vector) -> Plan:
        found, change = solutions[0], 0.0 if self.terms.dynamics.is_discrete else np.inf
        while change > SETTLED and (self._has_room(mesh := found.finer_mesh()) or change == np.inf):
            grid, size = Collocation(self.terms, mesh), self.size(found.goal)
            guess = found.on(grid)
            finer = self._solve(
                Level(grid, [guess], np.append(size, self.limit_sizes), self._are_positive), guess, bounds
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
        return Plan(rerun, rerun, tightened, found.goal, change, ends, len(solutions))

    def _within_limits(self, found: Solution, bounds: Vector) -> tuple[Outcome, Solution]:
        """A true run may pass a cap between the points. Then the optimiser is given a tighter one."""
        margins, tried = self._margins, list[tuple[Outcome, Solution]]()
        is_equality = np.array([not x.sign for x in self.problem.limits], dtype=bool)
        while True:
            tried.append((outcome := self.runs(found.schedule(bounds, self.off)), found))
            excess = self.excess(outcome)
            is_passed = np.where(is_equality, np.abs(excess) > _ROUNDING * self.limit_sizes, excess > 0)
            is_stuck = (found.excess > 1e-3).any() or not found.answer.has_converged
            if not is_passed.any() or is_stuck or len(tried) > _MOST_TIGHTENINGS:
                return tried[-1] if not is_passed.any() else min(tried, key=lambda x: self._rank(x[0]))
            margins = margins + is_passed * np.where(is_equality, excess, 1.02 * excess + self._margins)
            found = self._solve(found.level, found.answer.unknowns, bounds, margins)

    def excess(self, outcome: Outcome) -> Vector:
        return (outcome.sides[:, 0] - outcome.sides[:, 1]) * [x.sign or 1 for x in self.problem.limits]

    def _passed_by(self, outcome: Outcome) -> Vector:
        excess = np.nan_to_num(self.excess(outcome) / self.limit_sizes, nan=np.inf)
        return np.where([bool(x.sign) for x in self.problem.limits], np.maximum(excess, 0), np.abs(excess))

    def holds(self, outcome: Outcome) -> Any:
        """For each limit, to within the error of a run."""
        return self._passed_by(outcome) <= _ROUNDING

    def has_effect(self, outcome: Outcome) -> bool:
        values = [outcome.objective, *(x.objective for _, x in self._surveyed)]
        return bool(np.ptp(values) > 1e-8 * np.abs(values).max())

    def _rank(self, outcome: Outcome) -> tuple[float, float]:
        passed = (self._passed_by(outcome) * ~self.holds(outcome)).sum()
        return passed, np.nan_to_num(self.problem.sign * outcome.objective, nan=np.inf)


def _stay_positive(grid: Collocation, guesses: list[Vector]) -> Any:
    """The states that nothing leaves once they are empty."""
    rates, dynamics = grid.blocks["rates"], grid.dynamics
    z, q = np.hstack([w[rates.reads] for w in guesses]), np.tile(rates.data, len(guesses))
    z, q = (x[:, :: max(x.shape[1] // 16, 1)] for x in (z, q))
    found: Any = np.array(
        [w[grid.states].min(axis=0) >= -1e-6 * np.abs(w[grid.states]).max(axis=0) for w in guesses]
    ).all(axis=0)
    for k, name in enumerate(dynamics.states):
        for controls in (dynamics.problem.low, dynamics.problem.high) if found[k] else ():
            emptied = z.copy()
            emptied[k], emptied[len(found) :] = 0, controls[:, None]
            found[k] &= (rates.term.function(emptied, q).full()[k] >= 0).all() and not any(
                name in x for x in dynamics.actions
            )
    return found
