"""Fits, optima and tests, as a person reads them on a terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rich.text import Text

from compartc.diagnostics import printable
from compartc.report.terminal.arrays import estimate_label, note_arrays
from compartc.report.terminal.tables import (
    figure,
    new_console,
    new_table,
    series_named,
    show_heading,
    show_rows,
)
from compartc.spelling import counted

if TYPE_CHECKING:
    from compartc.inference.direct.growth import Growth
    from compartc.inference.direct.ttest import TTest
    from compartc.inference.fitting.fit import Fitted
    from compartc.optimize.optimum import Optimiser
    from compartc.siting.sites import Placed


def show_fit(fit: Fitted) -> None:
    heading = fit.heading()
    series = series_named(heading["series"])
    console = show_heading(
        fit.outline,
        f"{heading['method'].capitalize()}: {fit.likelihood.size:,} values of {series}",
        fit.options.scenario,
    )
    table = new_table("", "estimate", "95% from", "to")
    rows = [(x, value, *fit.intervals[x]) for x, value in fit.estimates.items()]
    if fit.r0 is not None and fit.r0_interval and "R0" not in fit.estimates:
        rows.append(("R0", fit.r0, *fit.r0_interval))
    for name, *values in rows:
        table.add_row(Text(estimate_label(fit.outline, name), style="bold"), *map(figure, values))
    console.print(table)
    console.print(f"\nLog-likelihood {fit.log_likelihood:.7g}, AIC {fit.aic:.7g}")
    note_arrays(console, fit.outline, fit.estimates)


def show_optimum(found: Optimiser) -> None:
    heading = found.heading()
    count, most = len(found.trials.shares), "Most" if found.is_maximised else "Least"
    aim = f"{most} {found.objective} in {count:,} runs"
    if found.draws:
        aim = f"{most} mean of {found.objective} over {found.draws:,} draws, at {count:,} points"
    console = show_heading(found.outline, aim, found.scenario)
    table = new_table("", "value", "", text_columns=(0, 2))
    for item, share in zip(found.varied, found.trials.shares[found.best], strict=True):
        note = "" if 1e-9 < share < 1 - 1e-9 else "at the end of its range"
        table.add_row(Text(item.name, style="bold"), figure(heading["values"][item.name]), note)
    spread = "95% from {} to {}".format(*map(figure, heading["interval"])) if found.draws else ""
    if found.objective not in heading["values"]:
        table.add_row(Text(printable(found.objective), style="bold"), figure(heading["objective"]), spread)
    for limit, row in zip(found.limits, heading["constraints"], strict=True):
        note = f"{limit.relation} {figure(row['limit'])}{': binds' * row['binds']}"
        note += f"; met in {row['probability']:.1%} of draws" if found.draws else ""
        table.add_row(Text(printable(limit.subject)), figure(row["value"]), note)
    console.print(table)


def show_sites(placed: Placed) -> None:
    console = new_console()
    count = len(placed.names) - placed.existing
    unit = f" {placed.ground.unit}".rstrip()
    console.print(
        f"{counted(placed.existing, 'existing site')} and {count:,} new make {len(placed.names):,}",
        style="bold",
    )
    for name, (before, after) in placed.distances().items():
        console.print(f"{name} to a site: {figure(before)}{unit} before, {figure(after)}{unit} after")
    if count:
        shown = ("name", *placed.ground.titles, "distance", *["served"] * bool(placed.journeys))
        console.print()
        show_rows(
            console,
            {x: column[placed.existing :] for x, column in placed.columns().items() if x in shown},
            count,
            10,
        )


def growth_lines(found: Growth) -> list[str]:
    low, high = found.interval
    lines = [
        f"Growth rate of {found.column}: {found.growth_rate:.6g} (95% from {low:.4g} "
        f"to {high:.4g}; {found.observations:,} values)"
    ]
    lines.append(f"Doubling time: {found.doubling_time:.6g}" if found.doubling_time else "It does not grow.")
    return lines + [
        f"Mean change in {name}, divided by {found.column}: {ratio:.6g}"
        for name, ratio in found.ratios.items()
    ]


def ttest_lines(found: TTest) -> list[str]:
    title = "Welch's two-sample t-test" if found.kind == "two-sample" else "One-sample t-test"
    return [
        f"{title}: a mean of {found.means[0]:.6g} in {found.sizes[0]:,} values, against {found.means[1]:.6g}",
        f"t = {found.statistic:.6g}, {found.degrees_of_freedom:.4g} "
        f"degrees of freedom, p = {found.p_value:.6g}",
        found.caution,
    ]
