"""The limit cycles that grow out of a Hopf point, and their stability.

Each cycle solves Fourier collocation equations in the logarithms of the states (Trefethen 2000, Spectral
Methods in MATLAB, chapter 3), with a phase condition. Pseudo-arclength continuation follows them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartc.analysis.matrices import spectral_radius
from compartc.analysis.numeric.continuation import BranchPoint
from compartc.analysis.numeric.model import NumericModel
from compartc.diagnostics import CompartcError
from compartc.model import capabilities
from compartc.model.capabilities import Operation
from compartc.simulate.trajectory import Vector

_FIRST_AMPLITUDE, _LONGEST_STEP, _MOST_STEPS = 0.01, 0.25, 60
_FEWEST_NODES, _MOST_NODES, _MOST_UNKNOWNS = 9, 170, 700
# An e-fold change in the parameter counts for as much as this many in the states.
_PARAMETER_WEIGHT = 4.0


class LimitCycle(NamedTuple):
    """A limit cycle at one value of the parameter."""

    parameter: float
    period: float
    # The least and the most that are infected along it.
    extent: tuple[float, float]
    is_stable: bool


def _resampled(values: Vector, count: int) -> Vector:
    """Return a periodic function at `count` even nodes, by Fourier interpolation along axis 0."""
    return np.fft.irfft(np.fft.rfft(values, axis=0), count, axis=0) * count / len(values)


class LimitCycleBranch:
    """The branch of limit cycles that starts at a Hopf point.

    A position holds the logarithms of the positive states at each node, then the logarithm of the period, and
    then the scaled parameter.
    """

    def __init__(self, numerics: NumericModel, parameter: str, hopf: BranchPoint) -> None:
        self._numerics = numerics
        self._parameter = parameter
        self._hopf = hopf
        self._is_positive = hopf.state > 0
        self._parameter_unit = (abs(hopf.parameter) or 1.0) / _PARAMETER_WEIGHT
        self._n_positive = int(self._is_positive.sum())

    @property
    def direction(self) -> str | None:
        """Return "supercritical" or "subcritical", or None if the first cycle does not tell.

        It is supercritical if small cycles lie on the side where the equilibrium is unstable.
        """
        first = next(self._positions(), None)
        shift = 0.0 if first is None else first[-1] - self._hopf.parameter / self._parameter_unit
        if abs(shift) < 1e-10:
            return None
        return "supercritical" if shift * self._hopf.unstable_side > 0 else "subcritical"

    def within(self, span: tuple[float, float]) -> Iterator[LimitCycle]:
        """Yield the cycles along the branch, up to and including the first whose parameter is outside `span`.

        They end sooner if they shrink to another Hopf point, or grow too sharp to follow.
        """
        for position in self._positions():
            states = self._states(_resampled(self._nodes(position), 1024))
            cases = states[:, self._numerics.mask_of(self._numerics.case_compartments)].sum(axis=1)
            value = position[-1] * self._parameter_unit
            yield LimitCycle(
                value, math.exp(position[-2]), (cases.min(), cases.max()), self._is_stable(position)
            )
            if not span[0] <= value <= span[1]:
                return

    def _nodes(self, position: Vector) -> Vector:
        """Return the logarithms in a position, with the shape (nodes, positive states)."""
        return position[:-2].reshape(-1, self._n_positive)

    def _states(self, logarithms: Vector) -> Vector:
        """Return the states at each node, (nodes, states), from the positive ones' logarithms."""
        states = np.zeros((len(logarithms), len(self._is_positive)))
        states[:, self._is_positive] = np.exp(logarithms)
        return states

    def _numerics_at(self, value: float) -> NumericModel:
        return self._numerics.with_nearby_value(self._parameter, value)

    def _log_rates(self, numerics: NumericModel, states: Vector) -> Vector:
        """Return the rate of change of each positive state's logarithm, at each node."""
        return np.array([numerics.rates(x)[self._is_positive] / x[self._is_positive] for x in states])

    def _log_jacobians(self, numerics: NumericModel, states: Vector, log_rates: Vector) -> Vector:
        """Return the Jacobian of `log_rates` by the logarithms, of shape (nodes, positive, positive)."""
        sizes = states[:, self._is_positive]
        among = np.ix_(self._is_positive, self._is_positive)
        matrices = np.array([numerics.jacobian(x)[among] for x in states])
        return matrices * sizes[:, None, :] / sizes[:, :, None] - log_rates[:, :, None] * np.eye(
            self._n_positive
        )

    def _positions(self) -> Iterator[Vector]:
        """Yield the cycles' positions by pseudo-arclength continuation, adding nodes as they sharpen.

        There are none for a model with discrete steps or delays.
        """
        if not capabilities.allows(Operation.CYCLES, self._numerics.runner.outline.features):
            return
        hopf = self._hopf
        numerics = self._numerics_at(hopf.parameter)
        eigenvalues, eigenvectors = np.linalg.eig(
            self._log_jacobians(numerics, hopf.state[None], np.zeros((1, self._n_positive)))[0]
        )
        eigenvector = eigenvectors[:, np.abs(eigenvalues - 2j * np.pi / hopf.period).argmin()]
        wave = np.outer(np.exp(2j * np.pi * np.arange(_FEWEST_NODES) / _FEWEST_NODES), eigenvector).real
        equilibrium = np.tile(np.log(hopf.state[self._is_positive]), _FEWEST_NODES)
        position = np.append(equilibrium, [math.log(hopf.period), hopf.parameter / self._parameter_unit])
        tangent = np.append(wave, [0.0, 0.0])
        step = _FIRST_AMPLITUDE
        largest = 0.0
        for _ in range(_MOST_STEPS):
            weights = np.append(
                np.full(len(position) - 2, self._n_positive / (len(position) - 2)), [1.0, 1.0]
            )
            tangent = tangent / math.sqrt(weights @ tangent**2)
            corrected = self._correct(position + step * tangent, weights * tangent)
            if corrected is None:
                step /= 2
                if step < _FIRST_AMPLITUDE / 8:
                    return
                continue
            nodes = self._nodes(corrected)
            harmonics = np.abs(np.fft.rfft(nodes, axis=0)).max(axis=1) / len(nodes)
            amplitude = harmonics[1]
            if harmonics[-2:].max() > 1e-4 * amplitude:  # the nodes do not resolve this cycle
                count = 2 * (len(nodes) * 3 // 4) + 1
                if count > _MOST_NODES or count * self._n_positive > _MOST_UNKNOWNS:
                    return
                position, tangent = (
                    np.append(_resampled(self._nodes(x), count), x[-2:]) for x in (position, tangent)
                )
                continue
            yield corrected
            largest = max(largest, amplitude)
            if largest > 4 * amplitude and amplitude < _FIRST_AMPLITUDE:
                return
            is_shrinking = amplitude < largest
            position, tangent = corrected, corrected - position
            step = min(2 * step, _LONGEST_STEP, 1.5 * amplitude if is_shrinking else math.inf)

    def _correct(self, position: Vector, normal: Vector) -> Vector | None:
        """Return the cycle in the plane through `position` with this `normal`, or None.

        Newton's method solves the collocation equations, together with the conservation laws.
        """
        from scipy.linalg import block_diag

        n_nodes = len(self._nodes(position))
        laws = self._numerics.conservation_laws
        wavenumbers = 2j * np.pi * np.fft.fftfreq(n_nodes, 1 / n_nodes)
        differentiation = np.kron(
            np.fft.ifft(wavenumbers[:, None] * np.fft.fft(np.eye(n_nodes), axis=0), axis=0).real,
            np.eye(self._n_positive),
        )
        # The last two equations keep the phase and the length of the step.
        borders = [np.append(differentiation @ position[:-2], [0.0, 0.0]), normal]
        for _ in range(8):
            states = self._states(self._nodes(position))
            period = math.exp(position[-2])
            value = position[-1] * self._parameter_unit
            try:
                here, moved = self._numerics_at(value), self._numerics_at(value + 1e-7 * self._parameter_unit)
                log_rates = self._log_rates(here, states)
                total = states.mean(axis=0).sum()
                by_parameter = (self._log_rates(moved, states) - log_rates).ravel() / 1e-7
                conservation_errors = laws @ (states.mean(axis=0) - here.start) / total
            except CompartcError:
                return None
            by_state = differentiation - period * block_diag(*self._log_jacobians(here, states, log_rates))
            weighted = laws[:, None, self._is_positive] * states[:, self._is_positive]
            by_total = weighted.reshape(len(laws), n_nodes * self._n_positive) / n_nodes / total
            matrix = np.vstack(
                [
                    np.column_stack([by_state, -period * log_rates.ravel(), -period * by_parameter]),
                    np.pad(by_total, ((0, 0), (0, 2))),
                    *borders,
                ]
            )
            residual = np.concatenate(
                [
                    differentiation @ position[:-2] - period * log_rates.ravel(),
                    conservation_errors,
                    [0.0, 0.0],
                ]
            )
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            if len(laws):
                step = np.linalg.lstsq(matrix, -residual, rcond=None)[0]
            else:
                step = np.linalg.solve(matrix, -residual)
            if np.abs(step).max() > 1:
                return None
            position = position + step
            if np.abs(step).max() < 1e-6:
                return position
        return None

    def _is_stable(self, position: Vector) -> bool:
        """Return whether the cycle is stable, by its Floquet multipliers.

        The monodromy matrix comes from the Magnus expansion to fourth order.
        """
        from scipy.linalg import expm

        numerics = self._numerics_at(position[-1] * self._parameter_unit)
        states = self._states(self._nodes(position))
        jacobians = self._log_jacobians(numerics, states, self._log_rates(numerics, states))
        period = math.exp(position[-2])
        n_intervals = int(np.clip(period * spectral_radius(jacobians), 256, 8192))
        fine = _resampled(jacobians, 2 * n_intervals) * period / n_intervals
        start = fine[::2]
        middle = fine[1::2]
        end = np.roll(fine[::2], -1, axis=0)
        monodromy = np.eye(self._n_positive)
        for factor in expm((start + 4 * middle + end) / 6 - (start @ end - end @ start) / 12):
            monodromy = factor @ monodromy
        if not np.isfinite(monodromy).all():
            return False
        multipliers = np.linalg.eigvals(monodromy)
        # One is 1 for the motion along the cycle, and one for each conserved total.
        others = multipliers[np.argsort(np.abs(multipliers - 1))[1 + len(self._numerics.conservation_laws) :]]
        return bool((np.abs(others) < 1).all())
