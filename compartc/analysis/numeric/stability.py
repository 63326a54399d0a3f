"""The eigenvalues at an equilibrium, and what they say of its local stability."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.analysis.numeric.characteristic_roots import characteristic_roots, slopes_at
from compartc.analysis.numeric.model import NumericModel
from compartc.model.graph import Clock
from compartc.simulate.trajectory import Vector


class Spectrum(NamedTuple):
    """The Jacobian `matrix` at an equilibrium, its eigenvalues, and what they say of stability.

    For a discrete model, the matrix and eigenvalues are those of one step. `neutral` counts the eigenvalues
    that only shift a conserved total. `growth_rates` has one for each of `eigenvalues`, per unit of time.
    """

    matrix: Vector
    # The leading one first, and without those that only shift a conserved total.
    eigenvalues: NDArray[np.complex128]
    neutral: int
    growth_rates: Vector
    is_stable: bool
    # How many eigenvalues grow by more than rounding.
    unstable: int
    # Why `matrix` does not decide: "delayed" for characteristic roots, or "jump" if a rate jumps here.
    kind: str = ""


def spectrum(numerics: NumericModel, state: Vector, is_disease_free: bool = False) -> Spectrum:
    """Return the spectrum at an equilibrium. With delays, it holds the rightmost characteristic roots."""
    matrix = numerics.jacobian(state)
    clock = numerics.graph.clock
    rates = np.linalg.eigvals(matrix).astype(complex)
    fastest = np.abs(rates).max()
    kind = ""
    is_pushed = False  # whether a jump drives an infected state away from 0
    at_rest = matrix
    is_fixed_stay = np.zeros(len(matrix), bool)
    if numerics.has_delays:
        kind = "delayed"
        slopes = slopes_at(numerics, state)
        # Whoever is put in a compartment with a fixed stay, other than by its inflow, stays there.
        at_rest = np.sum(list(slopes.values()), axis=0)
        sizes = sum(map(np.abs, slopes.values()))
        is_fixed_stay = (np.abs(at_rest) <= 1e-13 * sizes).all(axis=1) & matrix.any(axis=1)
        rates = characteristic_roots(numerics, slopes)
    elif is_disease_free and (jumps := numerics.jumps):
        kind = "jump"
        rates = np.linalg.eigvals(held_at_zero(matrix, jumps)).astype(complex)
        is_pushed = any(jump[k] > 0 for k, jump in jumps.items())
    if is_disease_free:  # a closed population rests with any number recovered
        healthy = np.delete(np.delete(at_rest, numerics.infected, 0), numerics.infected, 1)
        neutral = int(
            (np.abs(np.linalg.eigvals(healthy)) <= 1e-13 * fastest).sum()
            + is_fixed_stay[numerics.infected].sum()
        )
    elif is_fixed_stay.any():
        neutral = int(
            np.linalg.matrix_rank(
                np.vstack([numerics.conservation_laws, np.eye(len(matrix))[is_fixed_stay]]), 1e-9
            )
        )
    else:
        neutral = len(numerics.conservation_laws)
    rates = rates[np.argsort(np.abs(rates))[neutral:]]
    eigenvalues, growth = rates, rates.real
    if clock.discrete:
        matrix = np.eye(len(matrix)) + clock.step * matrix
        eigenvalues = 1 + clock.step * rates
        with np.errstate(divide="ignore"):
            growth = np.log(np.abs(eigenvalues)) / clock.step
    leading = float(growth.max(initial=-np.inf))
    order = np.lexsort((-eigenvalues.imag, -growth))
    return Spectrum(
        matrix,
        eigenvalues[order],
        neutral,
        growth[order],
        bool(leading < -1e-13 * fastest) and not is_pushed,
        int((growth > 1e-13 * fastest).sum()),
        kind,
    )


def period_of(eigenvalue: complex, clock: Clock) -> float | None:
    """Return the period of the oscillation that an eigenvalue stands for, or None if there is none."""
    frequency = abs(np.angle(eigenvalue) / clock.step if clock.discrete else eigenvalue.imag)
    return 2 * math.pi / frequency if frequency else None


def held_at_zero(matrix: Vector, jumps: dict[int, Vector]) -> Vector:
    """Return the Jacobian of the other states, while those that a jump empties stay at 0.

    Those pass on at once all that enters them.
    """
    held = [k for k, jump in jumps.items() if jump[k] < 0]
    for k in held:
        matrix = matrix - np.outer(jumps[k] / jumps[k][k], matrix[k])
    return np.delete(np.delete(matrix, held, 0), held, 1)


def is_stable_to_infection(numerics: NumericModel) -> bool:
    """Return whether a few cases die out at the disease-free state, without forming the Jacobian.

    That is R0 < 1, by theorem 2 of van den Driessche and Watmough (2002), unless a rate jumps there.
    """
    if not numerics.jumps:
        return numerics.r0 < 1
    new, transfers = numerics.f_and_v
    infected = numerics.infected.tolist()
    jumps = {infected.index(k): jump[infected] for k, jump in numerics.jumps.items()}
    eigenvalues = np.linalg.eigvals(held_at_zero(new - transfers, jumps))
    return all(jump[k] <= 0 for k, jump in jumps.items()) and bool((eigenvalues.real < 0).all())
