from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import load_model
from compartc.cli.commands.sample import check_files, finish_sampling, sample_and_show
from compartc.cli.console import say
from compartc.cli.groups import FilterFlags, FitFlags, ReadingFlags, SolverFlags, ValueFlags
from compartc.cli.output import Output


def forecast(
    spec: flags.Spec,
    data: flags.DataFile,
    ahead: Annotated[str, typer.Option(metavar="N", help="The time to look ahead. With dates, in days.")],
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Also forecast from past dates, and score that.")
    ] = False,
    origins: Annotated[int | None, typer.Option(metavar="N", help="From how many. Default: 8.")] = None,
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
    """Give quantiles of what will be observed, in the hubverse's format."""
    model = load_model(spec, data)
    check_files(model, out, curve, data, fitting, values)
    arguments = fitting.arguments() | filtering._asdict() | values.arguments() | solver._asdict()
    arguments |= {
        "backtest": backtest,
        "origins": origins,
        "samples": samples,
        "reading": reading.argument(revisions),
    }
    result = sample_and_show(lambda: model.forecast(data, ahead=ahead, **arguments), out, curve)
    if backtest and not out.shows_summary and not out.as_json:
        say("\n".join(result._backtest_lines()))
    finish_sampling(result)
