"""The direction of the bifurcation at R0 = 1, from the normal form on the centre manifold.

This is theorem 4.1 of Castillo-Chavez and Song (2004). With the left and right null vectors v and w of the
disease-free Jacobian J, a is the derivative of v J w along w, and b that along the parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.analysis.numeric.model import NumericModel
from compartc.simulate.trajectory import Vector


class NoBranch(Exception):
    """No branch of endemic equilibria leaves the disease-free one. The argument says why."""


class NotReplenished(NoBranch):
    """The uninfected have no single state of rest in which a few cases persist."""


class NormalForm(NamedTuple):
    """The normal form on the centre manifold: ds/dt = a s² / 2 + b s (parameter - critical value).

    `direction` is "forward", "backward" or "degenerate", and `right` is the null vector along which s runs.
    `strain` holds the positions, among the infected, of those at their threshold. With those that they lead
    to, their entries of `right` add up to 1. Its product with the left eigenvector is 1.
    """

    a: float
    b: float
    direction: str
    right: Vector
    strain: list[int]
    # The infected states that are negative along the branch, which then holds no endemic equilibrium.
    # That is so where cases spill over into a strain or a host that is above its own threshold.
    negative: list[str]


def normal_form_at(critical: NumericModel, parameter: str) -> NormalForm:
    """Return the normal form of a model whose `parameter` is at its critical value.

    Raise `NoBranch` if no endemic branch starts there.
    """
    state = critical.dfe
    strain = sorted(min(critical.strains, key=lambda group: abs(critical.strain_r0(group) - 1)))
    right, left = _null_vectors(critical, strain)
    infected = critical.infected
    term_size = np.abs(left[infected]) @ np.abs(critical.f_and_v).sum(axis=0) @ np.abs(right[infected])

    def along_state(s: float) -> float:
        return float(left @ critical.jacobian(state + s * right) @ right)

    def along_parameter(change: float) -> float:
        moved = critical.with_parameter(parameter, value + change) if value + change != value else critical
        return float(left @ moved.jacobian(moved.dfe) @ right)

    value = critical.frozen.parameters[parameter]
    room = np.min(state[right < 0] / -right[right < 0], initial=np.inf, where=state[right < 0] > 0)
    a, a_error = _one_sided_derivative(along_state, min(room, state.sum() or 1.0), term_size)
    b, _ = _one_sided_derivative(along_parameter, -value or 1.0, term_size)
    if not np.isfinite(a + b):
        raise NoBranch("the model has no finite second derivatives there")
    if abs(a) <= 10 * a_error:
        a = 0.0
        direction = "degenerate"
    elif a > 0:
        direction = "backward"
    else:
        direction = "forward"
    negative = [critical.names[k] for k in infected if right[k] < -1e-10]
    return NormalForm(a, b, direction, right, strain, negative)


def _null_vectors(critical: NumericModel, strain: list[int]) -> tuple[Vector, Vector]:
    """Return the right and left null vectors of the disease-free Jacobian, with a product of 1."""
    jacobian = critical.jacobian(critical.dfe)
    infected = critical.infected
    uninfected = np.setdiff1d(np.arange(len(jacobian)), infected)
    block = jacobian[np.ix_(infected, infected)]
    moduli = np.sort(np.abs(np.linalg.eigvals(block)))
    # F - V may be all rounding error at the threshold, so V sets the scale too.
    scale = max(np.abs(block).max(), critical.f_and_v[1].diagonal().max())
    if len(moduli) > 1 and moduli[1] < 1e-7 * scale:
        raise NoBranch("two strains reach R0 = 1 together")
    left_vectors, _, right_vectors = np.linalg.svd(block)
    right = np.zeros(len(jacobian))
    left = np.zeros(len(jacobian))
    # Where cases spill over into a host that is above its own threshold, that host's entries are negative.
    shares = right_vectors[-1] / right_vectors[-1][strain].sum()
    right[infected] = shares / shares[shares > 0].sum()
    left[infected] = left_vectors[:, -1]
    right[np.abs(right) < 1e-15] = 0.0

    system = np.vstack(
        [jacobian[_independent_rows(critical.conservation_laws, uninfected)], critical.conservation_laws]
    )
    system /= np.maximum(np.abs(system).max(axis=1, keepdims=True), 1e-300)
    right[uninfected], _, rank, _ = np.linalg.lstsq(system[:, uninfected], -system @ right, rcond=1e-13)
    if rank < len(uninfected):
        raise NotReplenished("the susceptible are not replenished, so no endemic state branches off")
    return right, left / (left @ right)


def _independent_rows(laws: Vector, uninfected: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return the uninfected states, less one for each conserved total, which takes its equation's place.

    That equation follows from the others. It may be nothing but rounding error: in an SIS model it is
    gamma - beta, at beta = gamma.
    """
    from scipy.linalg import qr

    if not (len(laws) and len(uninfected)):
        return uninfected
    triangle, order = qr(laws[:, uninfected], mode="r", pivoting=True)
    replaced = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12)
    return np.delete(uninfected, order[:replaced])


def _one_sided_derivative(curve: Callable[[float], float], reach: float, size: float) -> tuple[float, float]:
    """Return the derivative at 0 on the side of `reach`, and its likely error.

    Saturation can act on any scale, so the step is the shortest that moves the curve well clear of the
    rounding errors of its terms, whose `size` is given. Richardson extrapolation then refines it.
    """
    origin = curve(0.0)
    step = reach * 2.0**-70
    while abs(step) < abs(reach) / 64 and abs(curve(step) - origin) < 1e-6 * size:
        step *= 4
    quotients = np.array([(curve(k * step) - origin) / (k * step) for k in (1, 2, 4, 8)])
    finer, coarser = (8 * quotients[:2] - 6 * quotients[1:3] + quotients[2:]) / 3
    return float(finer), float(abs(finer - coarser) + 1e-14 * size / abs(step))
