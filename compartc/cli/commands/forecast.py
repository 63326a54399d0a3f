from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.commands.sample import check_files, finish_sampling, sample_and_show
from compartc.cli.console import say
from compartc.cli.groups import FitOptions, SolverOptions, ValueOptions
from compartc.cli.output import Output
from compartc.cli.reading import ReadingOptions
from compartc.cli.specs import load_model


def forecast(
    spec: o.Spec,
    data: o.DataFile,
    ahead: Annotated[str, typer.Option(metavar="N", help="The time to look ahead. With dates, in days.")],
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Also forecast from past dates, and score that.")
    ] = False,
    origins: Annotated[int | None, typer.Option(metavar="N", help="From how many. Default: 8.")] = None,
    *,
    fitting: FitOptions,
    samples: o.Samples = 4000,
    values: ValueOptions,
    solver: SolverOptions,
    reading: ReadingOptions,
    out: Output,
    curve: o.CurveFile = None,
) -> None:
    """Give quantiles of what will be observed, in the hubverse's format."""
    model = load_model(spec)
    check_files(model, out, curve, data, fitting, values)
    arguments = fitting.arguments() | values.arguments() | solver._asdict()
    arguments |= {"backtest": backtest, "origins": origins, "samples": samples, "reading": reading.chosen()}
    result = sample_and_show(lambda: model.forecast(data, ahead=ahead, **arguments), out, curve)
    if backtest and not out.shows_summary and not out.as_json:
        say("\n".join(result._backtest_lines()))
    finish_sampling(result)
