from __future__ import annotations

from typing import TYPE_CHECKING

from compartc.cli import options as o
from compartc.cli.groups import FitOptions, SolverOptions, ValueOptions
from compartc.cli.inferring import check_files, deliver
from compartc.cli.output import Output
from compartc.cli.reading import ReadingOptions
from compartc.cli.specs import load_model

if TYPE_CHECKING:
    from compartc.api.posteriors import Posterior


def sample(
    spec: o.Spec,
    data: o.DataFile,
    *,
    fitting: FitOptions,
    samples: o.Samples = 4000,
    values: ValueOptions,
    solver: SolverOptions,
    reading: ReadingOptions,
    out: Output,
    curve: o.CurveFile = None,
) -> None:
    """Draw from the posterior, for use as --draws. Without --estimate, of all that have a prior."""
    model = load_model(spec)
    check_files(model, out, curve, data, fitting, values)
    arguments = fitting.arguments() | values.arguments() | solver._asdict()

    def show(result: Posterior) -> None:
        from compartc.report.terminal.inference import show_posterior

        if out.shows_summary:
            show_posterior(result._found)

    deliver(
        lambda: model.sample(data, samples=samples, reading=reading.chosen(), **arguments), out, curve, show
    )
