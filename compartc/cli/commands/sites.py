import functools
from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.output import Output
from compartc.tables import writer


def sites(
    data: Annotated[
        Path, typer.Argument(metavar="FILE", help="A table of sites: x and y, or longitude and latitude.")
    ],
    add: Annotated[int | None, typer.Option(metavar="N", help="How many sites to add.")] = None,
    doses: Annotated[float | None, typer.Option(metavar="D", help="The doses wanted a day.")] = None,
    capacity: Annotated[
        float | None, typer.Option(metavar="C", help="The doses that one site gives a day.")
    ] = None,
    boundary: Annotated[
        Path | None, typer.Option(metavar="FILE", help="GeoJSON. Default: the hull of the sites.")
    ] = None,
    population: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Points or polygons with counts. Shorten their mean journey."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column", metavar="NAME=HEADER", help="For x, y, longitude, latitude, name or population."
        ),
    ] = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    where: o.Where = None,
    output: o.TableFile = None,
    plot: o.PlotFile = None,
    summary: o.Summary = False,
    as_json: o.AsJson = False,
) -> None:
    """Place new sites, in the widest gaps, or where they shorten a population's journeys most."""
    from compartc.api import data as api
    from compartc.api.arguments import find_data

    out = Output(output, plot, as_json, summary)
    writer.check_outputs([output, plot], [find_data(data), boundary, population])
    reading = o.Reading(None, decimal, encoding, sheet, where).chosen()
    placed = api.sites(
        data,
        add,
        doses=doses,
        capacity=capacity,
        boundary=boundary,
        population=population,
        columns=o.gather_columns(columns),
        reading=reading,
    )._placed
    out.write(placed.columns(), placed.heading())
    if plot:
        from compartc.report.plots.planning import plot_sites

        out.draw(functools.partial(plot_sites, placed))
    if out.shows_summary:
        from compartc.report.terminal.fits_and_optima import show_sites

        show_sites(placed)
    report(placed.warnings)
