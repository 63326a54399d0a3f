from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import parse_columns
from compartc.cli.groups import ReadingFlags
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
            "--column",
            metavar="NAME=HEADER",
            help="For x, y, longitude, latitude, name or population. May be repeated.",
        ),
    ] = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    where: flags.Where = None,
    *,
    out: Output,
) -> None:
    """Place new sites, in the widest gaps, or where they shorten a population's journeys most."""
    from compartc.api import data as api
    from compartc.api.arguments import find_data

    writer.check_outputs(out.files, [find_data(data), boundary, population])
    reading = ReadingFlags(decimal=decimal, encoding=encoding, sheet=sheet, where=where).argument()
    result = api.sites(
        data,
        add,
        doses=doses,
        capacity=capacity,
        boundary=boundary,
        population=population,
        columns=parse_columns(columns),
        reading=reading,
    )
    out.show(result)
