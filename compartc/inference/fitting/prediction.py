"""What a fit predicts, and how well that covers the data."""

import abc
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.fitting.likelihood import Likelihood
from compartc.inference.fitting.profile import covariance
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.trajectory import Vector, time_columns
from compartc.spelling import listed

_PARAMETER_DRAWS, _DRAWS = 256, 4000
_MOST_DRAWN, _MOST_AT_ONCE = 20_000_000, 2_000_000


def draw_count(likelihood: Likelihood[Any]) -> int:
    """Return how many sets of values a prediction band is made from."""
    return int(np.clip(_MOST_AT_ONCE // likelihood.size, 32, _PARAMETER_DRAWS))


def normal_draws(
    likelihood: Likelihood[Any], best: Vector, point: Vector, information: Vector, seed: int, count: int = 0
) -> Vector:
    """Draw values from the normal approximation at `point`, less those that the data rule out.

    `best` are the values at the coordinates `point`. A draw is dropped if a likelihood-ratio test rejects it
    at 0.1%. Without a `count`, as many are drawn as a band needs.
    """
    generator = np.random.default_rng(seed)
    spread = covariance(information, 0.3)
    count = count or draw_count(likelihood)
    points = generator.multivariate_normal(point, spread, count, check_valid="ignore")
    values = np.vstack([best, likelihood.unknowns.values(points)])
    log_likelihoods = likelihood.heights(values)
    return values[log_likelihoods >= log_likelihoods[0] - special.chdtri(len(best), 1e-3) / 2][1:]


class FittedValues(abc.ABC):
    """What a model makes of `size` observations in `series`, and checks of the residuals."""

    def __init__(self, series: Sequence[ObservedSeries], outline: Outline) -> None:
        self.series, self._outline = series, outline
        self.size = sum(len(item.t) for item in series)

    @abc.abstractmethod
    def bands(self) -> Iterator[tuple[Vector, Vector, Vector]]:
        """Yield for each series the fitted values, and the lower and upper ends for 95% of new data."""

    @cached_property
    def table(self) -> dict[str, Any]:
        """Return the columns of the table of residuals, which has a row for each observation."""
        fitted, low, high = map(np.concatenate, zip(*self.bands(), strict=True))
        observed = np.concatenate([item.values for item in self.series])
        return (
            {"series": np.concatenate([[item.name] * len(item.t) for item in self.series])}
            | time_columns(self._outline, np.concatenate([item.t for item in self.series]))
            | {
                "observed": observed,
                "fitted": fitted,
                "residual": observed - fitted,
                "low": low,
                "high": high,
            }
        )

    def running_totals(self) -> Iterator[Diagnostic]:
        """Yield a warning for each series that looks cumulative but is fitted as new counts.

        New counts may rise all along too. But they scatter about the curve as counts do, each on its own.
        """
        n_strata = Counter(item.header for item in self.series)
        n_rising = Counter(item.header for item in self.series if item.never_falls)
        warned = set()
        for k, item in enumerate(self.series):
            # Among many strata of one column, a few rise all along by chance.
            is_usual = 2 * n_rising[item.header] >= n_strata[item.header]
            if not (item.never_falls and is_usual) or item.header in warned:
                continue
            observed, fitted = self._fitted[k]
            residuals = (observed - fitted) / np.sqrt(np.abs(fitted) + 1e-3 * observed.max())
            is_named = re.search(r"cum|kum|to.?date|gesamt", item.header, re.IGNORECASE)
            rounding = 0 if (observed % 1).any() else 2
            is_exact = np.abs(observed - fitted).max() <= max(1e-4 * observed.max(), rounding)
            is_too_smooth = (
                residuals[1:] @ residuals[:-1] > 0.35 * (residuals @ residuals) or residuals.std() < 0.3
            )
            if is_named or (not is_exact and (is_too_smooth or len(observed) >= 30)):
                warned.add(item.header)
                message = (
                    f"`{item.header}` looks cumulative, "
                    "as it hardly ever falls; but it is fitted as new counts"
                )
                yield Diagnostic(
                    "W601", message, f"if it has running totals, give {option('cumulative', item.header)}"
                )

    def misfits(self) -> Iterator[Diagnostic]:
        """Yield warnings if too many observations lie outside the band, or residuals are autocorrelated."""
        if self.is_exact:
            return
        yield from self._early_reports()
        table, size = self.table, self.size
        outside = np.count_nonzero((table["observed"] < table["low"]) | (table["observed"] > table["high"]))
        if special.bdtrc(outside - 1, size, 0.05) < 1e-3 and outside > 0.15 * size:
            message = (
                f"{outside} of {size} observations lie outside the 95% band, so the intervals are too narrow"
            )
            yield Diagnostic(
                "W605", message, "allow for more noise, as with `negbin` for `poisson`, or revise the model"
            )
        width = table["high"] - table["low"]
        scaled = np.divide(table["residual"], width, out=np.zeros(size), where=width > 0)
        autocorrelated = []
        for item in self.series:
            residuals = scaled[(table["series"] == item.name) & (width > 0)]
            if residuals[1:] @ residuals[:-1] > max(0.3, 3.3 / np.sqrt(len(residuals) or 1)) * (
                residuals @ residuals
            ):
                autocorrelated.append(item.name)
        if autocorrelated:
            message = (
                f"the residuals of {listed(autocorrelated)} come in runs, so the intervals are too narrow"
            )
            yield Diagnostic(
                "W605", message, "fit new counts, not cumulative ones; or the model misses the curve's shape"
            )

    def _early_reports(self) -> Iterator[Diagnostic]:
        """Yield a warning if the first values of a delayed series lie above their band."""
        table, names = self.table, []
        for item in self.series:
            if item.is_delayed:
                is_above = (table["observed"] > table["high"])[table["series"] == item.name]
                if is_above[:2].all() or is_above[:7].sum() >= 3:
                    names.append(item.name)
        if names:
            message = (
                f"the first values of {listed(names)} are too high for the model, "
                "in which nothing enters a delay before the spec's start"
            )
            hint = f"start the spec's `time` a delay earlier, or leave those rows out with {option('since')}"
            yield Diagnostic("W605", message, hint)

    @cached_property
    def _fitted(self) -> list[tuple[Vector, Vector]]:
        """Return the data and the fitted values of each series."""
        return [(item.values, band[0]) for item, band in zip(self.series, self.bands(), strict=True)]

    @property
    def is_exact(self) -> bool:
        """Return whether the residuals are no more than rounding, so that they tell nothing."""
        return False


class Prediction(FittedValues):
    """The fitted values and prediction bands of a deterministic model."""

    def __init__(
        self,
        likelihood: Likelihood[Any],
        outline: Outline,
        values: Vector,
        draw: Callable[[], Vector],
        seed: int,
    ) -> None:
        """Take the estimates as `values`, and a function `draw` that gives rows of other likely values."""
        super().__init__(likelihood.series, outline)
        self._likelihood, self._seed = likelihood, seed
        self._values, self._draw = values, draw

    @cached_property
    def _draws(self) -> Vector:
        return np.vstack([self._values, self._draw()])

    def bands(self, times: list[Vector] | None = None) -> Iterator[tuple[Vector, Vector, Vector]]:
        """Yield for each series the fitted values, and the lower and upper ends for 95% of new data.

        They are at the series' own times, unless `times` has others for each.
        """
        likelihood = self._likelihood
        generator = np.random.default_rng(self._seed)
        formulas = (likelihood if times is None else likelihood.at_times(times)).formulas(self._draws)
        freedom = max(likelihood.size - len(self._values), 1)
        best = likelihood.arguments(self._values[None])
        for item, arguments, at_best in zip(likelihood.series, formulas, best, strict=True):
            size = arguments[0].shape[1]
            count = int(np.clip(_MOST_DRAWN // size, 200, _DRAWS))
            width = _MOST_AT_ONCE // count
            parts = []
            for first in range(0, size, width):
                rows = slice(first, first + width)
                family = (item if times is None else item.as_final()).distribution(
                    likelihood.is_squares, rows
                )
                drawn = [x[np.arange(count) % len(x), rows] for x in arguments]
                if likelihood.is_squares:
                    variance_ratios = likelihood.size / generator.chisquare(freedom, (count, 1))
                    drawn.append(at_best[1][0, 0] * np.sqrt(variance_ratios))
                ends = np.quantile(family.draw(generator, *map(np.nan_to_num, drawn)), [0.025, 0.975], axis=0)
                parts.append(np.vstack([family.centre(*drawn)[0], ends]))
            fitted, low, high = np.hstack(parts)
            yield fitted, low, high

    @cached_property
    def _fitted(self) -> list[tuple[Vector, Vector]]:
        """Return the data and the fitted values of each series."""
        likelihood = self._likelihood
        pairs = zip(likelihood.series, likelihood.arguments(self._values[None]), strict=True)
        return [(item.values, likelihood.family(item).centre(*x)[0]) for item, x in pairs]

    @property
    def is_exact(self) -> bool:
        """Return whether the residuals of least squares are no more than the solver's own errors."""
        observed, fitted = np.hstack(self._fitted)
        return (
            self._likelihood.is_squares and np.abs(observed - fitted).max() <= 1e-6 * np.abs(observed).max()
        )

    @property
    def is_close(self) -> bool:
        """Return whether the fit explains nine tenths of the variance of each series."""
        return all(
            np.mean((observed - fitted) ** 2) < 0.1 * observed.var() for observed, fitted in self._fitted
        )
