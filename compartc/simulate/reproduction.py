"""R0 and Rt in each row of a run, with the warnings that qualify them."""

from typing import Any

import numpy as np

from compartc.runtime.analysis.kernels import Kernels
from compartc.runtime.analysis.many import Doubted, basic_numbers, effective_numbers
from compartc.runtime.model import Model
from compartc.simulate.trajectory import Vector

_MOST_VALUES_AT_ONCE = 2_000_000


def numbers_in_rows(
    kernels: Kernels, model: Model, times: Vector, rows: Vector, p: Vector, y0: Vector
) -> tuple[dict[str, Vector], list[Doubted]]:
    """Those that the model's outputs read, by member and time.

    Its rows end with the parameters that events change.
    """
    count, (size, width) = len(times), y0.shape
    numbers: dict[str, Vector] = {kind: np.empty(size * count) for kind in model.reproduction_numbers}
    doubts: dict[Any, Doubted] = {}
    flat, most = rows.reshape(size * count, -1), max(_MOST_VALUES_AT_ONCE // (p.shape[1] + width), 1)
    for first in range(0, len(flat), most):
        some = slice(first, first + most)
        members, places = np.divmod(np.arange(len(flat[some])) + first, count)
        p_rows = p.T[:, members]
        changing = [k for k in model.recorded_positions if k < model.p_size]
        p_rows[changing] = flat[some, len(model.labels) :][:, : len(changing)].T
        for kind, values in numbers.items():
            states = flat[some, :width].T if kind == "Rt" else y0.T[:, members]
            find = effective_numbers if kind == "Rt" else basic_numbers
            found = find(kernels, times[places], p_rows, kernels.from_model(states))
            values[some] = found.values
            for key, (doubt, are_doubted) in found.doubts.items():
                doubts.setdefault(key, Doubted(doubt, np.zeros(size, bool))).members[members[are_doubted]] = (
                    True
                )
    # The rows hold what conditional events did to the parameters.
    kept = [x for x in doubts.values() if x.doubt._kind != "unapplied"]
    return {kind: values.reshape(size, count) for kind, values in numbers.items()}, kept
