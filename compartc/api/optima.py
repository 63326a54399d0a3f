"""The results of optimisation: the best constants, and the best schedules."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from compartc.api.arguments import as_list
from compartc.api.call_values import CallValues
from compartc.api.results import PlotResult, as_assignments
from compartc.api.warning_handling import warn
from compartc.diagnostics import CompartcError, Diagnostic, required
from compartc.simulate.options import RunOptions
from compartc.simulate.provenance import Parameters

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.optimize.control.solution import ControlSolution
    from compartc.optimize.optimum import Optimiser
    from compartc.uncertainty.ranges import Vary


class InfeasibleError(CompartcError):
    """A search found nothing that meets the constraints. Commands still show its JSON and its plot."""

    def __init__(self, search: Optimiser | ControlSolution, draw: Callable[[Any, Figure], Axes]) -> None:
        super().__init__(*search.refusal())
        self._search = search
        self._draw_search = draw

    def __reduce__(self) -> tuple[Any, ...]:
        return CompartcError, self.diagnostics

    @property
    def _json_fields(self) -> dict[str, Any]:
        return self._search.json_fields()

    def _draw(self, figure: Figure) -> Axes:
        return self._draw_search(self._search, figure)


class Optimum:
    """The best values that `Model.optimize` found.

    Attributes:
        values: The best value of each varied name.
        parameters: Those and the values that were set, for use as `defaults` or `params`.
        objective: The value of the objective there.
        interval: With `draws`, the objective's interval; and else None.
        constraints: A dict for each constraint, with its value there.
        warnings: What qualifies the result.
    """

    def __init__(self, optimiser: Optimiser) -> None:
        if not optimiser.is_feasible:
            raise InfeasibleError(optimiser, _draw_optimum)
        self._optimiser = optimiser
        json_fields = optimiser.json_fields()
        self._json_fields = json_fields
        self.values: dict[str, float] = json_fields["values"]
        self.parameters: dict[str, float] = Parameters(json_fields, "the optimum's `parameters`")
        self.objective: float = json_fields["objective"]
        self.interval: list[float] | None = json_fields.get("interval")
        self.constraints: list[dict[str, Any]] = json_fields["constraints"]
        self.warnings = tuple(optimiser.warnings())

    def __repr__(self) -> str:
        return f"<Optimum of {self._optimiser.outline.name}: {as_assignments(self.values)}>"

    def to_pandas(self) -> pandas.DataFrame:
        """Return the optimum as a DataFrame. This needs the extra `data`."""
        return required("pandas", "data").DataFrame(self._columns)

    def plot(self) -> Axes:
        """Draw the objective against each varied name and each constraint. Return the first axes."""
        from compartc.report.plots import style

        return self._draw(style.new_figure())

    @property
    def _columns(self) -> dict[str, Any]:
        return self._optimiser.columns()

    def _draw(self, figure: Figure) -> Axes:
        return _draw_optimum(self._optimiser, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.fits_and_optima import show_optimum

        show_optimum(self._optimiser)

    def _repr_html_(self) -> str:
        from compartc.report import notebook

        title = f"{self._optimiser.objective} = {self.objective:.6g}"
        return notebook.display(title, self._columns, self.warnings, self._draw)


class ControlArguments(NamedTuple):
    """The arguments that state a control problem, as `Model.control` takes them."""

    vary: Vary = None
    minimize: str | None = None
    maximize: str | None = None
    subject_to: str | Sequence[str] = ()
    cost: str | None = None
    every: Any = None

    def solve(self, given: CallValues, options: RunOptions) -> ControlSolution:
        """Check the problem, and return its solution."""
        from compartc.optimize.constraints import objective_of
        from compartc.optimize.control.problem import ControlProblem

        experiment = given.experiment([objective_of(self.minimize, self.maximize)], options, None)
        problem = ControlProblem(
            experiment, self.vary, self.minimize is None, as_list(self.subject_to), self.every, self.cost
        )
        # Imported late, so that a fault in the problem is told before a missing extra.
        from compartc.optimize.control.solution import ControlSolution

        return ControlSolution(problem)


class Control(PlotResult):
    """An optimal control, which `Model.control` makes: a table of `t` and each control.

    It works as a `schedule`. `strategies` and `pontryagin` are worked out when first read.

    Attributes:
        objective: The value of the objective, from a simulation of the schedule.
        constraints: For each, `constraint`, `value`, `limit`, and whether it `binds` and `holds`.
    """

    def __init__(self, solution: ControlSolution, inputs: tuple[Path, ...]) -> None:
        if not solution.is_feasible:
            raise InfeasibleError(solution, _draw_control)
        self._solution = solution
        self._columns = solution.columns()
        self._inputs = inputs
        self.objective = solution.outcome.objective
        self.constraints = solution.constraints()
        self.warnings = tuple(solution.warnings())

    @cached_property
    def _json_fields(self) -> Mapping[str, Any]:  # type: ignore[override]
        return self._solution.json_fields()

    @property
    def strategies(self) -> list[dict[str, Any]]:
        """Return a dict for each strategy that the control is compared with, as in the command's JSON."""
        warn(x for x in self._all_warnings if x not in self.warnings)
        return [x._asdict() for x in self._solution.strategies.rows] if self._solution.strategies else []

    @property
    def pontryagin(self) -> dict[str, Any]:
        """Return Pontryagin's conditions for the problem, as in the command's JSON."""
        return self._solution.pontryagin()

    @property
    def _all_warnings(self) -> list[Diagnostic]:
        """Return also the warnings that need the strategies and Pontryagin's conditions."""
        return self._solution.all_warnings()

    def _draw(self, figure: Figure) -> Axes:
        return _draw_control(self._solution, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.control import show_control

        show_control(self._solution)


def _draw_optimum(optimiser: Optimiser, figure: Figure) -> Axes:
    from compartc.report.plots.optima_and_sites import plot_trade_off

    return plot_trade_off(optimiser, figure)


def _draw_control(solution: ControlSolution, figure: Figure) -> Axes:
    from compartc.report.plots.control import plot_control

    return plot_control(solution, figure)
