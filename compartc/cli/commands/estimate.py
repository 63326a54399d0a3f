from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.groups import ValueOptions
from compartc.cli.output import Output
from compartc.cli.parsing import gather_columns, gather_unknowns
from compartc.cli.reading import ReadingOptions
from compartc.cli.specs import check_outputs, load_model
from compartc.diagnostics import error

_MOST_ROWS_SHOWN = 40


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
    found = model.estimate(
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
    out.write(found._columns, found._heading)
    out.draw(found._draw)
    if out.shows_summary:
        from compartc.report.terminal.tables import series_named, show_table

        series = series_named(found._found.headers)
        titles = [x for x in found.columns if x not in model.compartments]
        if window is None:
            note = f"From {series}"
            titles = [x for x in titles if x in found.estimates or x in model.outputs]
        else:
            note = f"From {series}, in windows of {window} steps"
        show_table(model._outline, note, {x: found[x] for x in titles}, len(found), _MOST_ROWS_SHOWN)
    report(found.warnings)
