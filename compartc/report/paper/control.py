"""The section on an optimal control."""

import functools
import math

from compartc.diagnostics import Diagnostic
from compartc.language import expressions as ex
from compartc.optimize.control.solution import ControlSolution
from compartc.report import control
from compartc.report.paper.page import Page
from compartc.report.plots.control import plot_control


def describe_control(page: Page, solved: ControlSolution) -> list[Diagnostic]:
    """Add the section on an optimal control, and return its warnings."""
    problem = solved.problem
    abbreviations = control.no_abbreviations(solved)
    warnings = solved.all_warnings()
    page.heading("Optimal control")
    ranges = {
        x.group: page.math(x.low, page.markup.sign("≤"), ex.Name(x.group), page.markup.sign("≤"), x.high)
        for x in problem.controls
    }
    page.say(
        "The controls are functions of time, with ",
        page.series(list(ranges.values())),
        "" if problem.every is None else f", and each value is kept for {problem.every:g}",
        f". From t = {problem.start:g} to {problem.end:g}, the "
        f"{'least' if problem.sign > 0 else 'greatest'} value found is",
    )
    page.equations([(page.typeset(problem.objective), None, solved.outcome.objective)])
    rows = (
        [
            page.math(x.left),
            page.math(row["value"]),
            page.text(f"{x.relation} ", page.math(row["limit"])),
            "binds" if row["binds"] else "",
        ]
        for x, row in zip(problem.constraints, solved.constraints(), strict=True)
    )
    page.table("The constraints under that schedule.", ["", "Value", "Limit", ""], rows, "prll")
    page.tell(
        [*control.optimality_note(solved), *((f"Caution: {x.message}.",) for x in warnings)], abbreviations
    )
    page.figure(
        "control",
        functools.partial(plot_control, solved),
        "The controls, and the model with and without them.",
    )
    page.heading("Pontryagin's conditions", 2)
    page.tell(control.conditions(solved), abbreviations)
    if solved.strategies:
        page.heading("Cost-effectiveness", 2)
        cells = ([_cell(page, x) for x in row] for row in control.strategy_rows(solved))
        page.table(
            "The strategies, by rising cost.",
            [x if x.isupper() else x.capitalize() for x in control.STRATEGY_TITLES],
            cells,
            "lrrrrrrp",
        )
        page.tell(control.strategy_notes(solved), abbreviations)
    return warnings


def _cell(page: Page, value: str | float) -> str:
    if isinstance(value, str):
        return value
    return "" if math.isnan(value) else page.math(page.typeset.number(value, 5))
