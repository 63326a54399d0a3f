"""An optimal control, as a person reads it on a terminal."""

import math

import numpy as np
from rich.padding import Padding
from rich.text import Text

from compartc.diagnostics import printable
from compartc.optimize.control.solution import ControlSolution
from compartc.report import control
from compartc.report.terminal.prose import Prose
from compartc.report.terminal.tables import format_number, new_table, show_heading, sparkline

_MOST_CONTROLS = 24
_SAMPLES = 800  # of the schedule, for its sparkline


def show_control(solved: ControlSolution) -> None:
    """Print the objective and constraints, the schedule, the strategies and Pontryagin's conditions."""
    problem = solved.problem
    held = "" if problem.every is None else f", each value kept for {problem.every:g}"
    objective_text = (
        f"{'Least' if problem.sign > 0 else 'Most'} {problem.objective_text} from t = {problem.start:g} to "
        f"{problem.end:g}{held}"
    )
    view = Prose(
        show_heading(problem.outline, objective_text, problem.scenario), control.no_abbreviations(solved)
    )
    table = new_table("", "value", "", text_columns=(0, 2))
    table.add_row(
        Text(printable(problem.objective_text), style="bold"), format_number(solved.outcome.objective), ""
    )
    for subject, constraint, row in zip(
        problem.subjects, problem.constraints, solved.constraints(), strict=True
    ):
        table.add_row(
            Text(printable(subject)),
            format_number(row["value"]),
            f"{constraint.relation} {format_number(row['limit'])}{': binds' if row['binds'] else ''}",
        )
    view.console.print(table, "")
    view.say(control.optimality_note(solved))
    for caveat in solved.all_warnings():
        view.line("Caution: ", f"{caveat.message} ({caveat.code})", "yellow")
    view.heading("The schedule")
    table = new_table("", "first", "last", "mean", "highest", "over time", text_columns=(0, 5))
    times, values = solved.schedule.times, solved.schedule.values
    sampled = solved.schedule.at(np.linspace(problem.start, problem.end, _SAMPLES, endpoint=False))
    means = np.average(values, axis=0, weights=np.diff(times, append=problem.end))
    for k, name in enumerate(solved.schedule.columns[:_MOST_CONTROLS]):
        cells = (f"{x:.4g}" for x in (values[0, k], values[-1, k], means[k], values[:, k].max()))
        table.add_row(Text(name, style="bold"), *cells, Text(sparkline(sampled[:, k]), style="cyan"))
    view.console.print(Padding(table, (0, 0, 0, 2), expand=False))
    view.line("", "-o FILE writes it in full, for --schedule.", "dim")
    if solved.strategies:
        view.heading("Strategies")
        rows = [[_cell(x) for x in row] for row in control.strategy_rows(solved)]
        kept = [k for k in range(len(rows[0])) if any(row[k] for row in rows)]
        has_notes = kept[-1] == len(rows[0]) - 1
        text_columns = (0, len(kept) - 1) if has_notes else (0,)
        table = new_table(*(control.STRATEGY_TITLES[k] for k in kept), text_columns=text_columns)
        for cells_of_row in rows:
            table.add_row(*(Text(cells_of_row[k]) for k in kept))
        view.console.print(Padding(table, (0, 0, 0, 2), expand=False))
        view.say(control.strategy_notes(solved))
    view.section("Pontryagin's conditions", control.conditions(solved))


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return ""
    if 1e5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.5g}" if abs(value) >= 0.1 else f"{value:.3g}"
