"""Gathers the commands, and turns every failure into a message and an exit code."""

import logging
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from compartc.cli import analysing, cache, calibrating, exploring, planning, running, sharing, specs
from compartc.cli.console import prepare_streams, report, say
from compartc.diagnostics import CompartcError, CompartcWarning, Diagnostic
from compartc.diagnostics.options import on_the_command_line
from compartc.version import VERSION

app = typer.Typer(
    help="A compiler for compartmental models. SPEC is a path, or a name from `compartc list`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "list": specs.list_specs,
    "new": specs.new,
    "check": specs.check,
    "fmt": specs.fmt,
    "explain": specs.explain,
    "run": running.run,
    "compile": running.compile_spec,
    "analyze": analysing.analyze,
    "verify": analysing.verify,
    "sweep": exploring.sweep,
    "sensitivity": exploring.sensitivity,
    "fit": calibrating.fit,
    "estimate": calibrating.estimate,
    "growth": calibrating.growth,
    "ttest": calibrating.ttest,
    "optimize": planning.optimize,
    "sites": planning.sites,
    "report": sharing.write_report,
    "diagram": sharing.diagram,
    "import": sharing.import_model,
    "export": sharing.export,
    "cache": cache.show_cache,
}
_OTHER_NAMES = {
    "simulate": "run",
    "solve": "run",
    "plot": "run",
    "r0": "analyze",
    "R0": "analyze",
    "format": "fmt",
}


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except typer.BadParameter as failure:
            # Typer checks values with pydantic, and passes on its label for the kind of error.
            failure.message = failure.message.removeprefix("Value error, ")
            raise


for _name, _command in _COMMANDS.items():
    app.command(_name, cls=_Command)(on_the_command_line()(_command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"compartc {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def run_app() -> None:
    if any(argument.startswith("--scheduler") for argument in sys.argv):
        logging.disable()  # Dask would print tracebacks of what the diagnostics say
    warnings.simplefilter("ignore", CompartcWarning)  # commands print diagnostics themselves
    prepare_streams()
    if meant := _OTHER_NAMES.get("".join(sys.argv[1:2])):
        say(f"Error: No such command '{sys.argv[1]}'. Did you mean '{meant}'?")
        sys.exit(2)
    try:
        try:
            app(prog_name="compartc")
        finally:
            sys.stdout.flush()
    except CompartcError as failure:
        report(failure.diagnostics)
    except BrokenPipeError:
        _drop_output()
    except OSError as cause:
        _drop_output()
        report(
            [Diagnostic("E502", f"the system refused: {cause}", "check for a full disk or missing rights")]
        )
    except RecursionError:
        report([Diagnostic("E108", "too many lets each rest on the one before", "shorten that chain")])
    except MemoryError:
        report([Diagnostic("E505", "there is not enough memory", "ask for fewer rows, or a smaller job")])
    except Exception as cause:
        if os.environ.get("COMPARTC_DEBUG"):
            raise
        hint = "please report it with your spec; set COMPARTC_DEBUG=1 to see where it happened"
        report([Diagnostic("E900", f"a fault in compartc itself: {type(cause).__name__}: {cause}", hint)])
    sys.exit(1)


def _drop_output() -> None:
    """Python flushes standard output again on its way out."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
