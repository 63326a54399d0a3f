"""Fits, optima and tests, as a person reads them on a terminal."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

from rich.console import Console
from rich.text import Text

from compartc.codegen.outline import Outline
from compartc.diagnostics import printable
from compartc.report.terminal.tables import (
    format_number,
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
    from compartc.inference.filtering.filter_fit import FilterFit
    from compartc.inference.fitting.fit import FitResult
    from compartc.optimize.optimum import Optimiser
    from compartc.siting.sites import Placement


def show_fit(fit: FitResult) -> None:
    """Print a fit's estimates with their 95% intervals, its log-likelihood and its AIC."""
    json_fields = fit.json_fields()
    series = series_named(json_fields["series"], json_fields.get("as_of"))
    console = show_heading(
        fit.outline,
        f"{json_fields['method'].capitalize()}: {fit.likelihood.size:,} values of {series}",
        fit.options.scenario,
    )
    table = new_table("", "estimate", "95% from", "to")
    weekdays = json_fields.get("weekdays", {})
    rows = [(x, value, *fit.intervals[x]) for x, value in fit.estimates.items() if x not in weekdays]
    rows += [(name, x["value"], *x["interval"]) for name, x in weekdays.items()]
    if fit.r0 is not None and fit.r0_interval and "R0" not in fit.estimates:
        rows.append(("R0", fit.r0, *fit.r0_interval))
    for name, *values in rows:
        table.add_row(Text(estimate_label(fit.outline, name), style="bold"), *map(format_number, values))
    console.print(table)
    console.print(f"\nLog-likelihood {fit.log_likelihood:.7g}, AIC {fit.aic:.7g}")
    note_arrays(console, fit.outline, fit.estimates)


def show_filter_fit(fit: FilterFit) -> None:
    """Print the fit of a stochastic model, with any Monte Carlo error of each number."""
    series = series_named(fit.filter_fields["series"], fit.filter_fields.get("as_of"))
    size = fit.filter_fields["observations"]
    heading = f"Maximum likelihood: {size:,} values of {series}; {fit.note}"
    console = show_heading(fit.outline, heading, fit.options.scenario)
    has_chance = fit.filter_fields["filter"]["kind"] == "particle"
    table = new_table("", "estimate", "95% from", "to", *(["Monte Carlo error"] if has_chance else []))
    rows = fit.with_remainders
    rows |= {name: rows.pop(name) for factors in fit.remainders for name in factors.names}
    if fit.r0_found is not None and "R0" not in rows:
        rows["R0"] = fit.r0_found
    for name, (*numbers, error) in rows.items():
        label = Text(estimate_label(fit.outline, name), style="bold")
        if has_chance:
            numbers.append(float(f"{error:.2g}"))
        table.add_row(label, *map(format_number, numbers))
    console.print(table)
    if not fit.is_partial:
        precision = f" ± {fit.se:.2g}" if has_chance else ""
        console.print(f"\nLog-likelihood {fit.log_likelihood:.7g}{precision}, AIC {fit.aic:.7g}")
    note_arrays(console, fit.outline, fit.estimates)


def show_optimum(result: Optimiser) -> None:
    """Print the best values that were found, and the objective and the constraints there."""
    json_fields = result.json_fields()
    count = len(result.trials.unit_points)
    most = "Most" if result.is_maximised else "Least"
    objective_text = f"{most} {result.objective} in {count:,} runs"
    if result.draws:
        objective_text = f"{most} mean of {result.objective} over {result.draws:,} draws, at {count:,} points"
    console = show_heading(result.outline, objective_text, result.scenario)
    table = new_table("", "value", "", text_columns=(0, 2))
    for item, share in zip(result.varied, result.trials.unit_points[result.best], strict=True):
        note = "" if 1e-9 < share < 1 - 1e-9 else "at the end of its range"
        table.add_row(Text(item.name, style="bold"), format_number(json_fields["values"][item.name]), note)
    spread = "95% from {} to {}".format(*map(format_number, json_fields["interval"])) if result.draws else ""
    if result.objective not in json_fields["values"]:
        table.add_row(
            Text(printable(result.objective), style="bold"), format_number(json_fields["objective"]), spread
        )
    for constraint, row in zip(result.constraints, json_fields["constraints"], strict=True):
        note = f"{constraint.relation} {format_number(row['limit'])}"
        if row["binds"]:
            note += ": binds"
        if result.draws:
            note += f"; met in {row['probability']:.1%} of draws"
        table.add_row(Text(printable(constraint.subject)), format_number(row["value"]), note)
    console.print(table)


def show_sites(placed: Placement) -> None:
    """Print the distances to a site before and after, and the first of the new sites."""
    console = new_console()
    count = len(placed.names) - placed.existing
    unit = f" {placed.ground.unit}".rstrip()
    console.print(
        f"{counted(placed.existing, 'existing site')} and {count:,} new make {len(placed.names):,}",
        style="bold",
    )
    for name, (before, after) in placed.distances().items():
        console.print(
            f"{name} to a site: {format_number(before)}{unit} before, {format_number(after)}{unit} after"
        )
    if count:
        shown = ["name", *placed.ground.titles, "distance"]
        if placed.journeys:
            shown.append("served")
        console.print()
        show_rows(
            console,
            {x: column[placed.existing :] for x, column in placed.columns().items() if x in shown},
            count,
            10,
        )


def growth_lines(result: Growth) -> list[str]:
    """Return the lines that report a growth rate, its doubling time and any ratios."""
    low, high = result.interval
    lines = [
        f"Growth rate of {result.column}: {result.growth_rate:.6g} (95% from {low:.4g} "
        f"to {high:.4g}; {result.observations:,} values)"
    ]
    lines.append(
        f"Doubling time: {result.doubling_time:.6g}" if result.doubling_time else "It does not grow."
    )
    return lines + [
        f"Mean change in {name}, divided by {result.column}: {ratio:.6g}"
        for name, ratio in result.ratios.items()
    ]


def ttest_lines(result: TTest) -> list[str]:
    """Return the lines that report a t-test."""
    title = "Welch's two-sample t-test" if result.kind == "two-sample" else "One-sample t-test"
    return [
        f"{title}: a mean of {result.means[0]:.6g} in {result.sizes[0]:,} values, "
        f"against {result.means[1]:.6g}",
        f"t = {result.statistic:.6g}, {result.degrees_of_freedom:.4g} "
        f"degrees of freedom, p = {result.p_value:.6g}",
        result.caution,
    ]


def estimate_label(outline: Outline, name: str) -> str:
    """Return the label of an estimate's row."""
    return f"{name} (one value for all strata)" if name in outline.arrays else name


def note_arrays(console: Console, outline: Outline, estimated: Collection[str]) -> None:
    """Print a line for each array that is estimated as a whole."""
    for name, axes in outline.arrays.items():
        if name in estimated:
            note = f"For a value of {name} in each stratum, give `--estimate {name}[{','.join(axes)}]`."
        elif all(x in estimated for x in outline.strata(name)):
            note = f"For one value of {name} in all strata, give `--estimate {name}`."
        else:
            continue
        console.print(Text(printable(note), style="dim"))
