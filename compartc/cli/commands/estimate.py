from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.groups import Values
from compartc.cli.output import Output
from compartc.cli.parsing import gather_columns, gather_unknowns
from compartc.cli.reading import Reading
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
    values: Values,
    reading: Reading,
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
