"""Writes a command's table and plot to where its options say."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from compartc.cli import flags
from compartc.cli.console import print_diagnostics, say, with_usage_warnings
from compartc.diagnostics import CompartcError, Interrupted, error, printable
from compartc.report import PICTURE_FORMATS
from compartc.tables import writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartc.api.ensembles import EnsembleStream
    from compartc.api.optima import InfeasibleError
    from compartc.api.results import Result
    from compartc.api.sweeps import PendingSweep

T = TypeVar("T")


class Output(contextlib.ExitStack):
    """Where a command's table goes: to a file, and to standard output as JSON or CSV.

    On a terminal, the command shows a summary instead. A table that arrives in pieces is written with `add`
    and `finish` inside a `with` block, so that a failure leaves no half-written file.
    """

    _is_data = False

    def __init__(
        self,
        output: flags.TableFile = None,
        plot: flags.PlotFile = None,
        summary: flags.Summary = False,
        as_json: flags.AsJson = False,
    ) -> None:
        super().__init__()
        if summary and as_json:
            raise error(
                "E505", "`--summary` and `--json` both ask for standard output", "give one, or `-o FILE.json`"
            )
        for path, formats in ((output, writer.FORMATS), (plot, PICTURE_FORMATS)):
            if path:
                writer.check_format(path, formats)
        self.file = output
        self.plot = plot
        self.as_json = as_json
        self.shows_summary = (summary or sys.stdout.isatty()) and not as_json
        self._table_file: writer.TableFile | None = None
        self._interruption: BaseException | None = None
        self._stdout: writer.Sink | None = None
        if as_json:
            self._stdout = writer.Json(sys.stdout)
        elif not output and not self.shows_summary:
            self._stdout = writer.Delimited(sys.stdout, is_data=self._is_data)

    @property
    def files(self) -> list[Path | None]:
        """Return the paths of the table and the plot, each None if it was not asked for."""
        return [self.file, self.plot]

    @property
    def has_heading(self) -> bool:
        """Return whether the table goes anywhere that holds JSON's keys beside it."""
        return self.as_json or bool(self.file and self.file.suffix.lower() in (".json", ".parquet"))

    def add(self, columns: writer.Columns) -> None:
        """Append these rows to the file and to standard output."""
        if self.file and not self._table_file:
            self._table_file = writer.TableFile(self.file, self, self._is_data)
        if self._table_file:
            self._table_file.add(columns)
        if self._stdout:
            self._stdout.add(columns)

    def finish(self, json_fields: Mapping[str, Any]) -> None:
        """Complete the table. `json_fields` holds the keys that JSON has beside the columns."""
        json_fields = with_usage_warnings(json_fields)
        if self._table_file:
            self._table_file.finish(json_fields)
            self.close()
            say(f"Wrote {self._table_file.path}")
        if self._stdout:
            self._stdout.finish(json_fields)

    def write(self, result: Result) -> None:
        """Write the result's whole table at once."""
        with self:
            self.add(result._columns)
            self.finish(result._json_fields)

    def draw(self, plot: Callable[[Figure], object], is_partial: bool = False) -> None:
        """Save the figure that `plot` draws, if a plot was asked for. A partial one gets another name."""
        if self.plot:
            from compartc.report.plots.style import save_figure

            path = writer.partial_name(self.plot) if is_partial else self.plot
            save_figure(plot, path)
            say(f"Wrote {path}")

    def summarise(self, result: Result) -> None:
        """Print the result's summary, on a terminal or with `--summary`."""
        if self.shows_summary:
            result._print_summary()

    def show(self, result: Result, is_partial: bool = False) -> None:
        """Write, draw and summarise the result, and then print its warnings."""
        self.write(result)
        self.draw(result._draw, is_partial)
        self.summarise(result)
        print_diagnostics(result.warnings)

    def show_infeasible(self, failure: InfeasibleError) -> None:
        """Draw a search that found nothing feasible, and print its JSON if that was asked for."""
        self.draw(failure._draw)
        if self.as_json:
            sys.stdout.write(writer.to_json(with_usage_warnings(failure._json_fields)))

    def attempt(self, work: PendingSweep | EnsembleStream, add_rows: Any) -> None:
        """Call `work.run(add_rows)`, and hold back Ctrl-C or the loss of a cluster until `end` is called.

        That keeps the runs that were finished.
        """
        try:
            work.run(add_rows)
        except (Interrupted, CompartcError) as stop:
            is_other_error = isinstance(stop, CompartcError) and stop.diagnostics[0].code != "E507"
            if is_other_error or not work.done:
                raise
            self._interruption = stop
            say(f"Stopped after {work.done:,} of {work.size:,} runs. These results are partial.")

    def end(self) -> None:
        """Raise the interruption that `attempt` held back, if there was one."""
        if self._interruption:
            raise self._interruption


class DataOutput(Output):
    """The output of a user's own data, in which a missing value is an empty cell."""

    _is_data = True


def result_so_far(call: Callable[[], T]) -> T:
    """Return the result of a call of the API; or after Ctrl-C its partial result, if it has one."""
    try:
        return call()
    except Interrupted as stop:
        if stop.results is None:
            raise
        say("Stopped. These results are partial.")
        return cast(T, stop.results)


def print_result(document: dict[str, Any], lines: list[str], as_json: bool) -> None:
    """Print a result that is no table: the document as JSON, or else the lines."""
    if as_json:
        sys.stdout.write(writer.to_json(with_usage_warnings(document)))
    else:
        sys.stdout.write("".join(f"{printable(line)}\n" for line in lines))


def show_text(text: str, written_to: Path | None) -> None:
    """Say which file the API has written the text to, or without one print the text."""
    if written_to:
        say(f"Wrote {written_to}")
    else:
        sys.stdout.write(text)


def note_approximation(json_fields: Mapping[str, Any], out: Output) -> None:
    """Say that a result is by the Kalman filter, unless its summary or its JSON is shown, which do."""
    is_approximate = (json_fields.get("filter") or {}).get("approximate")
    if is_approximate and not out.shows_summary and not out.as_json:
        say("This is by an extended Kalman filter, which is an approximation.")
