"""An optimal control, as users hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from compartc.api.arguments import as_list, warn
from compartc.api.given import Given
from compartc.api.tables import ShownAsPlot
from compartc.simulate.options import RunOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.optimize.control.solution import ControlSolution
    from compartc.uncertainty.ranges import Vary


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


class Control(ShownAsPlot):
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
