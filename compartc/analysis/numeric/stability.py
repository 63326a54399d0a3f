"""The eigenvalues at an equilibrium, and what they say of its local stability."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.analysis.numeric.characteristic_roots import characteristic_roots, jacobians_by_lag
from compartc.analysis.numeric.model import NumericModel
from compartc.model.graph import Clock
from compartc.simulate.trajectory import Vector


class Spectrum(NamedTuple):
    """The Jacobian at an equilibrium, its eigenvalues, and what they say of stability.

    For a discrete model, the matrix and the eigenvalues are those of one step.
    """

    matrix: Vector
    # The leading one first, and without the neutral ones. With delays, the rightmost characteristic roots.
    eigenvalues: NDArray[np.complex128]
    # How many eigenvalues only shift a conserved total. They are 0, or 1 in discrete time.
    n_neutral: int
    # The rate at which each eigenvalue's mode grows, per unit of time.
    growth_rates: Vector
    is_stable: bool
    # How many modes grow by more than rounding.
    n_unstable: int
    # Why `matrix` does not decide: "delayed" for characteristic roots, or "jump" if a rate jumps here.
    kind: str = ""


def spectrum(numerics: NumericModel, state: Vector, is_disease_free: bool = False) -> Spectrum:
    """Return the spectrum at an equilibrium. With delays, it holds the rightmost characteristic roots."""
    jacobian = numerics.jacobian(state)
    roots = np.linalg.eigvals(jacobian).astype(complex)
    rounding = 1e-13 * np.abs(roots).max()
    kind = ""
    is_pushed = False  # whether a jump drives an infected state away from 0
    steady_jacobian = jacobian  # the response to a change that has lasted for longer than any delay
    is_fixed_stay = np.zeros(len(jacobian), bool)
    if numerics.has_delays:
        kind = "delayed"
        by_lag = jacobians_by_lag(numerics, state)
        steady_jacobian = np.sum(list(by_lag.values()), axis=0)
        # A stay of fixed length has x' = f(t) - f(t - tau), so its row cancels when summed over the lags.
        sizes = sum(map(np.abs, by_lag.values()))
        is_fixed_stay = (np.abs(steady_jacobian) <= 1e-13 * sizes).all(axis=1) & jacobian.any(axis=1)
        roots = characteristic_roots(numerics, by_lag)
    elif is_disease_free and numerics.jumps:
        kind = "jump"
        roots = np.linalg.eigvals(held_at_zero(jacobian, numerics.jumps)).astype(complex)
        is_pushed = any(jump[k] > 0 for k, jump in numerics.jumps.items())

    # Each conserved total has a neutral root. So has each fixed stay, which keeps whoever is put in it.
    if is_disease_free:  # a closed population rests with any number recovered
        uninfected = np.delete(np.delete(steady_jacobian, numerics.infected, 0), numerics.infected, 1)
        n_neutral = int((np.abs(np.linalg.eigvals(uninfected)) <= rounding).sum())
        n_neutral += int(is_fixed_stay[numerics.infected].sum())
    elif is_fixed_stay.any():
        conserved = np.vstack([numerics.conservation_laws, np.eye(len(jacobian))[is_fixed_stay]])
        n_neutral = int(np.linalg.matrix_rank(conserved, 1e-9))
    else:
        n_neutral = len(numerics.conservation_laws)
    roots = roots[np.argsort(np.abs(roots))[n_neutral:]]

    clock = numerics.graph.clock
    if clock.discrete:
        jacobian = np.eye(len(jacobian)) + clock.step * jacobian
        eigenvalues = 1 + clock.step * roots
        with np.errstate(divide="ignore"):
            growth_rates = np.log(np.abs(eigenvalues)) / clock.step
    else:
        eigenvalues = roots
        growth_rates = roots.real
    order = np.lexsort((-eigenvalues.imag, -growth_rates))
    return Spectrum(
        matrix=jacobian,
        eigenvalues=eigenvalues[order],
        n_neutral=n_neutral,
        growth_rates=growth_rates[order],
        is_stable=bool(growth_rates.max(initial=-np.inf) < -rounding) and not is_pushed,
        n_unstable=int((growth_rates > rounding).sum()),
        kind=kind,
    )


def oscillation_period(eigenvalue: complex, clock: Clock) -> float | None:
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
