"""R0 and Rt in each row of a run, with the warnings that qualify them."""

from typing import Any

import numpy as np

from compartc.runtime.analysis.kernels import Kernels
from compartc.runtime.analysis.many import basic_numbers, effective_numbers
from compartc.runtime.failure import SimulationError
from compartc.runtime.model import Model
from compartc.simulate.trajectory import Vector

_MOST_VALUES_AT_ONCE = 2_000_000


def numbers_in_rows(
    kernels: Kernels, model: Model, times: Vector, rows: Vector, p: Vector, y0: Vector
) -> tuple[dict[str, Vector], list[SimulationError]]:
    """Those that the model's outputs read. Its rows end with the parameters that events change."""
    numbers: dict[str, Vector] = {kind: np.empty(len(times)) for kind in model.reproduction_numbers}
    doubts: dict[Any, SimulationError] = {}
    most = max(_MOST_VALUES_AT_ONCE // (len(p) + len(y0)), 1)
    for some in (slice(first, first + most) for first in range(0, len(times), most)):
        t, p_rows = times[some], np.repeat(p[:, None], len(times[some]), axis=1)
        p_rows[model.recorded_positions] = rows[some, len(model.labels) :].T
        for kind, values in numbers.items():
            states = rows[some, : len(y0)].T if kind == "Rt" else np.repeat(y0[:, None], len(t), axis=1)
            find = effective_numbers if kind == "Rt" else basic_numbers
            found = find(kernels, t, p_rows, kernels.from_model(states))
            values[some] = found.values
            doubts |= {key: x.doubt for key, x in found.doubts.items() if key not in doubts}
    # The rows hold what conditional events did to the parameters.
    return numbers, [doubt for doubt in doubts.values() if doubt._kind != "unapplied"]
