"""Compiles all of a Numba module beforehand, when it is run as a script."""

import contextlib
import py_compile
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.jit.caching import CAN_KEEP
from compartc.runtime.jit.numba_primitives import IS_COMPILED
from compartc.runtime.jit.store import home_of_code


def warm_up(module: dict[str, Any]) -> None:
    """Compile all that the module's functions can need, and say where it is kept. Exit with 1 if nowhere."""
    source = Path(module["__file__"])
    if not IS_COMPILED:
        sys.exit(f"{source.name} was not warmed, since NUMBA_DISABLE_JIT is set; unset it")
    if not CAN_KEEP:
        sys.exit(f"{source.name} was not warmed, since it cannot keep machine code with this Numba")
    folder = home_of_code(source)
    if not folder:
        sys.exit(
            f"{source.name} was not warmed, since it cannot keep machine code in its __pycache__; "
            "make that a folder that you can write to, and others cannot"
        )
    solver, p = module["_solver"](), module["parameters"]()
    start, y = float(solver.model.start), module["initial_state"](p)
    delayed = [np.zeros(len(module["DELAYED"]))] if "DELAYED" in module else []
    calls = [
        lambda: module["rhs"](start, y, p, *delayed),
        lambda: module["jacobian"](start, y, p),
        lambda: module["simulate"]([start]),
        lambda: module["ensemble"]([start], [p]),
        solver.compile_methods,
    ]
    for call in calls:
        # The code is compiled even if the defaults cannot be run, or a large Jacobian lacks SciPy.
        with warnings.catch_warnings(), contextlib.suppress(SimulationError, ImportError):
            warnings.simplefilter("ignore", RuntimeWarning)
            call()
    # Python's own bytecode would be stale as soon as a copy changed the file's time.
    with contextlib.suppress(OSError):
        py_compile.compile(str(source), invalidation_mode=py_compile.PycInvalidationMode.CHECKED_HASH)
    print(f"{source.name} is warm: its machine code is in {folder}")
