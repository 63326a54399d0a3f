from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import check_outputs, load_model, parse_columns, parse_estimate
from compartc.cli.groups import ReadingFlags, ValueFlags
from compartc.cli.output import Output
from compartc.diagnostics import error


def estimate(
    spec: flags.Spec,
    data: flags.DataFile,
    names: flags.Unknowns,
    columns: flags.Columns = None,
    window: Annotated[
        int | None, typer.Option(metavar="N", help="Estimate at each row, from the N steps before it.")
    ] = None,
    weighted: Annotated[
        bool, typer.Option("--weighted", help="Weigh each compartment's equations by their scatter.")
    ] = False,
    since: flags.Since = None,
    until: flags.DataUntil = None,
    *,
    values: ValueFlags,
    reading: ReadingFlags,
    out: Output,
) -> None:
    """Estimate rates from observed compartments, by least squares on the change from each row to the next."""
    from compartc.api.arguments import find_data

    model = load_model(spec, data)
    check_outputs(out.files, model, *values.files, find_data(data))
    if out.plot and window is None:
        raise error("E505", "a single estimate has nothing to draw", "give `--window`")
    result = model.estimate(
        data,
        parse_estimate(names),
        **values.arguments(),
        columns=parse_columns(columns),
        window=window,
        weighted=weighted,
        since=since,
        until=until,
        reading=reading.argument(),
    )
    out.show(result)
