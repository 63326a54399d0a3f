"""The log-likelihood of data, with its gradient and Fisher information, at many points at once.

*Values* are the unknowns in the model's own units. *Points* are the same in the coordinates of a search. Both
have a row for each member of one ensemble of runs. The *arguments* of a series are those of its distribution,
such as a mean and a dispersion, each of shape (members, times).
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.inference.observations.row_plan import Arguments, RowPlan
from compartc.inference.observations.series import SQUARES, ObservedSeries
from compartc.inference.observations.version_notes import data_fields
from compartc.model.distributions import OBSERVATION_FAMILIES, ObservationFamily
from compartc.runtime.core.memory import LANES
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.tasks import FAILED, Task
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

# The step of central differences, in coordinates. Members that step together differ smoothly.
NUDGE = 1e-5
_MOST_HELD = 4_000_000


class Coordinates(Protocol):
    """A map from the coordinates of a search to the model's values, with a row for each member."""

    def values(self, coordinates: Any) -> Vector: ...

    def for_members(self, values: Vector) -> Values: ...


U = TypeVar("U", bound=Coordinates)


class QuadraticModel(NamedTuple):
    """A log-density to second order, at each of n points in d dimensions.

    The shapes are (n,), (n, d) and (n, d, d). The information stands in for minus the Hessian, and is
    positive semidefinite.
    """

    log_density: Vector
    gradient: Vector
    fisher_information: Vector


def stencil(points: Vector) -> Vector:
    """Return the 2d + 1 rows that central differences need for each point in d dimensions.

    They are the point itself, then the point nudged up along each axis, then down.
    """
    unit = NUDGE * np.eye(points.shape[1])
    return (points[:, None] + np.concatenate([0 * unit[:1], unit, -unit])).reshape(-1, len(unit))


def central_differences(values: Vector) -> Vector:
    """Return the derivatives along each axis, from values of shape (points, 2d + 1, ...) on stencils."""
    count = values.shape[1] // 2
    return (values[:, 1 : 1 + count] - values[:, 1 + count :]) / (2 * NUDGE)


def _given_other_residuals(residuals: Vector) -> Vector:
    """Return the log density of each residual of least squares, given the others in its row.

    A posterior integrates out the sd that they share, under the prior 1 / sd. That leaves Student's t.
    """
    from scipy import stats

    freedom = residuals.shape[1] - 1
    squares = residuals**2
    others = np.maximum(squares.sum(axis=1, keepdims=True) - squares, 1e-200)
    return stats.t.logpdf(residuals, freedom, scale=np.sqrt(others / freedom))


class Likelihood(Generic[U]):
    """The likelihood of some series of data, as a function of the unknowns.

    Least squares (`is_squares`) is a normal likelihood with one standard deviation, at its best value for
    each point. `size` is the number of observations, and `failure` the error of the latest run that failed.
    """

    def __init__(
        self,
        runner: Runner,
        options: RunOptions,
        unknowns: U,
        series: Sequence[ObservedSeries],
        is_squares: bool,
    ) -> None:
        self.unknowns, self.series, self.is_squares = unknowns, series, is_squares
        self.size = sum(len(item.t) for item in series)
        self._plan = RowPlan(series)
        self.job = RowsJob(runner, options._replace(times=self._plan.times))
        self._most_members = max(_MOST_HELD // (self.job.width + len(self._plan.picks)) // LANES, 1) * LANES
        self.failure: Diagnostic | None = None

    def copy(self, unknowns: U | None = None, job: RowsJob | None = None) -> "Likelihood[U]":
        """Return a shallow copy, with other unknowns or another job."""
        other = copy.copy(self)
        other.unknowns = unknowns or self.unknowns
        other.job = job or self.job
        return other

    def at_times(self, times: Sequence[Vector]) -> "Likelihood[U]":
        """Return a copy whose `formulas` are at these times, which are given for each series."""
        series = [
            dataclasses.replace(item.as_final(), t=t) for item, t in zip(self.series, times, strict=True)
        ]
        return self.of(series, self.unknowns)

    def of(self, series: Sequence[ObservedSeries], unknowns: U) -> "Likelihood[U]":
        """Return the likelihood of other series and unknowns, under the same model and options."""
        return Likelihood(self.job.runner, self.job.options, unknowns, series, self.is_squares)

    def family(self, series: ObservedSeries) -> ObservationFamily:
        """Return the distribution that a series is fitted with."""
        return series.distribution(self.is_squares)

    def _formulas(self, values: Vector) -> Arguments:
        """Run one batch of members, and return the arguments of each series."""
        batch = self.job(Task(0, len(values), self.unknowns.for_members(values)))
        if FAILED in batch.faults:
            self.failure = batch.faults[FAILED][1]
        return self._plan.arguments(self.job, batch)

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of a result's JSON that say which data were used."""
        return data_fields(self.series) | {"observations": self.size}

    def no_start_error(self) -> CompartcError:
        """Return the error for a search in which no start had a finite likelihood."""
        hint = (
            "each `sd` and `k` must be positive, and each `p` between 0 and "
            "1; check the ranges and the first guesses"
        )
        diagnostic = Diagnostic("E601", "no start has a finite likelihood", hint)
        return CompartcError(*filter(None, [self.failure]), diagnostic)

    def run_warnings(self, values: Vector) -> list[Diagnostic]:
        """Return the warnings of the run at one set of values."""
        batch = self.job(Task(0, 1, self.unknowns.for_members(values[None])))
        self.job.outputs(batch, self._plan.picks)
        return batch.warnings()

    def formulas(self, values: Vector) -> Arguments:
        """Return the arguments of the spec's own distributions, or for least squares the mean alone."""
        most = self._most_members
        parts = [self._formulas(values[first : first + most]) for first in range(0, len(values), most)]
        by_series = parts[0]
        if len(parts) > 1:
            by_series = [
                tuple(map(np.concatenate, zip(*each, strict=True))) for each in zip(*parts, strict=True)
            ]
        pairs = zip(self.series, by_series, strict=True)
        if not self.is_squares:
            return [OBSERVATION_FAMILIES[item.family].sanitise(*arguments) for item, arguments in pairs]
        return [
            x if item.family == SQUARES else (OBSERVATION_FAMILIES[item.family].centre(*x),)
            for item, x in pairs
        ]

    def arguments(self, values: Vector, group: int = 1) -> Arguments:
        """Return the arguments of the distributions that are fitted, for each row of values.

        For least squares they are the mean and the root mean square of the residuals. Each `group` of
        consecutive members then shares the standard deviation of its first.
        """
        formulas = self.formulas(values)
        if not self.is_squares:
            return formulas
        squares = sum(
            (self._weighted_residuals(item, mean)[0] ** 2).sum(axis=1)
            for item, (mean,) in zip(self.series, formulas, strict=True)
        )
        sd = np.repeat(np.sqrt(np.maximum(squares, 1e-200)[::group] / self.size), group)[:, None]
        return [(mean, np.broadcast_to(sd, mean.shape)) for (mean,) in formulas]

    def _weighted_residuals(self, item: ObservedSeries, mean: Vector) -> tuple[Vector, Any]:
        """Return the residuals of least squares, and what each was divided by to give them one variance."""
        if item.completeness is None:
            return item.values - mean, np.ones(len(item.t))
        family = self.family(item)
        widening = np.sqrt(family.variance(0.0, 1.0))
        return (item.values - family.mean(mean, 1.0)) / widening, widening

    def _total(self, arguments: Arguments) -> Vector:
        """Return each member's log-likelihood, summed over all series and times."""
        pairs = zip(self.series, arguments, strict=True)
        return np.sum(
            [self.family(item).log_density(item.values, *x).sum(axis=1) for item, x in pairs], axis=0
        )

    @np.errstate(all="ignore")
    def heights(self, values: Vector) -> Vector:
        """Return the log-likelihood of each row of values. Where a run fails, it is minus infinity."""
        parts = np.split(values, range(self._most_members, len(values), self._most_members))
        totals = np.concatenate([self._total(self.arguments(part)) for part in parts])
        return np.where(np.isfinite(totals), totals, -np.inf)

    @np.errstate(all="ignore")
    def pointwise(self, values: Vector) -> Vector:
        """Return each observation's log density given the others: shape (members, observations)."""
        log_densities = np.empty((len(values), self.size))
        for first in range(0, len(values), self._most_members):
            members = slice(first, first + self._most_members)
            pairs = zip(self.series, self.formulas(values[members]), strict=True)
            if self.is_squares:
                weighted = [self._weighted_residuals(item, mean) for item, (mean,) in pairs]
                residuals, widening = map(np.hstack, zip(*weighted, strict=True))
                log_densities[members] = _given_other_residuals(residuals) - np.log(widening)
            else:
                parts = [self.family(item).log_density(item.values, *x) for item, x in pairs]
                log_densities[members] = np.hstack(parts)
        return log_densities

    @np.errstate(all="ignore")
    def quadratic_model(self, points: Vector) -> QuadraticModel:
        """Return the log-likelihood at each point, with its gradient and the expected information.

        The derivatives are central differences. Where any run of a stencil fails, the log-likelihood is minus
        infinity and the derivatives are 0.
        """
        count = len(points)
        group = 2 * points.shape[1] + 1
        arguments = self.arguments(self.unknowns.values(stencil(points)), group)
        totals = self._total(arguments).reshape(count, group)
        information = np.zeros((count, group // 2, group // 2))
        for item, series_arguments in zip(self.series, arguments, strict=True):
            for quantity, weight in self.family(item).information(*series_arguments):
                jacobian = central_differences(quantity.reshape(count, group, -1))
                information += (jacobian * weight[::group, None]) @ jacobian.transpose(0, 2, 1)
        is_finite = np.isfinite(totals).all(axis=1) & np.isfinite(information).all(axis=(1, 2))
        totals[~is_finite] = 0.0
        information[~is_finite] = 0.0
        return QuadraticModel(
            np.where(is_finite, totals[:, 0], -np.inf), central_differences(totals), information
        )
