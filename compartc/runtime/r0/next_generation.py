"""The matrices F and V of van den Driessche and Watmough (2002), and the spectral radius of F V⁻¹."""

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.chain_rule import Array, assemble
from compartc.runtime.core.failure import SimulationError

Mask = NDArray[np.bool_]

# The value that stands for an infected state in the limit of no infection.
TRACE = 1e-200
# One whose powers up to the 13th do not underflow.
LARGER_TRACE = 1e-22
# Entries of F and V below this size vanish in that limit.
NEGLIGIBLE = 1e-160


class NextGeneration(abc.ABC):
    """The factors of the next-generation matrix: F is `new`, and V is `transfers`.

    The static methods are the linear algebra, dense or sparse, that suits a model of its size.
    """

    new: Any
    transfers: Any

    @abc.abstractmethod
    def __init__(self, links: Array, partials: Array, nodes: int, count: int) -> None:
        """Assemble F and V for `count` infected states, from a chain rule with so many `nodes`."""

    @staticmethod
    @abc.abstractmethod
    def eigenvalues(matrix: Any) -> NDArray[Any]:
        """Return the eigenvalues of a Jacobian."""

    @staticmethod
    @abc.abstractmethod
    def solve_shifted(matrix: Any, shift: Any, vector: Array) -> Array:
        """Return the solution of (diag(shift) - matrix) x = vector. `shift` may be a number."""

    @abc.abstractmethod
    def entered(self) -> Mask:
        """Return a mask of the states that new infections enter."""

    @abc.abstractmethod
    def row_sums(self) -> Array:
        """Return the sums of the rows of F and of |V|, of shape (2, infected) or (2, members, infected)."""

    @abc.abstractmethod
    def reached(self, starts: Mask) -> Mask:
        """Return a mask of these states, and of all that cases in them lead to."""

    @abc.abstractmethod
    def restrict_to(self, states: Mask) -> Self:
        """Change F and V in place, so that cases in other states infect nobody. Return self."""

    @abc.abstractmethod
    def mix_with(self, sides: Iterable[tuple[Any, Self]]) -> Self:
        """Move F and V towards those on the other side of each threshold, by that side's weight."""

    @abc.abstractmethod
    def take_limit(self, further: Self) -> Mask:
        """Take the limit of no infection in place, given F and V `further` from it.

        Return a mask of the states whose columns have no finite limit.
        """

    @abc.abstractmethod
    def spectral_radius(self, names: Sequence[str]) -> float:
        """Return the spectral radius of F V⁻¹. Raise where the assumptions of the theory fail.

        `names` are those of the infected states, for the message.
        """

    def _never_empties_error(self, names: Sequence[str]) -> SimulationError:
        """Return the error for a V that is no non-singular M-matrix, and name a state that is at fault.

        The solution of (V + εI) x = 1 is how many cases each state holds if all are fed at the rate 1 and
        drained at a tiny rate ε. It is negative in a state that multiplies, and huge in one with no way out.
        """
        drain = 1e-9 * (np.abs(self.transfers.diagonal()).max() or 1.0)
        held = self.solve_shifted(-self.transfers, drain, np.ones(len(names)))
        state = names[int(held.argmin() if held.min() < 0.0 else held.argmax())]
        cause = f"R0 is undefined: even without new infections, `{state}` never empties"
        remedy = (
            "give it an outflow, or mark the flow that feeds it as `new`; to end a fixed stay, write its "
            "inflow delayed, with any history as the third argument: `delay(inflow, tau, 0)`"
        )
        return SimulationError("r0", cause, remedy)


def limit_behaviour(nearer: Array, further: Array) -> tuple[Mask, Mask]:
    """Return masks of the entries that still change, and that grow, as infection tends to 0."""
    moving = np.abs(nearer - further) > 1e-9 * np.abs(nearer)
    return moving, moving & (np.abs(nearer) > np.abs(further))


def certified_r0(guess: float, exceeds_r0: Callable[[float], bool]) -> float:
    """Return R0: the guess if `exceeds_r0` confirms it, and otherwise by bisection.

    `exceeds_r0(r)` says whether V - F / r is a non-singular M-matrix, which it is exactly if r > R0 (Berman
    and Plemmons 1979, chapter 6). Where infection moves mostly one way, the eigenvalues are ill-conditioned
    and `guess` can be far out. The M-matrix test reads only the signs of pivots, and stays reliable.
    """
    if guess > 0.0 and exceeds_r0(guess * (1.0 + 1e-9)) and not exceeds_r0(guess * (1.0 - 1e-9)):
        return guess
    high = guess if guess > 0.0 else 1.0
    while high < 1e300 and not exceeds_r0(high):
        high *= 1e3
    low = 1e-15 * high
    if exceeds_r0(low):
        return 0.0
    while high > low * (1.0 + 1e-12):
        middle = low**0.5 * high**0.5
        low, high = (low, middle) if exceeds_r0(middle) else (middle, high)
    return high


def negative_rate_error(fault: str, target: str, source: str) -> SimulationError:
    """Return the error for an entry of F or V that has the wrong sign."""
    cause = f"R0 is undefined: {fault} into `{target}` fall as {source} grows"
    return SimulationError("r0", cause, "look for a negative rate, such as 1 - p with p above 1")


def infinite_rate_error(fault: str, target: str) -> SimulationError:
    """Return the error for an entry of F or V that is infinite or NaN."""
    cause = f"R0 is undefined: {fault} into `{target}` have no finite slope at the disease-free state"
    return SimulationError("r0", cause, "look for a division by 0, or a root of a negative number")


def have_positive_pivots(matrices: Array) -> Any:
    """Return whether elimination without row swaps finds only positive pivots, for a stack of matrices.

    With no positive entry off its diagonal, such a matrix is a non-singular M-matrix.
    """
    matrices = np.array(matrices)
    for k in range(matrices.shape[-1] - 1):
        below = matrices[..., k + 1 :, k]
        rows = k + 1 + np.flatnonzero(below.reshape(-1, below.shape[-1]).any(axis=0))
        multiples = matrices[..., rows, k, None] / matrices[..., k, k, None, None]
        matrices[..., rows, k + 1 :] -= multiples * matrices[..., None, k, k + 1 :]
    return (matrices.diagonal(axis1=-2, axis2=-1) > 0.0).all(axis=-1)


class DenseNextGeneration(NextGeneration):
    """F and V as arrays of shape (infected, infected).

    If the partial derivatives have members as a last axis, the matrices have them as a first.
    """

    def __init__(self, links: Array, partials: Array, nodes: int, count: int) -> None:
        gradients = np.empty((nodes, count, *partials.shape[1:]))
        assemble(links, partials, gradients)
        both = gradients[: 2 * count] if partials.ndim == 1 else gradients[: 2 * count].transpose(2, 0, 1)
        self.new = both[..., :count, :]
        self.transfers = both[..., count:, :]
        self._identity = np.eye(count)

    @staticmethod
    def eigenvalues(matrix: Array) -> NDArray[Any]:
        return np.linalg.eigvals(matrix)

    @staticmethod
    def solve_shifted(matrix: Array, shift: Any, vector: Array) -> Array:
        return np.linalg.solve(np.eye(len(vector)) * shift - matrix, vector)

    def entered(self) -> Mask:
        return np.asarray((np.abs(self.new) > NEGLIGIBLE).any(axis=-1))

    def row_sums(self) -> Array:
        return np.array([self.new.sum(axis=-1), np.abs(self.transfers).sum(axis=-1)])

    def reached(self, starts: Mask) -> Mask:
        """Return a mask of these states, and of all that cases in them lead to."""
        edges = (np.abs(self.new) > NEGLIGIBLE) | (np.abs(self.transfers) > NEGLIGIBLE)
        while True:
            further = starts | (edges & starts[..., None, :]).any(axis=-1)
            if (further == starts).all():
                return starts
            starts = further

    def restrict_to(self, states: Mask) -> Self:
        diagonal = self.transfers * self._identity
        self.new = np.where(states[..., None, :], self.new, 0.0)
        own = np.where(diagonal > 0.0, diagonal, self._identity)
        self.transfers = np.where(states[..., None, :], self.transfers, own)
        return self

    def mix_with(self, sides: Iterable[tuple[Any, Self]]) -> Self:
        new, transfers = self.new, self.transfers
        for weight, side in sides:
            weights = np.asarray(weight)[..., None, None]
            self.new = self.new + weights * (side.new - new)
            self.transfers = self.transfers + weights * (side.transfers - transfers)
        return self

    def take_limit(self, further: Self) -> Mask:
        nearer = np.array([self.new, self.transfers])
        moving, steep = limit_behaviour(nearer, np.array([further.new, further.transfers]))
        self.new, self.transfers = np.where(moving, 0.0, nearer)
        return np.asarray(steep.any(axis=(0, -2)))

    def spectral_radius(self, names: Sequence[str]) -> float:
        """Return the spectral radius of F V⁻¹. Raise unless F >= 0 and V is a non-singular M-matrix."""
        new, transfers = self.new, self.transfers
        between = np.diag(transfers.diagonal()) - transfers
        for matrix, fault in ((new, "new infections"), (between, "transfers")):
            if not np.isfinite(matrix).all():
                raise infinite_rate_error(fault, names[np.isfinite(matrix).all(axis=1).argmin()])
            if matrix.min() < -1e-12 * np.abs(matrix).max():
                target, source = np.unravel_index(matrix.argmin(), matrix.shape)
                raise negative_rate_error(fault, names[target], f"`{names[source]}`")
        if not have_positive_pivots(transfers - 1e-13 * np.abs(transfers) * self._identity):
            raise self._never_empties_error(names)
        return self._radius_of(new, transfers)

    @staticmethod
    def _radius_of(new: Array, transfers: Array) -> float:
        """Return the spectral radius of F V⁻¹. Above four states, `certified_r0` confirms it."""
        guess = float(np.abs(np.linalg.eigvals(np.linalg.solve(transfers.T, new.T))).max())
        if len(new) <= 4 or new.min() < 0.0 or (transfers - np.diag(transfers.diagonal())).max() > 0.0:
            return guess
        return certified_r0(guess, lambda r: have_positive_pivots(transfers - new / r))

    def spectral_radii(self) -> Array:
        """Return the spectral radius for each member, or NaN for one to be left to `spectral_radius`.

        That is where F or V has an entry of the wrong sign, however small, or V is no non-singular M-matrix.
        """
        identity, axes = self._identity, (1, 2)
        is_sound = (np.isfinite(self.new) & (self.new >= 0.0) & (self.transfers * (1 - identity) <= 0)).all(
            axes
        )
        is_sound &= have_positive_pivots(self.transfers - 1e-13 * np.abs(self.transfers) * identity)
        new, transfers = (np.where(is_sound[:, None, None], x, identity) for x in (self.new, self.transfers))
        generations = np.linalg.solve(transfers.transpose(0, 2, 1), new.transpose(0, 2, 1))
        is_sound &= np.isfinite(generations).all(axes)
        values = np.abs(np.linalg.eigvals(np.where(is_sound[:, None, None], generations, identity))).max(
            axis=1
        )
        if len(identity) > 4:
            above, below = (
                have_positive_pivots(transfers - new / (values * x)[:, None, None])
                for x in (1 + 1e-9, 1 - 1e-9)
            )
            for k in np.flatnonzero(is_sound & (below | ~above)):
                values[k] = self._radius_of(new[k], transfers[k])
        return np.where(is_sound, values, np.nan)
