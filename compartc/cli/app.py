"""Gathers the commands, and turns every failure into a message and an exit code."""

import logging
import os
import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from compartc.cli.commands.analyze import analyze
from compartc.cli.commands.cache import show_cache
from compartc.cli.commands.check import check
from compartc.cli.commands.compile import compile_spec
from compartc.cli.commands.control import control
from compartc.cli.commands.diagram import diagram
from compartc.cli.commands.estimate import estimate
from compartc.cli.commands.explain import explain
from compartc.cli.commands.export import export
from compartc.cli.commands.filter import filter_data
from compartc.cli.commands.fit import fit
from compartc.cli.commands.fmt import fmt
from compartc.cli.commands.forecast import forecast
from compartc.cli.commands.growth import growth
from compartc.cli.commands.import_ import import_model
from compartc.cli.commands.list import list_specs
from compartc.cli.commands.lsp import lsp
from compartc.cli.commands.new import new
from compartc.cli.commands.optimize import optimize
from compartc.cli.commands.report import write_report
from compartc.cli.commands.run import run
from compartc.cli.commands.sample import sample
from compartc.cli.commands.sensitivity import sensitivity
from compartc.cli.commands.sites import sites
from compartc.cli.commands.sweep import sweep
from compartc.cli.commands.table import table
from compartc.cli.commands.ttest import ttest
from compartc.cli.commands.verify import verify
from compartc.cli.console import begin_command, prepare_streams, print_diagnostics, say
from compartc.cli.groups import expand_groups
from compartc.cli.repeats import repeat_warnings
from compartc.codegen import cache
from compartc.diagnostics import CompartcError, CompartcWarning, Diagnostic, internal_error
from compartc.diagnostics.options import on_the_command_line
from compartc.version import VERSION

_COMPILING = (
    "Compiling a solver. That takes some seconds, and is done once for each solver in an installation."
)


class _CommandsByTask(TyperGroup):
    """The program's group of commands, whose help lists them by task."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for task, names in _COMMANDS.items():
            with formatter.section(task):
                formatter.write_dl([(f"{x:11}", self.commands[x].get_short_help_str(200)) for x in names])


app = typer.Typer(
    cls=_CommandsByTask,
    epilog="`compartc COMMAND --help` gives a command's options, and an example.",
    help="A compiler for compartmental models. SPEC is a path, or a name from `compartc list`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
# By task: each command, with an example.
_COMMANDS: dict[str, dict[str, tuple[Any, str]]] = {
    "Write a model": {
        "new": (new, "outbreak --from seir"),
        "list": (list_specs, "--json"),
        "check": (check, "outbreak.comp"),
        "fmt": (fmt, "outbreak.comp"),
        "explain": (explain, "E201"),
        "lsp": (lsp, ""),
    },
    "Run and analyse it": {
        "run": (run, "seir --set beta=0.4 --until 200 --plot seir.png"),
        "analyze": (analyze, "seir --set beta=0.4"),
        "verify": (verify, "sv1v2eir"),
    },
    "Fit it to data": {
        "table": (table, "jakarta_2020.csv"),
        "fit": (fit, "jakarta_wave jakarta_2020.csv --estimate beta,k --until 30 -o wave.json"),
        "sample": (sample, "jakarta_wave jakarta_2020.csv --estimate beta,k --until 30 -o draws.csv"),
        "forecast": (forecast, "jakarta_wave jakarta_2020.csv --estimate beta,k --until 30 --ahead 7"),
        "filter": (filter_data, "school school_simulated.csv --particles 500 --plot school.png"),
        "estimate": (estimate, "ppkm_daily ppkm_simulated.csv --estimate alpha,beta"),
        "growth": (growth, "jakarta_2020.csv --column infected"),
        "ttest": (ttest, "jakarta_figure6.csv --column observed --against expected"),
    },
    "Compare interventions": {
        "sweep": (sweep, "sir --vary beta=0.2:0.5:4 --measure R0 --measure 'peak(I)'"),
        "sensitivity": (sensitivity, "sveir --measure R0 --samples 256"),
        "optimize": (optimize, "jakarta_seirdv --vary v --minimize 'final(D)' --subject-to 'cost <= budget'"),
        "control": (control, "jakarta_seirdv --vary v --minimize 'final(D)' --subject-to 'cost <= budget'"),
        "sites": (sites, "jakarta_sites.csv --add 3"),
    },
    "Share it": {
        "report": (write_report, "sir -o sir.html"),
        "diagram": (diagram, "sveir -o sveir.svg"),
        "compile": (compile_spec, "seir -o seir.py"),
        "export": (export, "seir -o seir.xml"),
        "import": (import_model, "seir.xml -o again.comp --infected E,I"),
    },
    "Upkeep": {"cache": (show_cache, "--json")},
}
# What users may try, and the command that they mean.
_OTHER_NAMES = {
    "simulate": "run",
    "solve": "run",
    "plot": "run",
    "r0": "analyze",
    "R0": "analyze",
    "format": "fmt",
}


class _Command(TyperCommand):
    """A command that warns of repeated options, and words errors of usage plainly."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments as Typer does, and report the values that later ones replace."""
        try:
            rest = super().parse_args(ctx, list(args))
        except typer.BadParameter as failure:
            # Typer checks values with pydantic, and passes on its label for the kind of error.
            failure.message = failure.message.removeprefix("Value error, ")
            raise
        begin_command(repeat_warnings(self, ctx, args))
        return rest


def _register_commands() -> None:
    """Add each command of `_COMMANDS` to the application, with its example at the end of its help."""
    for commands in _COMMANDS.values():
        for name, (function, example) in commands.items():
            # The first character keeps the lines from being filled.
            epilog = f"\b\nExample:\n  compartc {name} {example}".rstrip()
            command = on_the_command_line()(expand_groups(function))
            app.command(name, cls=_Command, epilog=epilog)(command)


_register_commands()


def _show_version(asked: bool) -> None:
    if asked:
        print(f"compartc {VERSION}")
        raise typer.Exit


@app.callback()
def _program_options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def run_app() -> None:
    """Run the command in `sys.argv`, and exit with its code. A failure is printed as a diagnostic."""
    if any(argument.startswith("--scheduler") for argument in sys.argv):
        logging.disable()  # Dask would print tracebacks of what the diagnostics say
    warnings.simplefilter("ignore", CompartcWarning)  # commands print diagnostics themselves
    prepare_streams()
    cache.compiling_listeners[:] = [lambda: say(_COMPILING)]
    if len(sys.argv) > 1 and sys.argv[1] in _OTHER_NAMES:
        say(f"Error: No such command '{sys.argv[1]}'. Did you mean '{_OTHER_NAMES[sys.argv[1]]}'?")
        sys.exit(2)
    try:
        try:
            app(prog_name="compartc")
        finally:
            sys.stdout.flush()
    except CompartcError as failure:
        print_diagnostics(failure.diagnostics)
    except BrokenPipeError:
        _drop_output()
    except OSError as cause:
        _drop_output()
        print_diagnostics(
            [Diagnostic("E502", f"the system refused: {cause}", "check for a full disk or missing rights")]
        )
    except MemoryError:
        print_diagnostics(
            [Diagnostic("E505", "there is not enough memory", "ask for fewer rows, or a smaller job")]
        )
    except Exception as cause:
        if os.environ.get("COMPARTC_DEBUG"):
            raise
        print_diagnostics([internal_error(cause)])
    sys.exit(1)


def _drop_output() -> None:
    """Send standard output to the null device, since Python flushes it again on its way out."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
