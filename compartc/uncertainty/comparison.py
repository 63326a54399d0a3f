"""A sweep over draws, summed up: each measure's interval, and what is averted, draw by draw."""

from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic, Interrupted
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.simulate.trajectory import Vector
from compartc.tables.writer import Columns, free_title
from compartc.uncertainty.sweep import SweepPlan

_MEDIAN_AND_INTERVAL = (0.5, 0.025, 0.975)


class DrawsSummary:
    """A summary over draws of each measure, with a row for each scenario and point of a sweep.

    A row's baseline is the default scenario at the same point, or without scenarios the first point. `values`
    has each measure as (rows, draws).
    """

    def __init__(self, sweep: SweepPlan, rows: Columns) -> None:
        self.sweep = sweep
        runs = sweep.runs
        count = len(next(iter(rows.values()))) // runs  # the rows whose draws were all finished
        if not count:
            raise Interrupted
        points = sweep.size // runs // len(sweep.scenarios)
        self._bases = np.arange(count) % (points if len(sweep.scenarios) > 1 else 1)
        self.values = {
            x: rows[title][: count * runs].reshape(count, runs) for x, title in sweep.titles.items()
        }
        self.keys = {
            x: column for x, column in sweep.keys(np.arange(count) * runs).items() if x not in sweep.numbering
        }
        self.is_compared = count > 1

    def averted(self, measure: str) -> Vector:
        """Return the baseline's value less the row's, as (rows, draws). A baseline has NaN."""
        values = self.values[measure]
        return np.where(
            (self._bases == np.arange(len(values)))[:, None], np.nan, values[self._bases] - values
        )

    def columns(self) -> dict[str, Any]:
        """Return the columns of a table with a row for each measure, scenario and point."""
        parts = [self.of(measure) for measure in self.values]
        statistics = {x: np.concatenate([part[x] for part in parts]) for x in parts[0]}
        keys = {x: np.tile(column, len(parts)) for x, column in self.keys.items()}
        return keys | {free_title(x, keys): column for x, column in statistics.items()}

    def of(self, measure: str) -> dict[str, Any]:
        """Return one measure's columns: its mean, median and 95% interval, and what is averted.

        A statistic is NaN if any draw lacks a value, since the rest would be a biased sample.
        """
        values = self.values[measure]
        with ignoring_warnings():
            found = {"measure": np.full(len(values), measure), "mean": values.mean(axis=1)}
            found |= zip(
                ("median", "low", "high"), np.quantile(values, _MEDIAN_AND_INTERVAL, axis=1), strict=True
            )
            if self.is_compared:
                averted = self.averted(measure)
                found |= zip(
                    ("averted", "averted_low", "averted_high"),
                    np.quantile(averted, _MEDIAN_AND_INTERVAL, axis=1),
                    strict=True,
                )
                # A difference within the solver's error is none.
                tolerance = 0.0 if self.sweep.options.jumps else 1e-7
                is_gain = averted > tolerance * np.abs(values)
                found["probability"] = np.where(np.isnan(averted).any(axis=1), np.nan, is_gain.mean(axis=1))
        return found

    def warnings(self) -> list[Diagnostic]:
        """Return a warning if stochastic runs are compared, since their noise is not paired."""
        if not (self.sweep.options.jumps and self.is_compared):
            return []
        message = (
            "the runs of a draw share its values and not their random "
            "numbers, so what is averted includes the noise of both"
        )
        hint = "its interval is that between two separate outbreaks; the difference of the means is unbiased"
        return [Diagnostic("W601", message, hint)]

    def json_fields(self) -> dict[str, Any]:
        json_fields = self.sweep.json_fields()
        warnings = [*json_fields.pop("warnings"), *(found.to_dict() for found in self.warnings())]
        return json_fields | {"draws": self.sweep.experiment.draws, "warnings": warnings}
