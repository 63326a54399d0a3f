from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.groups import ValueOptions
from compartc.cli.output import Output
from compartc.cli.parsing import gather_columns, gather_unknowns
from compartc.cli.reading import ReadingOptions
from compartc.cli.specs import check_outputs, load_model
from compartc.diagnostics import error


def estimate(
    spec: o.Spec,
    data: o.DataFile,
    names: o.Unknowns,
    columns: o.Columns = None,
    window: Annotated[
        int | None, typer.Option(metavar="N", help="Estimate at each row, from the N steps before it.")
    ] = None,
    weighted: Annotated[
        bool, typer.Option("--weighted", help="Weigh each compartment's equations by their scatter.")
    ] = False,
    since: o.Since = None,
    until: o.DataUntil = None,
    *,
    values: ValueOptions,
    reading: ReadingOptions,
    out: Output,
) -> None:
    """Estimate rates from observed compartments, by least squares on the change from each row to the next."""
    from compartc.api.arguments import find_data

    model = load_model(spec)
    check_outputs(out.files, model, *values.files, find_data(data))
    if out.plot and window is None:
        raise error("E505", "a single estimate has nothing to draw", "give `--window`")
    result = model.estimate(
        data,
        gather_unknowns(names),
        **values.arguments(),
        columns=gather_columns(columns),
        window=window,
        weighted=weighted,
        since=since,
        until=until,
        reading=reading.chosen(),
    )
    out.show(result)
