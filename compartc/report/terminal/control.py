"""An optimal control, as a person reads it on a terminal."""

import math

import numpy as np
from rich.padding import Padding
from rich.text import Text

from compartc.diagnostics import printable
from compartc.optimize.control.solved import Solved
from compartc.report import control
from compartc.report.terminal.prose import Prose
from compartc.report.terminal.tables import figure, new_table, show_heading, sparkline

_MOST_CONTROLS, _SAMPLES = 24, 800


def show_control(found: Solved) -> None:
    problem = found.problem
    held = "" if problem.every is None else f", each value kept for {problem.every:g}"
    aim = (
        f"{'Least' if problem.sign > 0 else 'Most'} {problem.aim} from t = {problem.start:g} to "
        f"{problem.end:g}{held}"
    )
    view = Prose(show_heading(problem.outline, aim, problem.scenario), control.plainly(found))
    table = new_table("", "value", "", text_columns=(0, 2))
    table.add_row(Text(printable(problem.aim), style="bold"), figure(found.outcome.objective), "")
    for subject, limit, row in zip(problem.subjects, problem.limits, found.constraints(), strict=True):
        table.add_row(
            Text(printable(subject)),
            figure(row["value"]),
            f"{limit.relation} {figure(row['limit'])}{': binds' * row['binds']}",
        )
    view.console.print(table, "")
    view.say(control.locality(found))
    for doubt in found.all_warnings():
        view.line("Caution: ", f"{doubt.message} ({doubt.code})", "yellow")
    view.heading("The schedule")
    table = new_table("", "first", "last", "mean", "highest", "over time", text_columns=(0, 5))
    times, values = found.schedule.times, found.schedule.values
    sampled = found.schedule.at(np.linspace(problem.start, problem.end, _SAMPLES, endpoint=False))
    means = np.average(values, axis=0, weights=np.diff(times, append=problem.end))
    for k, name in enumerate(found.schedule.columns[:_MOST_CONTROLS]):
        cells = (f"{x:.4g}" for x in (values[0, k], values[-1, k], means[k], values[:, k].max()))
        table.add_row(Text(name, style="bold"), *cells, Text(sparkline(sampled[:, k]), style="cyan"))
    view.console.print(Padding(table, (0, 0, 0, 2), expand=False))
    view.line("", "-o FILE writes it in full, for --schedule.", "dim")
    if found.strategies:
        view.heading("Strategies")
        rows = [
            [
                x
                if isinstance(x, str)
                else ""
                if math.isnan(x)
                else f"{x:,.0f}"
                if 1e5 <= abs(x) < 1e9
                else f"{x:.{5 if abs(x) >= 0.1 else 3}g}"
                for x in row
            ]
            for row in control.strategy_rows(found)
        ]
        kept = [k for k in range(len(rows[0])) if any(row[k] for row in rows)]
        table = new_table(
            *(control.STRATEGY_TITLES[k] for k in kept),
            text_columns=(0, len(kept) - (kept[-1] == len(rows[0]) - 1)),
        )
        for cells_of_row in rows:
            table.add_row(*(Text(cells_of_row[k]) for k in kept))
        view.console.print(Padding(table, (0, 0, 0, 2), expand=False))
        view.say(control.strategy_notes(found))
    view.section("Pontryagin's conditions", control.conditions(found))
