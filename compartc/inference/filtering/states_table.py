"""What the result of `filter` is under any filter: a table of the hidden states, and one of the residuals."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic, as_dicts
from compartc.inference.observations.series import ObservedSeries
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector, heading_of, time_columns
from compartc.simulate.values import Values
from compartc.spelling import element_names
from compartc.tables.writer import free_title

_MOST_GAPS_FILLED = 10_000


class StatesTable(abc.ABC):
    """The likelihood at given values, and the hidden states with their bands.

    Attributes:
        t: The times of the rows.
        names: The columns of the hidden states: each stratum of the compartments, noises and outputs.
        states: Each column's centre and the ends of its 95% band, of shape (times, columns, 3).
        predicted: Each observation's mean and 95% band given the earlier times, series by series.
        shares: Each observation's share of `log_likelihood`; and `shares_by_time`, each row's.
        is_observed: Which rows have an observation.
        is_partial: Whether the user interrupted the work.
    """

    series: Sequence[ObservedSeries]
    log_likelihood: float
    se: float
    t: Vector
    states: Vector
    predicted: Vector
    shares: Vector
    shares_by_time: Vector
    is_observed: Any

    def __init__(self, runner: Runner, values: Values, options: RunOptions, seed: int) -> None:
        self.outline, self._runner, self._values = runner.outline, runner, values
        self.options, self.seed = options, seed
        self.names = self._column_names()
        self.warnings: list[Diagnostic] = []
        self.is_partial = False

    @abc.abstractmethod
    def _filter_fields(self) -> dict[str, Any]:
        """Return the entries of the JSON that say which data and which filter were used."""

    @property
    def precision_note(self) -> str:
        """Return what follows the log-likelihood in a title."""
        return f" ± {self.se:.2g}"

    @property
    def summary_line(self) -> str:
        """Return the log-likelihood in a sentence."""
        return f"Log-likelihood {self.log_likelihood:.7g}, with a standard error of {self.se:.2g}"

    def _diagnostic_columns(self) -> dict[str, Vector]:
        """Return the last columns of the table, which are the filter's own."""
        return {}

    def _column_names(self) -> list[str]:
        graph = self._runner.program.graph
        names = [stratum for name in graph.compartments for stratum in graph.strata(name)]
        for name, (_, axes) in shown_formulas(graph).items():
            names += element_names(name, [graph.axes[axis] for axis in axes])
        return names

    def columns(self) -> dict[str, Any]:
        """Return the table of the hidden states, which has a row for each stage."""
        columns, states = time_columns(self.outline, self.t), self.states
        taken = {*columns, *self.names}
        for k, name in enumerate(self.names):
            columns[name] = states[:, k, 0]
            columns[free_title(f"{name}_low", taken)] = states[:, k, 1]
            columns[free_title(f"{name}_high", taken)] = states[:, k, 2]
        columns[free_title("log_likelihood", taken)] = self.shares_by_time
        return columns | {free_title(title, taken): x for title, x in self._diagnostic_columns().items()}

    def observations(self) -> dict[str, Any]:
        """Return the table that has a row for each observation."""
        predicted, low, high = self.predicted.T
        return {
            "series": np.concatenate([[item.name] * len(item.t) for item in self.series]),
            **time_columns(self.outline, np.concatenate([item.t for item in self.series])),
            "observed": np.concatenate([item.values for item in self.series]),
            "predicted": predicted,
            "low": low,
            "high": high,
            "log_likelihood": self.shares,
        }

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of the result's JSON."""
        p, _ = self._runner.start(self._runner.program.compiled("numpy").module, self._values)
        return heading_of(self.outline, self.options.scenario, self.seed, self._values, p, ()) | {
            **self._filter_fields(),
            "log_likelihood": self.log_likelihood,
            "se": self.se,
            "residuals": self.observations(),
            "partial": self.is_partial,
            "warnings": as_dicts(self.outline.warnings, self.warnings),
        }


def shown_formulas(graph: Graph) -> dict[str, tuple[ex.Expr, tuple[str, ...]]]:
    """Return the formula and the axes of each noise that has a value at a time, and of each output."""
    shown: dict[str, tuple[ex.Expr, tuple[str, ...]]] = {
        name: (ex.reference(name, ex.own_indices(noise.axes)), noise.axes)
        for name, noise in graph.noises.items()
        if noise.family in ("ou", "walk")
    }
    return shown | {let.name: (let.value, let.axes) for let in graph.outputs}


def report_times(series: list[ObservedSeries]) -> Vector:
    """Return the times of the data, and those of the rows that are missing from an even spacing."""
    t = np.unique(np.concatenate([item.t for item in series]))
    if len(t) < 3:
        return t
    gaps = np.diff(t)
    counts = np.rint(gaps / gaps.min())
    if not np.allclose(gaps / gaps.min(), counts) or counts.sum() > len(t) + _MOST_GAPS_FILLED:
        return t
    missing = [np.linspace(t[k], t[k + 1], int(counts[k]) + 1)[1:-1] for k in np.flatnonzero(counts > 1)]
    return np.sort(np.concatenate([t, *missing]))
