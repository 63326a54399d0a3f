"""The results of optimisation: the best constants, and the best schedules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from compartc.api.arguments import as_list, warn
from compartc.api.given import Given
from compartc.api.results import PlotResult, as_assignments
from compartc.diagnostics import required
from compartc.simulate.options import RunOptions
from compartc.simulate.provenance import Parameters

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.optimize.control.solution import ControlSolution
    from compartc.optimize.optimum import Optimiser
    from compartc.uncertainty.ranges import Vary


class Optimum:
    """The best values that `Model.optimize` optimiser.

    Attributes:
        values: The best value of each varied name.
        parameters: Those and the values that were set, for use as `defaults` or `params`.
        objective: The value of the objective there.
        interval: With `draws`, the objective's interval; and else None.
        constraints: A dict for each constraint, with its value there.
        warnings: What qualifies the result.
    """

    def __init__(self, optimiser: Optimiser) -> None:
        self._optimiser = optimiser
        heading = optimiser.heading()
        self.values: dict[str, float] = heading["values"]
        self.parameters: dict[str, float] = Parameters(heading, "the optimum's `parameters`")
        self.objective: float = heading["objective"]
        self.interval: list[float] | None = heading.get("interval")
        self.constraints: list[dict[str, Any]] = heading["constraints"]
        self.warnings = tuple(optimiser.warnings())

    def __repr__(self) -> str:
        return f"<Optimum of {self._optimiser.outline.name}: {as_assignments(self.values)}>"

    def to_pandas(self) -> pandas.DataFrame:
        """Return the optimum as a DataFrame. This needs the extra `data`."""
        return required("pandas", "data").DataFrame(self._optimiser.columns())

    def _repr_html_(self) -> str:
        from compartc.report import notebook
        from compartc.report.plots import optima_and_sites

        optimiser = self._optimiser
        title = f"{self._optimiser.objective} = {self.objective:.6g}"
        return notebook.display(
            title, optimiser.columns(), self.warnings, lambda x: optima_and_sites.plot_trade_off(optimiser, x)
        )

    def plot(self) -> Axes:
        """Draw the objective against each varied name and each constraint. Return the first axes."""
        from compartc.report.plots import optima_and_sites, style

        return optima_and_sites.plot_trade_off(self._optimiser, style.new_figure())


class ControlArguments(NamedTuple):
    """The arguments that state a control problem, as `Model.control` takes them."""

    vary: Vary = None
    minimize: str | None = None
    maximize: str | None = None
    subject_to: str | Sequence[str] = ()
    cost: str | None = None

    @property
    def objective(self) -> str:
        from compartc.optimize.constraints import objective_of

        return objective_of(self.minimize, self.maximize)

    def solved(self, given: Given, options: RunOptions, every: Any) -> ControlSolution:
        """Check the problem, and return its solution."""
        from compartc.optimize.control.problem import ControlProblem

        question = given.question([self.objective], options, None)
        problem = ControlProblem(
            question, self.vary, self.minimize is None, as_list(self.subject_to), every, self.cost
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

    def __init__(self, found: ControlSolution, inputs: tuple[Path, ...]) -> None:
        self._found, self._columns, self._inputs = found, found.columns(), inputs
        self.objective = found.outcome.objective
        self.constraints = found.constraints()
        self.warnings = tuple(found.warnings())

    @cached_property
    def _heading(self) -> Mapping[str, Any]:  # type: ignore[override]
        return self._found.heading()

    @property
    def strategies(self) -> list[dict[str, Any]]:
        """Return a dict for each strategy that the control is compared with, as in the command's JSON."""
        warn(x for x in self._found.all_warnings() if x not in self.warnings)
        return [x._asdict() for x in self._found.strategies.rows] if self._found.strategies else []

    @property
    def pontryagin(self) -> dict[str, Any]:
        """Return Pontryagin's conditions for the problem, as in the command's JSON."""
        return self._found.pontryagin()

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.control import plot_control

        return plot_control(self._found, figure)
