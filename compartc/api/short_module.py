"""The part of `Model.compile` that writes the short module: the equations alone, in NumPy or JAX."""

import numpy as np

from compartc.api.arguments import output_path, write_text
from compartc.api.call_values import CallValues
from compartc.api.warning_handling import warn
from compartc.codegen.cache import digest
from compartc.diagnostics import error
from compartc.diagnostics.options import option
from compartc.files import PathLike
from compartc.model.capabilities import Operation, require
from compartc.simulate.arguments import check_choice


class _NotChosen(str):
    """A default that can be told from the same word given on purpose."""


# The whole module's back end. The short module has no form for Numba, and takes NumPy by default.
DEFAULT_BACKEND: str = _NotChosen("numba")


def compile_equations(
    given: CallValues, path: PathLike | None, backend: str, only: str | None, method: str | None
) -> str:
    """Return the source of the short module, after writing it to `path` and giving its warnings."""
    from compartc.analysis.closed_forms import closed_forms
    from compartc.codegen.equations.module import generate_equations
    from compartc.model.overrides import with_values

    if only is not None:
        check_choice("part", only, ("equations",))
    chosen = option("backend", "jax") if backend == "jax" else option("only", only)
    if method is not None:
        message = f"{option('method', method)} chooses a solver, and with {chosen} the module has none"
        raise error("E505", message, "leave out one of the two")
    if backend is DEFAULT_BACKEND:
        backend = "numpy"
    elif backend == "numba":
        message = f"{chosen} writes NumPy or JAX, and cannot take {option('backend', 'numba')}"
        raise error("E505", message, "for `@njit` code, use `rhs` and `jacobian` of the whole module")
    path = output_path(path, (".py",), given.inputs)
    runner, values = given.resolve()
    require(Operation.JAX_MODULE if backend == "jax" else Operation.SHORT_MODULE, runner.outline.features)

    graph = with_values(runner.program.graph, values)
    numbers = (part for name, x in values.items() for part in (name, np.asarray(x, dtype=float).tobytes()))
    runner = runner.derived(f"with the defaults {digest(*numbers)}", lambda: graph)
    source, warnings = generate_equations(
        graph, backend, closed_forms(runner), given.stack.runner.at_mean_warnings()
    )
    write_text(source, path)
    warn(given.warnings() + warnings)
    return source
