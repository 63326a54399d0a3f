"""The section on an optimal control."""

import functools
import math

from compartc.diagnostics import Diagnostic
from compartc.language import expressions as ex
from compartc.optimize.control.solved import Solved
from compartc.report import control
from compartc.report.paper.page import Page
from compartc.report.plots.control import plot_control


def describe_control(page: Page, found: Solved) -> list[Diagnostic]:
    """Returns its warnings."""
    problem, plainly, warnings = found.problem, control.plainly(found), found.all_warnings()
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
    page.equations([(page.typeset(problem.objective), None, found.outcome.objective)])
    rows = (
        [
            page.math(x.left),
            page.math(row["value"]),
            page.text(f"{x.relation} ", page.math(row["limit"])),
            "binds" * row["binds"],
        ]
        for x, row in zip(problem.limits, found.constraints(), strict=True)
    )
    page.table("The constraints under that schedule.", ["", "Value", "Limit", ""], rows, "prll")
    page.tell([*control.locality(found), *((f"Caution: {x.message}.",) for x in warnings)], plainly)
    page.figure(
        "control",
        functools.partial(plot_control, found),
        "The controls, and the model with and without them.",
    )
    page.heading("Pontryagin's conditions", 2)
    page.tell(control.conditions(found), plainly)
    if found.strategies:
        page.heading("Cost-effectiveness", 2)
        cells = (
            [
                x if isinstance(x, str) else "" if math.isnan(x) else page.math(page.typeset.number(x, 5))
                for x in row
            ]
            for row in control.strategy_rows(found)
        )
        page.table(
            "The strategies, by rising cost.",
            [x if x.isupper() else x.capitalize() for x in control.STRATEGY_TITLES],
            cells,
            "lrrrrrrp",
        )
        page.tell(control.strategy_notes(found), plainly)
    return warnings
