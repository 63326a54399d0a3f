"""Other splits of the flows into F and V. Each gives another R0, and all are 1 together."""

import itertools
from collections.abc import Iterator

import numpy as np

from compartc.analysis.exact.expand import Expander
from compartc.analysis.exact.field import Budget, NoFormula
from compartc.analysis.formulas import WORK
from compartc.analysis.matrices import reproduction_number
from compartc.analysis.numeric.model import Numerics
from compartc.simulate.trajectory import Vector

_MOST_SPLITS = 2_000


def case_slopes(numerics: Numerics) -> Iterator[tuple[int, Vector, Vector]]:
    """Yield `(index, changes, slopes)` for each flow that changes an infected compartment.

    `changes` is what one unit of the flow adds to each infected compartment. `slopes` is the derivative of
    its rate by each, at the disease-free state.
    """
    names = numerics.infection.infected
    expand = Expander(numerics.frozen, Budget(WORK), numerics.near_dfe, as_numbers=True)
    for name, value in numerics.named(numerics.dfe).items():
        expand.bind(name, expand.field.number(value), varies=name in names)
    for k, flow in enumerate(numerics.graph.flows):
        changes = np.array([flow.changes.get(name, 0.0) for name in names])
        if changes.any():
            slopes = expand.dual(flow.rate).slopes
            yield k, changes, np.array([float(slopes.get(name, expand.field.zero)) for name in names])


def other_splits(numerics: Numerics) -> dict[tuple[int, ...], float]:
    """Return R0 for each set of flows that can swap between F and V, the smallest sets first."""
    try:
        gains = {k: np.outer(np.maximum(changes, 0), slopes) for k, changes, slopes in case_slopes(numerics)}
    except NoFormula:
        return {}
    new, transfers = numerics.generation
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


def described(numerics: Numerics, swapped: tuple[int, ...]) -> str:
    """Return a phrase for the split in which the flows `swapped` change their roles."""
    flows = numerics.graph.flows
    new_flows = numerics.infection.new_flows
    roles = (
        f"`{flows[k].label}` as {'a transfer' if k in new_flows else 'a new infection'}" for k in swapped
    )
    return f"another split of F and V, with {' and '.join(dict.fromkeys(roles))}"
