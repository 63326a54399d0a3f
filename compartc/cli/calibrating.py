"""Commands that learn from data: fit, estimate, growth and ttest."""

import dataclasses
import functools
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from compartc.cli import options as o
from compartc.cli.console import report, say
from compartc.cli.output import Output
from compartc.diagnostics import error, printable
from compartc.spelling import split_outside_brackets
from compartc.tables import writer

Unknowns = Annotated[
    list[str],
    typer.Option(
        "--estimate", metavar="NAME,...", help="Each may have a range, as in beta=0:2. May be repeated."
    ),
]
Since = Annotated[str | None, typer.Option("--from", metavar="T", help="Begin at this time or date.")]
Column = Annotated[str, typer.Option("--column", metavar="HEADER", help="The column to use.")]


def _unknowns(texts: list[str]) -> dict[str, str | None]:
    return o.gather_varied(
        [name for text in texts for name in split_outside_brackets(text)], None, "--estimate"
    )


def fit(
    spec: o.Spec,
    data: o.DataFile,
    estimate: Unknowns,
    columns: o.Columns = None,
    least_squares: Annotated[
        bool, typer.Option("--least-squares", help="Even where the spec has `observe`.")
    ] = False,
    period: Annotated[
        str | None,
        typer.Option(metavar="H", help="The time that a count of incidence covers, or `previous`."),
    ] = None,
    since: Since = None,
    until: o.Until = None,
    starts: Annotated[int, typer.Option(metavar="N", help="How many points to search from.")] = 8,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the starts and the band.")] = 0,
    sets: o.Sets = None,
    params: o.ParamsFile = None,
    defaults: o.DefaultsFile = None,
    scenario: o.Scenario = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    backend: o.Backend = o.Backends.auto,
    dates: o.Dates = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    output: o.TableFile = None,
    residuals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each observation.")
    ] = None,
    plot: o.PlotFile = None,
    as_json: o.AsJson = False,
) -> None:
    """Fit parameters and initial values to data, for use as --defaults. --set gives a first guess."""
    from compartc.api.data import find_data

    out, model = Output(output, plot, as_json), o.load_model(spec)
    if residuals:
        writer.check_format(residuals)
    o.check_outputs([output, residuals, plot], model, params, defaults, find_data(data))
    result = model.fit(
        data,
        _unknowns(estimate),
        o.gather_params(sets, params),
        defaults=defaults,
        columns=o.gather_columns(columns),
        least_squares=least_squares,
        period=period,
        since=since,
        until=until,
        starts=starts,
        seed=seed,
        scenario=scenario,
        rtol=rtol,
        atol=atol,
        backend=backend.value,
        reading=o.gather_reading(dates, decimal, encoding, sheet),
    )
    fitted = result._fitted
    out.write(result._columns(), result._heading())
    if residuals:
        result.residuals.save(residuals)
        say(f"Wrote {residuals}")
    if plot:
        from compartc.report.plots.calibration import plot_fit

        out.draw(functools.partial(plot_fit, fitted))
    if out.shows_summary:
        from compartc.report.terminal.fits_and_optima import show_fit

        show_fit(fitted)
    report(result.warnings)


def estimate(
    spec: o.Spec,
    data: o.DataFile,
    names: Unknowns,
    columns: o.Columns = None,
    window: Annotated[
        int | None, typer.Option(metavar="N", help="Estimate at each row, from the N steps before it.")
    ] = None,
    weighted: Annotated[
        bool, typer.Option("--weighted", help="Weigh each compartment's equations by their scatter.")
    ] = False,
    since: Since = None,
    until: o.Until = None,
    sets: o.Sets = None,
    params: o.ParamsFile = None,
    defaults: o.DefaultsFile = None,
    scenario: o.Scenario = None,
    dates: o.Dates = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    output: o.TableFile = None,
    plot: o.PlotFile = None,
    as_json: o.AsJson = False,
) -> None:
    """Estimate rates from observed compartments, by least squares on the change from each row to the next."""
    from compartc.api.data import find_data

    out, model = Output(output, plot, as_json), o.load_model(spec)
    o.check_outputs([output, plot], model, params, defaults, find_data(data))
    if plot and window is None:
        raise error("E505", "a single estimate has nothing to draw", "give `--window`")
    found = model.estimate(
        data,
        _unknowns(names),
        o.gather_params(sets, params),
        defaults=defaults,
        columns=o.gather_columns(columns),
        window=window,
        weighted=weighted,
        since=since,
        until=until,
        scenario=scenario,
        reading=o.gather_reading(dates, decimal, encoding, sheet),
    )
    out.write(found._columns, found._heading)
    if plot:
        from compartc.report.plots.calibration import plot_estimates

        out.draw(functools.partial(plot_estimates, found._found))
    if out.shows_summary:
        from compartc.report.terminal.tables import show_table

        series = ", ".join(
            x if x == header else f"{header} as {x}" for x, header in found._found.headers.items()
        )
        shown = {x: found[x] for x in found.columns if x not in model._outline.compartments}
        shown = (
            shown
            if window is not None
            else {x: found[x] for x in shown if x in (*found.estimates, *model.outputs)}
        )
        show_table(
            model._outline,
            f"From {series}" + f", in windows of {window} steps" * bool(window),
            shown,
            len(found),
            40,
        )
    report(found.warnings)


def growth(
    data: o.DataFile,
    column: Column,
    ratios: Annotated[
        list[str] | None,
        typer.Option(
            "--ratio",
            metavar="HEADER",
            help="Also this column's mean change, divided by the first. May be repeated.",
        ),
    ] = None,
    since: Since = None,
    until: o.Until = None,
    dates: o.Dates = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Estimate the growth rate and the doubling time of a column, without a model."""
    from compartc.api import data as api
    from compartc.report.terminal.fits_and_optima import growth_lines

    found = api.growth(
        data,
        column,
        ratios or (),
        since=since,
        until=until,
        reading=o.gather_reading(dates, decimal, encoding, sheet),
    )
    _print(
        dataclasses.asdict(found) | {"warnings": [x.to_dict() for x in found.warnings]},
        growth_lines(found),
        as_json,
    )
    report(found.warnings)


def ttest(
    data: o.DataFile,
    column: Column,
    against: Annotated[
        str,
        typer.Option(
            metavar="X",
            help="A number or another column; with --spec, a summary such as R0 or a curve such as I.",
        ),
    ],
    spec: Annotated[
        str | None, typer.Option("--spec", metavar="SPEC", help="The model to test against.")
    ] = None,
    sets: o.Sets = None,
    params: o.ParamsFile = None,
    defaults: o.DefaultsFile = None,
    scenario: o.Scenario = None,
    dates: o.Dates = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Test the mean of a column, as some papers do. It shows little."""
    from compartc.api import data as api
    from compartc.report.terminal.fits_and_optima import ttest_lines

    found, cautions = api.tested(
        data,
        column,
        against,
        None if spec is None else o.load_model(spec),
        o.gather_params(sets, params),
        defaults,
        scenario,
        o.gather_reading(dates, decimal, encoding, sheet),
    )
    _print(writer.with_warnings(dataclasses.asdict(found), cautions), ttest_lines(found), as_json)
    report(cautions)


def _print(document: dict[str, Any], lines: list[str], as_json: bool) -> None:
    sys.stdout.write(
        writer.to_json(document) if as_json else "".join(f"{printable(line)}\n" for line in lines)
    )
