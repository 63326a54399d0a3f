"""The best values of some parameters, under constraints. Every answer is a point that was run.

The search works in the unit cube: a point's `unit_points` say how far along its range each parameter is. A
trial is a point that was run, known by its index. A constraint's sides are its left and right values.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

from compartc.analysis.summaries.ensembles import SummariesJob, read_measure
from compartc.diagnostics import Diagnostic, as_dicts, error
from compartc.diagnostics.options import option
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.language.printer import show
from compartc.model.capabilities import Operation, require
from compartc.optimize.constraints import read_constraints, unreachable_constraint
from compartc.progress import Progress
from compartc.simulate.arguments import check_count, to_number
from compartc.simulate.fixed_values import FixedValues
from compartc.simulate.tasks import Outcomes, Task, TaskResult
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import members_in, some_members
from compartc.uncertainty.ranges import Vary, ranges_to_search
from compartc.uncertainty.sweep import Experiment, sample

_SURVEYED = 256
_ZOOMS = 11
_GENERATIONS = 150
_DIFFERENCE_STEP = 1e-6
_MOST_AT_ONCE = 4_000_000
_CERTAINTY = 0.95
_INTERVAL_LEVELS = (0.025, 0.975)


@dataclasses.dataclass
class EvaluatedPoints:
    """Every point that was run.

    The shapes are (trials, parameters) for `unit_points`, (trials,) for `objective`, and (trials,
    constraints, 2) for `sides`.
    """

    unit_points: Vector
    objective: Vector
    sides: Vector


class Optimiser:
    """A global search, which runs on construction, and its result.

    It starts with a survey of the ranges. One parameter is then refined by ever finer grids, and several by
    differential evolution and SLSQP. With draws, the objective is their mean, and each constraint must hold
    in the share `certainty` of them.
    """

    def __init__(
        self,
        experiment: Experiment,
        vary: Vary,
        is_maximised: bool,
        subject_to: Sequence[str],
        seed: Any,
        certainty: Any = None,
    ) -> None:
        options = experiment.options
        (self.objective,) = experiment.measures
        self._runner, self._base = experiment.stack.resolve(options.scenario)
        graph = self._runner.program.graph
        self.outline = self._runner.outline
        require(Operation.OPTIMIZE, self.outline.features)
        self.scenario = options.scenario
        self.varied = ranges_to_search(self._runner.settable, vary, "an optimum")
        self.draws = experiment.draws
        self.certainty = _checked_certainty(certainty, experiment.draws, subject_to)
        drawn = {*members_in(self.outline, self._base)}
        self._fixed_values = FixedValues(
            self._runner, self.scenario, {x: v for x, v in self._base.items() if x not in drawn}
        )
        self._cautions = experiment.warnings([self.scenario], self.varied)
        self.is_maximised = is_maximised
        self._seed = check_count("seed", seed, least=0)
        self.constraints = read_constraints(graph, subject_to)
        for constraint in self.constraints:
            if not constraint.sign:
                raise unreachable_constraint(constraint.text)
        formulas = {self.objective: read_measure(graph, self.objective)}
        self._sides = [
            side for constraint in self.constraints for side in (constraint.left, constraint.right)
        ]
        formulas |= {show(side): side for side in self._sides}
        at = None if experiment.at is None else to_number(experiment.at, option("at"), self.outline)
        self._job = SummariesJob(self._runner, formulas, options.for_many_runs(), at)
        self._job.refuse_idle_backend(options.backend)
        self._outcomes = Outcomes()
        self._known: dict[bytes, int] = {}  # the index of the trial at each point
        self.trials = EvaluatedPoints(
            np.empty((0, len(self.varied))), np.empty(0), np.empty((0, len(self.constraints), 2))
        )
        self._scales = np.ones(1 + len(self.constraints))
        self._batch_size = (
            max(_MOST_AT_ONCE // (self._job.width * (self.draws or 1)), 1) if self.draws else _MOST_AT_ONCE
        )
        self._search()

    def _solve(self, first: int, unit_points: Vector) -> TaskResult:
        """Run the model at each point with each draw, numbering the runs from `first`."""
        each = self.draws or 1
        base = some_members(self.outline, self._base, np.arange(len(unit_points) * each) % each)
        unit_points = np.repeat(unit_points, each, axis=0)
        points = {item.name: item.at(column) for item, column in zip(self.varied, unit_points.T, strict=True)}
        return self._job(Task(first, len(unit_points), self._runner.settable.for_each(points, base)))

    def _measure(self, first: int, unit_points: Vector) -> tuple[Vector, Vector]:
        """Return the objective, (points, draws), and the sides, (points, draws, constraints, 2)."""
        each = self.draws or 1
        batch = self._solve(first * each, unit_points)
        self._outcomes.add(batch._replace(caveats={}))  # only those of the answer matter
        sides = np.transpose([batch.columns[show(side)] for side in self._sides])
        objective = batch.columns[self.objective].reshape(-1, each)
        return objective, sides.reshape(len(unit_points), each, len(self.constraints), 2)

    def _over_draws(self, first: int, unit_points: Vector) -> tuple[Vector, Vector]:
        """Return each point's mean objective, and each constraint's sides in its deciding draw.

        That is the draw at the `certainty` quantile of the constraint's violation.
        """
        objective, sides = self._measure(first, unit_points)
        with np.errstate(all="ignore"):
            excess = (sides[..., 0] - sides[..., 1]) * [constraint.sign for constraint in self.constraints]
        deciding = np.argsort(excess, axis=1)[:, [math.ceil(self.certainty * excess.shape[1] - 1e-9) - 1]]
        return objective.mean(axis=1), np.take_along_axis(sides, deciding[..., None], axis=1)[:, 0]

    def _run(self, unit_points: Vector) -> Any:
        """Run those of these points that are new, and return the index of each among the trials."""
        unit_points, trials = np.clip(unit_points, 0, 1), self.trials
        fresh = {row.tobytes(): row for row in unit_points if row.tobytes() not in self._known}
        if fresh:
            first, rows = len(trials.unit_points), np.array(list(fresh.values()))
            parts = []
            with contextlib.closing(Progress(len(rows), "points of this round")) as progress:
                for k in range(0, len(rows), self._batch_size):
                    parts.append(self._over_draws(first + k, rows[k : k + self._batch_size]))
                    progress.update(k)
            objective, sides = map(np.concatenate, zip(*parts, strict=True))
            self._known |= {key: first + k for k, key in enumerate(fresh)}
            self.trials = EvaluatedPoints(
                np.concatenate([trials.unit_points, rows]),
                np.concatenate([trials.objective, objective]),
                np.concatenate([trials.sides, sides]),
            )
        return np.array([self._known[row.tobytes()] for row in unit_points], dtype=int)

    def _scaled(self, positions: Any = slice(None)) -> Vector:
        """Return a row for each trial: the cost to minimise, then each constraint's violation.

        Each column is divided by its spread in the survey. NaN means that there is no value.
        """
        sides, signs = self.trials.sides[positions], [constraint.sign for constraint in self.constraints]
        with np.errstate(all="ignore"):
            cost = self.trials.objective[positions] * (-1 if self.is_maximised else 1)
            return np.column_stack([cost, (sides[..., 0] - sides[..., 1]) * signs]) / self._scales

    @property
    def are_feasible(self) -> Any:
        """Return, for each trial, whether it meets every constraint and has a finite objective."""
        scaled = self._scaled()
        holds = np.where(
            [constraint.is_strict for constraint in self.constraints], scaled[:, 1:] < 0, scaled[:, 1:] <= 0
        )
        return holds.all(axis=1) & np.isfinite(scaled[:, 0])

    @property
    def best(self) -> int:
        """Return the index of the best feasible trial, or else of the nearest to being feasible."""
        scaled, feasible = np.nan_to_num(self._scaled(), nan=np.inf, posinf=np.inf), self.are_feasible
        excess = np.maximum(scaled[:, 1:], 0).sum(axis=1) + np.where(np.isfinite(scaled[:, 0]), 0, np.inf)
        return int(np.where(feasible, scaled[:, 0], np.inf).argmin() if feasible.any() else excess.argmin())

    def _search(self) -> None:
        """Survey the ranges, set the scales from that, and refine the best point."""
        count = len(self.varied)
        survey = (
            np.linspace(0, 1, _SURVEYED + 1)[:, None]
            if count == 1
            else sample("sobol", _SURVEYED * 2 ** min(count, 4), count, self._seed)
        )
        self.surveyed = len(self._run(survey))
        with ignoring_warnings():  # SciPy's remarks on flat or undefined functions
            scaled = self._scaled()
            spread = np.nanstd(np.where(np.isfinite(scaled), scaled, np.nan), axis=0)
            self._scales = np.where(spread > 0, spread, 1.0)
            if not np.isfinite(scaled[:, 0]).any():
                return
            if count == 1:
                for zoom in range(_ZOOMS):
                    self._run(
                        self.trials.unit_points[self.best]
                        + np.linspace(-1, 1, 17)[:, None] / _SURVEYED / 8**zoom
                    )
            else:
                self._evolve()
                self._polish()

    def _finite_scaled(self, unit_points: Vector) -> Vector:
        """Return the rows of `_scaled` at these points, with 1e30 in place of what is not finite."""
        return np.nan_to_num(
            self._scaled(self._run(np.atleast_2d(unit_points))), nan=1e30, posinf=1e30, neginf=1e30
        )

    def _evolve(self) -> None:
        """Run differential evolution from the best trials. Jumps in the objective do it no harm."""
        scaled = self._finite_scaled(self.trials.unit_points)
        order = np.lexsort([scaled[:, 0], np.maximum(scaled[:, 1:], 0).sum(axis=1)])
        constraints = optimize.NonlinearConstraint(
            lambda x: self._finite_scaled(x.T)[:, 1:].T.reshape(-1, *x.shape[1:]), -np.inf, 0
        )
        optimize.differential_evolution(
            lambda x: self._finite_scaled(x.T)[:, 0] if x.size else np.empty(0),
            [(0, 1)] * len(self.varied),
            strategy="rand1bin",
            maxiter=_GENERATIONS,
            tol=0,
            atol=1e-6,
            recombination=0.9,
            init=self.trials.unit_points[order[: 16 * max(len(self.varied), 3)]],
            constraints=[constraints] if self.constraints else (),
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=self._seed,
        )

    def _polish(self) -> None:
        """Run SLSQP from the best trial. Where all is smooth, that adds the last digits."""
        start, unit = self.trials.unit_points[self.best], _DIFFERENCE_STEP * np.eye(len(self.varied))

        def jacobian(x: Vector) -> Vector:
            up, down = np.minimum(x + unit, 1), np.maximum(x - unit, 0)
            above, below = np.split(self._finite_scaled(np.vstack([up, down])), 2)
            return (above - below).T / (up - down).diagonal()

        constraints = {
            "type": "ineq",
            "fun": lambda x: -self._finite_scaled(x)[0, 1:],
            "jac": lambda x: -jacobian(x)[1:],
        }
        end = optimize.minimize(
            lambda x: self._finite_scaled(x)[0, 0],
            start,
            method="SLSQP",
            jac=lambda x: jacobian(x)[0].copy(),
            bounds=[(0, 1)] * len(start),
            constraints=[constraints] if self.constraints else (),
            options={"ftol": 1e-13, "maxiter": 60},
        ).x
        # It may end just outside a constraint, so also try points on the way back to the start.
        self._run(np.nan_to_num(end + (start - end) * np.append(0, np.geomspace(1e-7, 1, 15))[:, None]))

    @property
    def is_feasible(self) -> bool:
        return bool(self.are_feasible.any())

    def values(self, trial: int) -> dict[str, float]:
        """Return the value of each varied parameter in a trial."""
        return {
            item.name: float(item.at(x))
            for item, x in zip(self.varied, self.trials.unit_points[trial], strict=True)
        }

    def _point(self, trial: int) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.values(trial).items())

    def constraint_records(self) -> list[dict[str, Any]]:
        """Return a record for each constraint at the best trial.

        A constraint binds if a step of a ten-thousandth of a range would break it.
        """
        best, count = self.best, len(self.varied)
        excess = self._scaled(
            self._run(self.trials.unit_points[best] + 1e-4 * np.vstack([np.eye(count), -np.eye(count)]))
        )[:, 1:]
        rows = zip(
            self.constraints,
            self.trials.sides[best].tolist(),
            np.ravel((excess > 0).any(axis=0)).tolist(),
            strict=True,
        )
        found = [
            {"constraint": x.text, "value": value, "limit": right, "binds": binds}
            for x, (value, right), binds in rows
        ]
        if not self.draws:
            return found
        for k, constraint in enumerate(self.constraints):
            left, right = self._at_best[1][:, k].T
            holds = (np.less if constraint.is_strict else np.less_equal)(constraint.sign * (left - right), 0)
            found[k] |= {
                "interval": np.quantile(left, _INTERVAL_LEVELS).tolist(),
                "probability": float(holds.mean()),
            }
        return found

    @functools.cached_property
    def _at_best(self) -> tuple[Vector, Vector]:
        """Return the objective, (draws,), and the sides, (draws, constraints, 2), at the best trial."""
        objective, sides = self._measure(self.best, self.trials.unit_points[[self.best]])
        return objective[0], sides[0]

    def refusal(self) -> list[Diagnostic]:
        """Return the error that says why there is no feasible answer, followed by any warnings."""
        best = self.best
        if not np.isfinite(self.trials.objective).any():
            return [
                Diagnostic("E601", f"`{self.objective}` has no value anywhere in these ranges"),
                *self.warnings(),
            ]
        rows = zip(self.constraints, self.trials.sides[best], self._scaled([best])[0, 1:], strict=True)
        broken = ", ".join(
            f"`{x.subject}` is {a:.6g} against {b:.6g}" for x, (a, b), excess in rows if not excess < 0
        )
        message = (
            f"nothing feasible was found in {len(self.trials.unit_points):,} runs; the "
            f"nearest is {self._point(best)}, where {broken}"
        )
        return [Diagnostic("E602", message, "loosen a constraint, or widen the ranges"), *self.warnings()]

    def warnings(self) -> list[Diagnostic]:
        """Return the warnings about the question, the failed runs, and the best point."""
        found = list(self._cautions)
        found += self._outcomes.warnings(
            lambda k: f"the one with {self._point(k // (self.draws or 1))}", "runs"
        )
        found += [x.diagnostic for x in self._solve(0, self.trials.unit_points[[self.best]]).caveats.values()]
        values = self.trials.objective[self.are_feasible]
        if len(values) > 1 and np.ptp(values) <= 1e-9 * np.abs(values).max():
            message = (
                f"`{self.objective}` is the same at every feasible point, "
                "so this one is no better than another"
            )
            found.append(Diagnostic("W602", message, "vary something that it depends on"))
        return found

    def columns(self) -> dict[str, Any]:
        """Return the best values as the columns of a parameter file."""
        return self._fixed_values.columns(self.values(self.best))

    def json_fields(self) -> dict[str, Any]:
        """Return the result as a dictionary for JSON."""
        constraints, best, is_feasible = self.constraint_records(), self.best, self.is_feasible
        file = self._fixed_values.json_fields(self.values(best))
        return {
            "model": self.outline.name,
            "scenario": self.scenario,
            "feasible": is_feasible,
            "values": self.values(best) if is_feasible else None,
            "objective": float(self.trials.objective[best]) if is_feasible else None,
            **(
                {"draws": self.draws, "interval": np.quantile(self._at_best[0], _INTERVAL_LEVELS).tolist()}
                if self.draws
                else {}
            ),
            "constraints": constraints,
            "parameters": file["parameters"] if is_feasible else None,
            "provenance": file["provenance"],
            "warnings": as_dicts(self.outline.warnings, self.warnings()),
        }


def _checked_certainty(given: Any, draws: int, subject_to: Sequence[str]) -> float:
    """Return the share of the draws in which each constraint must hold."""
    if given is None:
        return _CERTAINTY
    if not (draws and subject_to):
        raise error(
            "E505",
            f"{option('certainty')} is for constraints over draws",
            f"add {option('draws')} and {option('subject_to')}, or leave it out",
        )
    if not isinstance(given, int | float) or not 0 < given <= 1:
        raise error(
            "E505",
            f"{option('certainty')} is {given!r:.60}",
            "give the share of draws that must meet a constraint, such as 0.9",
        )
    return float(given)
