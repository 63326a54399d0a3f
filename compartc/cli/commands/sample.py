from __future__ import annotations

from typing import TYPE_CHECKING

from compartc.cli import options as o
from compartc.cli.inferring import check_files, deliver
from compartc.cli.output import Output

if TYPE_CHECKING:
    from compartc.api.posteriors import Posterior


def sample(
    spec: o.Spec,
    data: o.DataFile,
    *,
    fitting: o.Fitting,
    samples: o.Samples = 4000,
    values: o.Values,
    solver: o.Solver,
    reading: o.Reading,
    output: o.TableFile = None,
    curve: o.CurveFile = None,
    plot: o.PlotFile = None,
    summary: o.Summary = False,
    as_json: o.AsJson = False,
) -> None:
    """Draw from the posterior, for use as --draws. Without --estimate, of all that have a prior."""
    out, model = Output(output, plot, as_json, summary), o.load_model(spec)
    check_files(model, out, curve, data, fitting, values)
    arguments = fitting.arguments() | values.arguments() | solver._asdict()

    def show(result: Posterior) -> None:
        from compartc.report.terminal.inference import show_posterior

        if out.shows_summary:
            show_posterior(result._found)

    deliver(
        lambda: model.sample(data, samples=samples, reading=reading.chosen(), **arguments), out, curve, show
    )
