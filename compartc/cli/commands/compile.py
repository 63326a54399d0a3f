import enum
from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import load_model
from compartc.cli.console import print_diagnostics, say
from compartc.cli.groups import ValueFlags
from compartc.cli.output import show_text


class ModuleBackend(enum.StrEnum):
    """The back ends for which a standalone module can be written."""

    numpy = "numpy"
    numba = "numba"
    jax = "jax"


class StochasticMethod(enum.StrEnum):
    """The methods that make a standalone module stochastic."""

    ssa = "ssa"
    tau = "tau"
    binomial = "binomial"
    sde = "sde"


def compile_spec(
    spec: flags.Spec,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="The .py file to write.")
    ] = None,
    backend: Annotated[
        ModuleBackend | None,
        typer.Option(
            help="What the module imports. By default Numba, or with --only NumPy. JAX implies --only."
        ),
    ] = None,
    only: Annotated[
        str | None, typer.Option(metavar="equations", help="Write a short module, without solvers.")
    ] = None,
    method: Annotated[StochasticMethod | None, typer.Option(help="Make its `simulate` stochastic.")] = None,
    *,
    values: ValueFlags,
) -> None:
    """Write a spec as a standalone Python module. Values that are set become its defaults."""
    from compartc.api.short_module import DEFAULT_BACKEND
    from compartc.api.warning_handling import collect_warnings

    model = load_model(spec)
    with collect_warnings() as warnings:
        source = model.compile(
            output,
            backend=backend.value if backend else DEFAULT_BACKEND,
            only=only,
            method=method.value if method else None,
            **values.arguments(),
        )
    print_diagnostics(warnings)
    show_text(source, output)
    # The short module has a warning of its own.
    if model._has_events and only is None and backend is not ModuleBackend.jax:
        say("Note: this spec has events. `simulate` applies them; `rhs` and `jacobian` do not.")
