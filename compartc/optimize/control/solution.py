"""A control problem and its answer. The conditions and the strategies are worked out when first read."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, as_dicts
from compartc.diagnostics.checks import Checks
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.optimize.control.adjoint_check import ConditionsCheck, check
from compartc.optimize.control.dynamics import Dynamics
from compartc.optimize.control.pontryagin import OptimalityConditions
from compartc.optimize.control.problem import ControlProblem
from compartc.optimize.control.problem_functions import ProblemFunctions
from compartc.optimize.control.runs import ScheduleRun, ScheduleRunner
from compartc.optimize.control.search import SETTLED, ControlSearch
from compartc.optimize.control.strategies import Strategies
from compartc.optimize.control.translate import CasadiTranslator
from compartc.simulate.times import dates_of
from compartc.spelling import listed
from compartc.tables.parameters import provenance_columns

_MOST_RESIDUAL = 1e-3
_CURVE_ROWS = 400
_ON_CONVERGENCE = "narrow the ranges, shorten the run, and make any `min`, `max` or `abs` smooth"


class ControlSolution:
    """Solves a control problem on construction, and holds the best schedule and the checks on it."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.dynamics = problem, Dynamics(problem)
        self.search = ControlSearch(
            ProblemFunctions(CasadiTranslator(self.dynamics)), ScheduleRunner(self.dynamics)
        )
        self.result = self.search.best(self.search.bounds)
        self.outcome, self.schedule = self.result.outcome, self.result.outcome.schedule
        self.is_feasible = bool(self.search.holds(self.outcome).all() and np.isfinite(self.outcome.objective))
        self.intervals = len(self.result.solution.program.collocation.lengths)
        self._checks = Checks()
        # Whether the optimiser's adjoints and multipliers are those of the schedule.
        self.has_adjoints = self.is_feasible and self._confirm_search()
        self._failed_in_search = self._checks.warnings
        if not (self.is_feasible or self.result.has_converged):
            message = "the optimiser did not converge, so a better schedule may exist"
            self._failed_in_search = [Diagnostic("W609", message, _ON_CONVERGENCE)]

    @cached_property
    def conditions(self) -> OptimalityConditions:
        return OptimalityConditions(self.dynamics)

    @cached_property
    def checked(self) -> ConditionsCheck:
        """Return the check of the optimiser's solution against Pontryagin's conditions."""
        return check(self.conditions, self.result.solution, self.search.bounds)

    @property
    def residual(self) -> float:
        """Return the first-order gain that another schedule could bring, relative to the objective."""
        return self.checked.gap / self.search.size(self.outcome.objective)

    @cached_property
    def _curve_times(self) -> Any:
        problem = self.problem
        is_discrete = self.dynamics.is_discrete
        return (
            self.result.solution.program.collocation.mesh.times
            if is_discrete
            else np.linspace(problem.start, problem.end, _CURVE_ROWS + 1)
        )

    @cached_property
    def with_control(self) -> ScheduleRun:
        """Return the run under the best schedule, with enough rows to plot."""
        return self.search.runs(self.schedule, self._curve_times)

    @cached_property
    def without_control(self) -> ScheduleRun | None:
        """Return the run with every control off, or None if that run fails."""
        with contextlib.suppress(CompartcError):
            return self.search.runs(self.search.runs.constant(self.search.off), self._curve_times)
        return None

    @cached_property
    def strategies(self) -> Strategies | None:
        """Return the comparison of strategies, or None if the run without control fails."""
        return self.without_control and Strategies(self.search, self.outcome, self.without_control)

    def formula(self, k: int) -> ex.Expr | None:
        """Return the formula of control k in the states and adjoints, clipped to its range.

        Return None unless the Hamiltonian is a convex parabola in that control all along the solution.
        """
        control = self.problem.controls[k]
        stationary = self.conditions.rules[control.name].stationary
        if not (stationary and self.checked.is_convex[k]):
            return None
        return ex.Call((ex.exact(control.high), ex.Call((ex.exact(control.low), stationary), "max")), "min")

    def constraints(self) -> list[dict[str, Any]]:
        """Return a record for each constraint: its two sides, and whether it binds and holds."""
        search = self.search
        is_near = np.abs(search.excess(self.outcome)) < 1e-4 * search.constraint_scales
        rows = zip(
            self.problem.constraints,
            self.outcome.sides.tolist(),
            is_near.tolist(),
            search.holds(self.outcome).tolist(),
            strict=True,
        )
        return [
            {"constraint": x.text, "value": value, "limit": right, "binds": binds, "holds": holds}
            for x, (value, right), binds, holds in rows
        ]

    def refusal(self) -> list[Diagnostic]:
        """Return the error that says why there is no feasible schedule, followed by any warnings."""
        if not np.isfinite(self.outcome.objective):
            return [
                Diagnostic(
                    "E601",
                    f"`{self.problem.objective_text}` has no value under the best schedule",
                    "look for a division by zero",
                )
            ]
        broken = "; ".join(
            f"`{subject}` is {x['value']:.6g} against {x['limit']:.6g}, which misses by "
            f"{abs(x['value'] - x['limit']):.3g}"
            for subject, x in zip(self.problem.subjects, self.constraints(), strict=True)
            if not x["holds"]
        )
        message = f"no schedule was found that meets the constraints. In the nearest, {broken}"
        return [
            Diagnostic("E602", message, "loosen a constraint, or widen the ranges"),
            *self.problem.cautions,
            *self._failed_in_search,
        ]

    def _contradicts_optimiser(self, outcome: ScheduleRun) -> bool:
        """Return whether this true run is far from what the optimiser expected."""
        expected, solution = self.problem.sign * self.result.settled, self.result.solution
        collocation, gap = solution.program.collocation, outcome.objective - expected
        states = collocation.functions.decoded(solution.ipopt.unknowns[collocation.states])
        has_strayed = (
            np.abs(self.search.runs.states(outcome.run)[-1] - states[-1])
            > 0.1 * np.abs(states).max(axis=0) + 1e-9
        ).any()
        return abs(gap) > 10 * SETTLED * self.search.size(self.outcome.objective) or bool(
            has_strayed and gap * self.problem.sign > 1e-2 * abs(expected)
        )

    def _confirm(self, agree: bool, claim: str, evidence: str, hint: str) -> bool:
        """Return `agree`. If it is false, record a warning that withholds the claim of an optimum."""
        return self._checks.confirm(agree, "the claim of an optimum", claim, evidence, hint, "W609")

    def _confirm_search(self) -> bool:
        """Return whether the optimiser converged, on the schedule that is shown, to what a run confirms."""
        result, objective = self.result, self.outcome.objective
        contradicting = next(filter(self._contradicts_optimiser, (self.outcome, result.rerun)), self.outcome)
        return (
            self._confirm(
                result.has_converged,
                f"the best schedule that was tried gives {objective:.6g}",
                "the optimiser did not converge, so a better schedule may exist",
                _ON_CONVERGENCE,
            )
            and self._confirm(
                not self.search.beats(self.outcome, result.rerun),
                f"the optimiser ended at {result.rerun.objective:.6g}",
                f"the schedule that is shown gives {objective:.6g}, and a better schedule may exist",
                _ON_CONVERGENCE,
            )
            and self._confirm(
                not self._contradicts_optimiser(contradicting),
                f"the optimiser expected {self.problem.sign * result.settled:.6g}",
                f"the true run gives {contradicting.objective:.6g}, so a better schedule may exist",
                "shorten the run, or look for an event that moves more than its source contains",
            )
        )

    @cached_property
    def is_optimum(self) -> bool:
        """Return whether every check of a local optimum passed. No view may claim one otherwise."""
        if not self.has_adjoints:
            return False
        self._confirm(
            self.residual < _MOST_RESIDUAL,
            "the optimiser converged",
            f"the schedule meets Pontryagin's conditions only to {self.residual:.2g}, so a better one "
            "may exist",
            "`min`, `max` and `abs` at their corner are the usual cause",
        )
        rivals = self.strategies.rivals if self.strategies else {}
        for name, rival in rivals.items():
            self._confirm(
                not self.search.beats(rival, self.outcome),
                f"the schedule gives {self.outcome.objective:.6g}",
                f"the strategy `{name}` is within the same ranges and gives {rival.objective:.6g}",
                "run `control` with that strategy's controls alone",
            )
        return not self._checks.warnings

    def warnings(self) -> list[Diagnostic]:
        """Return the warnings that are known from the search alone."""
        found = [
            *self.problem.cautions,
            *(x for x in self.outcome.run.warnings if x.code != "W402"),
            *self._failed_in_search,
        ]
        if self.has_adjoints and self.result.change > SETTLED:
            message = (
                f"the objective still moved by {self.result.change:.2%} at the last grid, of "
                f"{self.intervals:,} intervals, so a finer one may gain about as much"
            )
            found.append(
                Diagnostic("W609", message, f"{option('every')} gives a problem with fewer values to find")
            )
        if self.is_feasible and not self.search.has_effect(self.outcome):
            message = (
                f"`{self.problem.objective_text}` is the same for every schedule that was tried, "
                "so this one is no better than another"
            )
            found.append(Diagnostic("W602", message, "vary something that it depends on"))
        return found

    def all_warnings(self) -> list[Diagnostic]:
        """Return also the warnings that need Pontryagin's conditions and the other strategies."""
        found = self.warnings()
        if self.has_adjoints and not self.is_optimum:
            found += self._checks.warnings
        if self.is_feasible and self.strategies and (unsure := self.strategies.unsure):
            message = f"the optimiser did not converge for {listed(unsure)}, so the comparison may be unfair"
            found.append(Diagnostic("W609", message, "run `control` with those controls alone"))
        return found

    def columns(self) -> dict[str, Any]:
        """Return the schedule as the columns of a schedule file."""
        times, dates = self.schedule.times, dates_of(self.problem.outline, self.schedule.times)
        found: dict[str, Any] = {"t": times}
        if dates is not None and dates.dtype == "datetime64[D]":
            found["date"] = dates
        made = provenance_columns(self.problem.scenario, self.problem.outline.scheduled)
        found |= zip(self.schedule.columns, self.schedule.values.T, strict=True)
        return found | {title: np.full(len(times), cell) for title, cell in made.items()}

    def pontryagin(self) -> dict[str, Any]:
        """Return the necessary conditions for JSON. Their numbers are NaN unless `has_adjoints`."""
        conditions, checked = self.conditions, self.checked
        names, controls = conditions.adjoint_names, {}
        multipliers = dict(
            zip(conditions.constraint_multiplier_names, checked.multipliers.tolist(), strict=True)
        )
        adjoints = dict(zip(names.values(), checked.adjoints[0].tolist(), strict=True))
        if not self.has_adjoints:
            multipliers, adjoints = dict.fromkeys(multipliers, np.nan), dict.fromkeys(adjoints, np.nan)
        for k, (name, rule) in enumerate(conditions.rules.items()):
            formula, is_linear = self.formula(k), rule.is_linear
            controls[name] = {
                "slope": show(rule.slope),
                "formula": formula and show(formula),
                "switching_function": show(rule.slope) if is_linear else None,
            }
        return {
            "hamiltonian": show(conditions.hamiltonian),
            "adjoints": {names[x]: show(formula) for x, formula in conditions.adjoints.items()},
            "end_conditions": {names[x]: show(formula) for x, formula in conditions.ends.items()},
            "controls": controls,
            "definitions": {name: show(formula) for name, formula in self.dynamics.definitions.items()},
            "multipliers": multipliers,
            "initial_adjoints": adjoints,
            "residual": self.residual if self.has_adjoints else np.nan,
        }

    def json_fields(self) -> dict[str, Any]:
        """Return the result, without the schedule, as a dictionary for JSON."""
        problem = self.problem
        strategies = self.strategies if self.is_feasible else None
        return {
            "model": problem.outline.name,
            "scenario": problem.scenario,
            "feasible": self.is_feasible,
            "objective": self.outcome.objective if self.is_feasible else None,
            "constraints": self.constraints(),
            "optimum": "local" if self.is_optimum else None,
            "local_optima": self.result.ends,
            "intervals": self.intervals,
            "last_change": self.result.change,
            "pontryagin": self.pontryagin() if self.is_feasible else None,
            "cost": strategies and strategies.cost,
            "strategies": [x._asdict() for x in strategies.rows] if strategies else [],
            "warnings": as_dicts(problem.outline.warnings, self.all_warnings()),
        }
