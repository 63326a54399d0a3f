from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import load_model, parse_pairs
from compartc.cli.commands.sample import check_files, finish_sampling, sample_and_show
from compartc.cli.console import say
from compartc.cli.groups import FilterFlags, FitFlags, ReadingFlags, SolverFlags, ValueFlags
from compartc.cli.output import Output
from compartc.diagnostics import printable


def forecast(
    spec: flags.Spec,
    data: flags.DataFiles,
    ahead: Annotated[str, typer.Option(metavar="N", help="The time to look ahead. With dates, in days.")],
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Also forecast from past dates, and score that.")
    ] = False,
    origins: Annotated[int | None, typer.Option(metavar="N", help="From how many. Default: 8.")] = None,
    hub: Annotated[
        Path | None, typer.Option(metavar="TASKS.json", help="Give a table that this forecast hub accepts.")
    ] = None,
    hub_task: Annotated[
        list[str] | None,
        typer.Option(metavar="ID=VALUE", help="Choose its target, location or date. May be repeated."),
    ] = None,
    hub_series: Annotated[
        str | None, typer.Option(metavar="NAME", help="The observation that it gets, of several.")
    ] = None,
    hub_samples: Annotated[
        bool, typer.Option("--hub-samples", help="Add sample paths to its table.")
    ] = False,
    paths: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write sample paths, joint over all series and times.")
    ] = None,
    *,
    fitting: FitFlags,
    samples: flags.Samples = 4000,
    filtering: FilterFlags,
    values: ValueFlags,
    solver: SolverFlags,
    reading: ReadingFlags,
    revisions: flags.Revisions = None,
    out: Output,
    curve: flags.CurveFile = None,
) -> None:
    """Give quantiles of what will be observed, or a file for a forecast hub."""
    model = load_model(spec, data)
    check_files(model, out, curve, data, fitting, values, paths, hub)
    arguments = fitting.arguments() | filtering._asdict() | values.arguments() | solver._asdict()
    arguments |= {
        "backtest": backtest,
        "origins": origins,
        "samples": samples,
        "reading": reading.argument(revisions),
    }
    task = parse_pairs(hub_task, "--hub-task", "ID=VALUE")
    arguments |= {"hub": hub, "hub_task": task, "hub_series": hub_series, "hub_samples": hub_samples}
    result = sample_and_show(lambda: model.forecast(data, ahead=ahead, **arguments), out, curve)
    if paths:
        say(f"Wrote {result._save_paths(paths)}")
    if backtest and not out.shows_summary and not out.as_json:
        say("\n".join(map(printable, result._backtest_lines())))
    if hub:
        say("\n".join(map(printable, result._hub_lines())))
    finish_sampling(result)
