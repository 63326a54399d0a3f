from compartc.cli import flags
from compartc.cli.arguments import check_outputs, load_model
from compartc.cli.console import print_diagnostics, say
from compartc.cli.groups import FilterFlags, FitFlags, ReadingFlags, SolverFlags, ValueFlags
from compartc.cli.output import Output, note_approximation, result_so_far
from compartc.diagnostics import Interrupted
from compartc.tables import writer


def fit(
    spec: flags.Spec,
    data: flags.DataFiles,
    *,
    fitting: FitFlags,
    filtering: FilterFlags,
    values: ValueFlags,
    solver: SolverFlags,
    reading: ReadingFlags,
    revisions: flags.Revisions = None,
    out: Output,
    residuals: flags.Residuals = None,
) -> None:
    """Fit parameters and initial values to data, for use as --defaults. --set gives a first guess."""
    from compartc.api.arguments import find_tables

    model = load_model(spec, data)
    if residuals:
        writer.check_format(residuals)
    check_outputs([*out.files, residuals], model, *values.files, fitting.schedule, find_tables(data))
    arguments = fitting.arguments() | filtering._asdict() | values.arguments() | solver._asdict()
    result = result_so_far(lambda: model.fit(data, **arguments, reading=reading.argument(revisions)))
    is_partial = bool(result._json_fields.get("partial"))
    out.write(result)
    if residuals and not is_partial:  # a partial fit has no predictions
        result.residuals.save(residuals)
        say(f"Wrote {residuals}")
    if not is_partial:
        out.draw(result._draw)
    out.summarise(result)
    note_approximation(result._json_fields, out)
    print_diagnostics(result.warnings)
    if is_partial:
        raise Interrupted
