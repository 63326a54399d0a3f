"""The maximum-likelihood fit of a stochastic model, as a filter of any kind has found it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, as_dicts
from compartc.inference.fitting.prediction import FittedValues
from compartc.inference.observations.series import ObservedSeries
from compartc.inference.observations.weekdays import WeekdayFactors, weekday_fields
from compartc.simulate.options import RunOptions
from compartc.simulate.trajectory import Vector


class Estimate(NamedTuple):
    """An estimate, its 95% profile interval, and the standard deviation that another seed would give it."""

    value: float
    low: float = np.nan
    high: float = np.nan
    monte_carlo_error: float = np.nan


class Evaluation(NamedTuple):
    """What a filter gives at the estimates.

    `predicted` has each observation's mean and the ends of its 95% band, given the earlier times. Its shape
    is (observations, 3).
    """

    log_likelihood: float
    se: float
    predicted: Vector


class OneStepPrediction(FittedValues):
    """Each observation's prediction from the earlier times. `predicted` is that of an `Evaluation`."""

    def __init__(self, series: Sequence[ObservedSeries], outline: Outline, predicted: Vector) -> None:
        super().__init__(series, outline)
        self._predicted = predicted

    def bands(self) -> Iterator[tuple[Vector, Vector, Vector]]:
        ends = np.cumsum([len(item.t) for item in self.series])
        for of_series in np.split(self._predicted, ends[:-1]):
            fitted, low, high = of_series.T
            yield fitted, low, high


@dataclass
class FilterFit:
    """A finished fit. It has those members of `FitResult` that a `Fit` reads.

    Attributes:
        found: The estimate of each unknown, and `r0_found` that of R0, if there is one.
        filter_fields: The entries of the JSON that say which data and which filter were used.
        note: The filter in words.
        is_partial: Whether the user interrupted the search.
        remainders: For each `with weekdays`, the estimate of the factor that follows from the others.
    """

    outline: Outline
    options: RunOptions
    series: Sequence[ObservedSeries]
    found: dict[str, Estimate]
    r0_found: Estimate | None
    r0_caveats: list[Diagnostic]
    evaluation: Evaluation
    filter_fields: dict[str, Any]
    note: str
    search_warnings: list[Diagnostic]
    is_partial: bool
    remainders: dict[WeekdayFactors, Estimate] = field(default_factory=dict)

    @property
    def estimates(self) -> dict[str, float]:
        return {name: x.value for name, x in self.found.items()}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        return {name: (x.low, x.high) for name, x in self.found.items()}

    @property
    def with_remainders(self) -> dict[str, Estimate]:
        return self.found | {factors.remaining: x for factors, x in self.remainders.items()}

    @property
    def weekday_fields(self) -> dict[str, Any]:
        return weekday_fields(list(self.remainders), self.with_remainders)

    @property
    def monte_carlo_errors(self) -> dict[str, float]:
        return {name: x.monte_carlo_error for name, x in self.found.items()}

    @property
    def r0(self) -> float | None:
        return None if self.r0_found is None else self.r0_found.value

    @property
    def r0_interval(self) -> tuple[float, float] | None:
        return None if self.r0_found is None else (self.r0_found.low, self.r0_found.high)

    @property
    def log_likelihood(self) -> float:
        return self.evaluation.log_likelihood

    @property
    def se(self) -> float:
        return self.evaluation.se

    @property
    def aic(self) -> float:
        return 2 * len(self.found) - 2 * self.log_likelihood

    @cached_property
    def prediction(self) -> OneStepPrediction:
        return OneStepPrediction(self.series, self.outline, self.evaluation.predicted)

    @property
    def warnings(self) -> list[Diagnostic]:
        """Return the warnings of the search, of the residuals and of R0."""
        warnings = [*self.search_warnings, *self.prediction.misfits()]
        return warnings + [caveat for caveat in self.r0_caveats if caveat not in warnings]

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of the fit's JSON."""
        r0 = None
        if self.r0_found is not None:
            error = self.r0_found.monte_carlo_error
            r0 = {"value": self.r0, "interval": self.r0_interval, "monte_carlo_error": error}
        return {
            "model": self.outline.name,
            "scenario": self.options.scenario,
            "method": "maximum likelihood",
            **self.filter_fields,
            "seed": self.options.seed,
            "estimates": self.estimates,
            "intervals": self.intervals,
            **self.weekday_fields,
            "monte_carlo_errors": self.monte_carlo_errors,
            "log_likelihood": self.log_likelihood,
            "se": self.se,
            "aic": self.aic,
            "r0": r0,
            "parameters": None,  # keeps the place for those of `FixedValues`
            "residuals": self.prediction.table,
            "partial": self.is_partial,
            "warnings": as_dicts(self.outline.warnings, self.warnings),
        }
