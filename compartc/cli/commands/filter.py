from compartc.cli import flags
from compartc.cli.arguments import check_outputs, load_model, parse_columns
from compartc.cli.console import say
from compartc.cli.groups import FilterFlags, ReadingFlags, SolverFlags, ValueFlags
from compartc.cli.output import Output, result_so_far
from compartc.diagnostics import Interrupted
from compartc.tables import writer


def filter_data(
    spec: flags.Spec,
    data: flags.DataFiles,
    *,
    filtering: FilterFlags,
    columns: flags.Columns = None,
    period: flags.Period = None,
    since: flags.Since = None,
    until: flags.DataUntil = None,
    seed: flags.FixedSeed = 0,
    schedule: flags.Schedule = None,
    values: ValueFlags,
    solver: SolverFlags,
    reading: ReadingFlags,
    revisions: flags.Revisions = None,
    out: Output,
    residuals: flags.Residuals = None,
) -> None:
    """Give the stochastic model's likelihood at the given values, and its hidden states with bands."""
    from compartc.api.arguments import find_tables

    model = load_model(spec, data)
    if residuals:
        writer.check_format(residuals)
    check_outputs([*out.files, residuals], model, *values.files, schedule, find_tables(data))
    arguments = filtering._asdict() | values.arguments() | solver._asdict()
    arguments |= {"columns": parse_columns(columns), "period": period, "since": since, "until": until}
    arguments |= {"seed": seed, "schedule": schedule, "reading": reading.argument(revisions)}
    result = result_so_far(lambda: model.filter(data, **arguments))
    is_partial = result._json_fields["partial"]
    if residuals:
        path = writer.partial_name(residuals) if is_partial else residuals
        result.residuals.save(path)
        say(f"Wrote {path}")
    out.show(result, is_partial)
    if not out.shows_summary and not out.as_json:
        say(result._filtered.summary_line)
    if is_partial:
        raise Interrupted
