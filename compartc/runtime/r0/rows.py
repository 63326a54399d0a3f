"""R0 and Rt in the rows of a run, as a standalone module's outputs read them."""

import numpy as np

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.r0.batched import basic_reproduction_numbers, effective_reproduction_numbers


def share_columns(model: Model) -> list[int]:
    """Return the columns that are 0 off a threshold, and on it 1 plus the share of its upper side."""
    if model.thresholds is None:
        return []
    recorded = enumerate(model.recorded_positions, len(model.labels))
    return [column for column, position in recorded if position >= model.thresholds.holds]


def apply_recorded_parameters(model: Model, rows: Doubles, p: Doubles) -> None:
    """Write to `p`, (parameters, rows), the values that events have given them in `rows`: (columns, rows)."""
    positions = np.array(model.recorded_positions, dtype=int)
    is_parameter = positions < model.p_size
    p[positions[is_parameter]] = rows[len(model.labels) :][is_parameter]


def numbers_in_rows(
    model: Model, times: Doubles, rows: Doubles, p: Doubles, y0: Doubles
) -> tuple[dict[str, Doubles], list[str]]:
    """Return whichever of R0 and Rt the outputs read, in each of one member's rows; and the warnings.

    They are NaN where they would need another module: with delays, and for Rt on a threshold.
    """
    numbers = {kind: np.full(len(times), np.nan) for kind in model.reproduction_numbers}
    try:
        assert model.analysis
        kernels = model.analysis()
    except SimulationError as failure:
        return numbers, [str(failure)]
    parameters = np.repeat(p[:, None], len(times), axis=1)
    apply_recorded_parameters(model, rows.T, parameters)
    notes = []
    for kind in numbers:
        if kind == "R0":
            starts = kernels.from_model(np.repeat(y0[:, None], len(times), axis=1))
            computed = basic_reproduction_numbers(kernels, times, parameters, starts)
        else:
            states = kernels.from_model(rows.T[: model.public_size])
            computed = effective_reproduction_numbers(kernels, times, parameters, states)
            is_sliding = rows[:, share_columns(model)].any(axis=1)
            if is_sliding.any():
                computed.values[is_sliding] = np.nan
                notes.append("a module gives no Rt while the run slides along a threshold; compartc does")
        numbers[kind] = computed.values
        # The rows hold what conditional events did to the parameters.
        notes += [str(x.warning) for (cause, _), x in computed.warnings.items() if cause != "unapplied"]
    return numbers, notes
