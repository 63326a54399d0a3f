"""What a fit predicts, and how well that covers the data."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic
from compartc.inference.fitting.likelihood import Likelihood
from compartc.inference.fitting.profile import covariance
from compartc.simulate.trajectory import Vector, time_columns
from compartc.spelling import listed

_PARAMETER_DRAWS, _DRAWS = 256, 4000
_MOST_DRAWN, _MOST_AT_ONCE = 20_000_000, 2_000_000


def draw_count(likelihood: Likelihood[Any]) -> int:
    """How many sets of values a band is made from."""
    return int(np.clip(_MOST_AT_ONCE // likelihood.size, 32, _PARAMETER_DRAWS))


def normal_draws(
    likelihood: Likelihood[Any], best: Vector, point: Vector, curvature: Vector, seed: int
) -> Vector:
    """Values from the normal approximation at the coordinates `point`, less those that the data rule out."""
    generator, spread = np.random.default_rng(seed), covariance(curvature, 0.3)
    points = generator.multivariate_normal(point, spread, draw_count(likelihood), check_valid="ignore")
    heights = likelihood.heights(values := np.vstack([best, likelihood.unknowns.values(points)]))
    return values[heights >= heights[0] - special.chdtri(len(best), 1e-3) / 2][1:]


class Prediction:
    def __init__(
        self,
        likelihood: Likelihood[Any],
        outline: Outline,
        values: Vector,
        draw: Callable[[], Vector],
        seed: int,
    ) -> None:
        """`values` are the estimates, and `draw` gives others that are likely too."""
        self._likelihood, self._outline, self._seed = likelihood, outline, seed
        self._values, self._draw = values, draw

    @cached_property
    def _draws(self) -> Vector:
        return np.vstack([self._values, self._draw()])

    def bands(self, times: list[Vector] | None = None) -> Iterator[tuple[Vector, Vector, Vector]]:
        """For each series: the fitted values, and the range of 95% of new data.

        At its own times, unless given.
        """
        likelihood, generator = self._likelihood, np.random.default_rng(self._seed)
        found = (likelihood if times is None else likelihood.at_times(times)).formulas(self._draws)
        freedom, best = max(likelihood.size - len(self._values), 1), likelihood.arguments(self._values[None])
        for item, arguments, at_best in zip(likelihood.series, found, best, strict=True):
            family, size, parts = likelihood.family(item), arguments[0].shape[1], []
            count = int(np.clip(_MOST_DRAWN // size, 200, _DRAWS))
            for first in range(0, size, width := _MOST_AT_ONCE // count):
                drawn = [x[np.arange(count) % len(x), first : first + width] for x in arguments]
                if likelihood.is_squares:
                    shares = likelihood.size / generator.chisquare(freedom, (count, 1))
                    drawn.append(at_best[1][0, 0] * np.sqrt(shares))
                ends = np.quantile(family.draw(generator, *map(np.nan_to_num, drawn)), [0.025, 0.975], axis=0)
                parts.append(np.vstack([family.centre(*drawn)[0], ends]))
            fitted, low, high = np.hstack(parts)
            yield fitted, low, high

    @cached_property
    def table(self) -> dict[str, Any]:
        series = self._likelihood.series
        fitted, low, high = map(np.concatenate, zip(*self.bands(), strict=True))
        observed = np.concatenate([item.values for item in series])
        return (
            {"series": np.concatenate([[item.name] * len(item.t) for item in series])}
            | time_columns(self._outline, np.concatenate([item.t for item in series]))
            | {
                "observed": observed,
                "fitted": fitted,
                "residual": observed - fitted,
                "low": low,
                "high": high,
            }
        )

    def running_totals(self) -> Iterator[Diagnostic]:
        """New counts may rise all along too.

        But they scatter about the curve as counts do, each on its own.
        """
        for k, item in enumerate(self._likelihood.series):
            if not item.never_falls:
                continue
            observed, fitted = self._fitted[k]
            misses = (observed - fitted) / np.sqrt(np.abs(fitted) + 1e-3 * observed.max())
            is_named = re.search(r"cum|kum|to.?date|gesamt", item.header, re.IGNORECASE)
            is_exact = np.abs(observed - fitted).max() <= max(
                1e-4 * observed.max(), 2 * (not (observed % 1).any())
            )
            is_unlike = misses[1:] @ misses[:-1] > 0.35 * (misses @ misses) or misses.std() < 0.3
            if is_named or (not is_exact and (is_unlike or len(observed) >= 30)):
                message = (
                    f"`{item.header}` looks cumulative, "
                    "as it hardly ever falls; but it is fitted as new counts"
                )
                yield Diagnostic(
                    "W601", message, f"if it has running totals, give `--cumulative {item.header}`"
                )

    def misfits(self) -> Iterator[Diagnostic]:
        if self.is_exact:
            return
        table, size = self.table, self._likelihood.size
        outside = np.count_nonzero((table["observed"] < table["low"]) | (table["observed"] > table["high"]))
        if special.bdtrc(outside - 1, size, 0.05) < 1e-3 and outside > 0.15 * size:
            message = (
                f"{outside} of {size} observations lie outside the 95% band, so the intervals are too narrow"
            )
            yield Diagnostic(
                "W605", message, "allow for more noise, as with `negbin` for `poisson`, or revise the model"
            )
        width = table["high"] - table["low"]
        scaled, running = np.divide(table["residual"], width, out=np.zeros(size), where=width > 0), []
        for item in self._likelihood.series:
            own = scaled[(table["series"] == item.name) & (width > 0)]
            if own[1:] @ own[:-1] > max(0.3, 3.3 / np.sqrt(len(own) or 1)) * (own @ own):
                running.append(item.name)
        if running:
            message = f"the residuals of {listed(running)} come in runs, so the intervals are too narrow"
            yield Diagnostic(
                "W605", message, "fit new counts, not cumulative ones; or the model misses the curve's shape"
            )

    @cached_property
    def _fitted(self) -> list[tuple[Vector, Vector]]:
        """For each series, the data and the fitted values."""
        likelihood = self._likelihood
        pairs = zip(likelihood.series, likelihood.arguments(self._values[None]), strict=True)
        return [(item.values, likelihood.family(item).centre(*x)[0]) for item, x in pairs]

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are the solver's own errors."""
        observed, fitted = np.hstack(self._fitted)
        return (
            self._likelihood.is_squares and np.abs(observed - fitted).max() <= 1e-6 * np.abs(observed).max()
        )

    @property
    def is_close(self) -> bool:
        """Whether it explains nine tenths of the variance of each series."""
        return all(
            np.mean((observed - fitted) ** 2) < 0.1 * observed.var() for observed, fitted in self._fitted
        )
