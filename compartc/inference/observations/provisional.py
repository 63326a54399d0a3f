"""The distribution of reports that are still to be revised, given that of their final values.

A report's mean is the final mean times the completeness, and times a factor of mean 1 whose logarithm has the
standard deviation `revision_sd`. Each family is replaced by the nearest that has this mean and variance.
"""

import numpy as np
from numpy.random import Generator

from compartc.model.distributions import OBSERVATION_FAMILIES, Information, ObservationFamily, Values
from compartc.simulate.trajectory import Vector

_WIDER = {"poisson": "negbin", "binomial": "betabinomial"}
# A dispersion k of this size is none, to the digits that a likelihood has.
_NO_DISPERSION = 1e12


class Provisional(ObservationFamily):
    """The family `name`, for rows with this `completeness` and `revision_sd`.

    It takes the arguments of the final values, whose last axis is that of the rows.
    """

    def __init__(self, name: str, completeness: Vector, revision_sd: Vector) -> None:
        self.name = name
        self._completeness, self._sd = completeness, revision_sd
        self._wider = OBSERVATION_FAMILIES[_WIDER.get(name, name)]

    def of_reports(self, *arguments: Values) -> tuple[Values, ...]:
        """Return the arguments of the wider family."""
        share, variance = self._completeness, np.expm1(self._sd**2)
        match self.name, arguments:
            case "poisson", (mean,):
                return share * mean, 1 / (variance + 1 / _NO_DISPERSION)
            case "negbin", (mean, k):
                return share * mean, k / (1 + variance * (1 + k))
            case "normal" | "roundednormal", (mean, sd):
                return share * mean, share * np.sqrt(sd**2 * (1 + variance) + mean**2 * variance)
            case "lognormal", (median, sd):
                return share * median * np.exp(-(self._sd**2) / 2), np.hypot(sd, self._sd)
            case "binomial", (n, p):
                return n, *_beta_of_reports(p, _NO_DISPERSION, share, variance)
            case "betabinomial", (n, p, k):
                return n, *_beta_of_reports(p, k, share, variance)
        raise NotImplementedError(self.name)

    def _wider_arguments(self, arguments: tuple[Values, ...]) -> tuple[Values, ...]:
        """Return what `of_reports` does, broadcast to one shape."""
        return tuple(np.broadcast_arrays(*self.of_reports(*arguments)))

    def log_density(self, x: Values, *arguments: Values) -> Values:
        return self._wider.log_density(x, *self._wider_arguments(arguments))

    def centre(self, *arguments: Values) -> Values:
        return self._wider.centre(*self._wider_arguments(arguments))

    def mean(self, *arguments: Values) -> Values:
        return self._wider.mean(*self._wider_arguments(arguments))

    def variance(self, *arguments: Values) -> Values:
        return self._wider.variance(*self._wider_arguments(arguments))

    def draw(self, generator: Generator, *arguments: Values) -> Values:
        return self._wider.draw(generator, *self._wider_arguments(arguments))

    def information(self, *arguments: Values) -> Information:
        return self._wider.information(*self._wider_arguments(arguments))

    def validated(self, *arguments: Values) -> tuple[Values, ...]:
        return OBSERVATION_FAMILIES[self.name].validated(*arguments)

    def log_density_to_edges(self, x: float, *arguments: Values) -> Values:
        return self._wider.log_density_to_edges(x, *self._wider_arguments(arguments))

    @np.errstate(all="ignore")
    def exact_draw(self, generator: Generator, *arguments: Values) -> Values:
        valid = self.validated(*(np.asarray(x, float) for x in arguments))
        return self._wider.exact_draw(generator, *self._wider_arguments(valid))


class ProvisionalSquares(Provisional):
    """The normal errors of least squares, with their one standard deviation times each row's `widening`."""

    def __init__(self, completeness: Vector, revision_sd: Vector, widening: Vector) -> None:
        super().__init__("normal", completeness, revision_sd)
        self._widening = widening

    def of_reports(self, *arguments: Values) -> tuple[Values, ...]:
        mean, sd = arguments
        return self._completeness * mean, self._widening * sd


def widening_of_squares(values: Vector, revision_sd: Vector) -> Vector:
    """Return how many times as much as a final row each row scatters, under least squares.

    The weights must be known before the fit, so the scatter of final rows is judged by second differences.
    """
    scatter = np.sqrt(np.mean(np.diff(values, 2) ** 2) / 6) if len(values) > 2 else np.abs(values).max()
    scatter = max(scatter, 1e-3 * np.abs(values).max(), 1e-300)
    return np.sqrt(1 + (values / scatter) ** 2 * np.expm1(revision_sd**2))


def _beta_of_reports(p: Values, k: Values, share: Vector, variance: Vector) -> tuple[Values, Values]:
    """Return the mean and the k of the beta distribution of a report's probability.

    The final probability is beta with the mean `p` and this `k`. A report's is that times the completeness
    `share`, and times a factor of mean 1 with this `variance`. The result matches its mean and variance.
    """
    mean = np.minimum(share * p, np.maximum(p, 1 - 1e-9))
    # The correlation between two trials is 1 / (k + 1).
    own = share * (1 - p) / (k + 1) * (1 + variance)
    correlation = (own + mean * variance) / np.maximum(1 - mean, 1e-15)
    return mean, 1 / np.clip(correlation, 1 / _NO_DISPERSION, np.maximum(0.9, 1 / (k + 1))) - 1
