"""Other splits of the flows into F and V. Each gives another R0, and all are 1 together.

Which flows count as new infections is a choice (van den Driessche and Watmough 2002, section 4.1). A claim
may give the R0 of another choice than ours.
"""

import itertools

import numpy as np

from compartc.analysis.exact.rational_functions import NoFormula
from compartc.analysis.formulas import flow_gradients
from compartc.analysis.matrices import reproduction_number
from compartc.analysis.numeric.model import NumericModel

_MOST_SPLITS = 2_000


def other_splits(numerics: NumericModel) -> dict[tuple[int, ...], float]:
    """Return R0 for each set of flows that can swap between F and V, the smallest sets first."""
    try:
        gains = {
            k: np.outer(np.maximum(changes, 0), gradient) for k, changes, gradient in flow_gradients(numerics)
        }
    except NoFormula:
        return {}
    new, transfers = numerics.f_and_v
    shifts = {
        k: -x if k in numerics.infection.new_flows else x
        for k, x in gains.items()
        if x.any() and x.min() >= 0
    }
    choices = (
        subset for count in range(1, len(shifts) + 1) for subset in itertools.combinations(shifts, count)
    )
    r0_by_split = {}
    for swapped in itertools.islice(choices, _MOST_SPLITS):
        shift = sum(shifts[k] for k in swapped)
        if (
            np.linalg.eigvals(transfers + shift).real.min() > 0
            and np.abs(new + shift).max() > 1e-12 * new.max()
        ):
            r0_by_split[swapped] = reproduction_number(new + shift, transfers + shift)
    return r0_by_split


def describe_split(numerics: NumericModel, swapped: tuple[int, ...]) -> str:
    """Return a phrase for the split in which the flows `swapped` change their roles."""
    flows = numerics.graph.flows
    new_flows = numerics.infection.new_flows
    roles = (
        f"`{flows[k].label}` as {'a transfer' if k in new_flows else 'a new infection'}" for k in swapped
    )
    return f"another split of F and V, with {' and '.join(dict.fromkeys(roles))}"
