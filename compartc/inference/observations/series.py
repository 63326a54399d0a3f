"""Each series of data, with the periods that its counts cover and the formulas of its distribution."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic, Place, error
from compartc.diagnostics.options import option
from compartc.inference.observations.columns import AlignedColumns, DataSource, left_out_zeros
from compartc.inference.observations.formulas import ObservationModel, SeriesFormulas
from compartc.inference.observations.period_formulas import Outputs
from compartc.inference.observations.provisional import Provisional, ProvisionalSquares, widening_of_squares
from compartc.inference.observations.revisions import Revisions
from compartc.language import expressions as ex
from compartc.model.distributions import OBSERVATION_FAMILIES, WITH_TRIALS, ObservationFamily
from compartc.model.reporting_delays import distributed_delays
from compartc.simulate.arguments import to_number
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.spelling import counted as number_of
from compartc.tables.counts import never_falls

SQUARES = "least squares"
OVER_EMPTY_CELLS = "all since the value before"


@dataclasses.dataclass(frozen=True)
class ObservedSeries:
    """One observed series: its `values` at the times `t`, and the distribution that the spec gives it.

    `name` is the model's name for it, and `header` the table's. `family` names a distribution, or is
    `SQUARES` for a curve without an `observe`.
    """

    name: str
    header: str
    family: str
    # As `FormulaSplitter` gives them, and which stratum of their outputs is meant.
    arguments: tuple[ex.Expr, ...]
    stratum: int
    t: Vector
    values: Vector
    # When the count that ends at each time began, if it is an `incidence`.
    began: Vector | None
    # Whether it is an `incidence` whose values could be running totals.
    never_falls: bool = False
    # The length of the intervals into which a period is divided, if its arguments need that.
    interval: float | None = None
    # The other columns of the data that its arguments read.
    columns: Mapping[str, Vector] = dataclasses.field(default_factory=dict)
    # The table that it was read from.
    source: AlignedColumns | None = None
    # Whether it reads a delay with a distribution, through which nothing arrives from before the start.
    is_delayed: bool = False
    # Where rows are still to be revised: the expected ratio of each value to its final one, and the standard
    # deviation of that ratio's logarithm, beyond the chance in counting. A final row has 1 and 0.
    completeness: Vector | None = None
    revision_sd: Vector | None = None

    def distribution(self, is_squares: bool = False, rows: slice = slice(None)) -> ObservationFamily:
        """Return the distribution of the values as reported, which takes the arguments of final ones.

        The last axis of the arguments must be that of the `rows`, unless there is only one row.
        """
        if self.completeness is None or self.revision_sd is None:
            return OBSERVATION_FAMILIES["normal" if is_squares else self.family]
        completeness, sd = self.completeness[rows], self.revision_sd[rows]
        if is_squares:
            return ProvisionalSquares(
                completeness, sd, widening_of_squares(self.values, self.revision_sd)[rows]
            )
        return Provisional(self.family, completeness, sd)

    def place_of(self, time: float) -> Place | None:
        """Return where its value at this time stands in the user's file, if it does."""
        if self.source is None or time not in self.source.t:
            return None
        row = self.source.series[self.name].rows[int(np.searchsorted(self.source.t, time))]
        return row and self.source.table.place(row, self.source.places[self.name])

    def rows(self, are_kept: Any) -> "ObservedSeries":
        """Return the series with only the rows that a mask or a slice keeps."""
        began = None if self.began is None else self.began[are_kept]
        columns = {name: column[are_kept] for name, column in self.columns.items()}
        kept = dataclasses.replace(
            self.as_final(), t=self.t[are_kept], values=self.values[are_kept], began=began, columns=columns
        )
        if self.completeness is None or self.revision_sd is None:
            return kept
        return kept.with_revisions(self.completeness[are_kept], self.revision_sd[are_kept])

    def with_revisions(self, completeness: Vector, revision_sd: Vector) -> "ObservedSeries":
        """Return the series with these two vectors, or without any if they say that all rows are final."""
        if (completeness == 1).all() and not revision_sd.any():
            return self.as_final()
        return dataclasses.replace(self, completeness=completeness, revision_sd=revision_sd)

    def as_final(self) -> "ObservedSeries":
        """Return the series with its values taken as final, as those are that a forecast predicts."""
        if self.completeness is None:
            return self
        return dataclasses.replace(self, completeness=None, revision_sd=None)


class Period(NamedTuple):
    """The length of time that each count covers, and that the first count covers.

    Infinity means all since the row before, or for the first row since the start.
    """

    length: float = np.inf
    first: float = np.inf
    # Whether "the row before" is the last one that has a value.
    skips_empty_cells: bool = False


def period_length(period: Any, to_time: Callable[[Any], float]) -> float:
    """Return the length that the option `period` gives. For `previous` it is infinity."""
    length = np.inf if period == "previous" else to_time(period)
    if not length > 0:
        raise error(
            "E505", f"{option('period')} is {length:g}", "give the time that each count covers, or `previous`"
        )
    return length


def _even_step(t: Vector) -> float | None:
    """Return the step between the times if it is always the same, and else None."""
    steps = np.diff(t)
    return float(steps.mean()) if len(steps) and np.ptp(steps) <= 1e-6 * steps.max() else None


class SeriesMaker:
    """A maker of series from columns. `outputs` are the formulas that the model must give for them.

    Call `periods` before `series`, as it records whether the user gave a period.
    """

    def __init__(
        self,
        runner: Runner,
        aligned: AlignedColumns,
        data: DataSource,
        is_squares: bool,
        outputs: Outputs | None = None,
    ) -> None:
        """Take the `outputs` of the series of other tables, which these then add to."""
        self._outline, self._aligned, self._is_squares = runner.outline, aligned, is_squares
        self._graph = runner.program.graph
        self._inside = data.window(runner.outline, aligned.t)
        self.warnings: list[Diagnostic] = []
        self._is_period_given = False
        self.outputs: Outputs = [] if outputs is None else outputs
        self._formulas = SeriesFormulas(runner, aligned, self.warnings, self.outputs)

    def _step(self, name: str) -> float | None:
        """Return the even step between a series' values, or else between the table's rows, or else None."""
        return _even_step(self._aligned.t[~np.isnan(self._aligned.series[name].values)]) or _even_step(
            self._aligned.t
        )

    def _empty_runs(self, name: str) -> Vector:
        """Return the time of each value that follows empty cells, but for the first value."""
        rows = np.flatnonzero(~np.isnan(self._aligned.series[name].values))
        return self._aligned.t[rows[1:][np.diff(rows) > 1]]

    def _has_days_off(self, name: str) -> bool:
        """Return whether its values are uneven because cells are empty at regular times, as at weekends."""
        if _even_step(self._aligned.t[~np.isnan(self._aligned.series[name].values)]):
            return False
        return bool(np.isclose(np.diff(self._empty_runs(name)), 7).sum() >= 2)

    def _check_summed_period(self, length: float, sum_every: float) -> None:
        """Refuse a period that is neither that of the file's rows nor that of their sums."""
        spacing = self._aligned.row_spacing
        if length < np.inf and not np.isclose(length, [spacing, sum_every]).any():
            message = (
                f"{option('period')} is {length:g}, but the rows that are added up are {spacing:g} apart"
            )
            raise error(
                "E505", message, "only rows that adjoin can be added up: leave out one of the options"
            )

    def periods(self, period: Any, counted: list[str]) -> dict[str, Period]:
        """Return the periods that the series `counted` may have, each under the words that describe it.

        There are several if the option `period` and the rows leave it open what a count covers.
        """
        self._is_period_given = period is not None
        if period is not None:
            length = period_length(period, lambda x: to_number(x, option("period"), self._outline))
            if sum_every := self._aligned.table.conventions.sum_every:
                self._check_summed_period(length, sum_every)
                return {str(period): Period(sum_every)}
            given = {str(period): Period(length)}
            if length == np.inf and any(len(self._empty_runs(x)) for x in counted):
                given[OVER_EMPTY_CELLS] = Period(skips_empty_cells=True)
            return given
        steps, series = np.diff(self._aligned.t), self._aligned.series
        unknown = [x for x in counted if (np.isnan(series[x].began) & ~np.isnan(series[x].values)).any()]
        if all(map(self._step, unknown)) or len(steps) == 0:
            if not self._aligned.table.conventions.missing and any(map(self._has_days_off, unknown)):
                return {"one row": Period(), OVER_EMPTY_CELLS: Period(skips_empty_cells=True)}
            return {"": Period()}
        is_gapped = np.allclose(steps / steps.min(), np.rint(steps / steps.min()))
        candidates = {"previous": Period()}
        if is_gapped:
            candidates[f"{steps.min():g}"] = Period(steps.min())
        if self._aligned.t[0] - self._outline.start > steps.max():
            usual = float(np.median(steps))
            candidates[f"previous, and {usual:g} for the first row"] = Period(np.inf, usual)
        return candidates

    def series(self, name: str, target: ObservationModel, period: Period | None) -> ObservedSeries:
        """Return the checked series of a name, without the rows that cannot be used.

        `period` is None for a level, which has a value at a moment.
        """
        aligned = self._aligned
        start = self._outline.start
        t = aligned.t
        values = aligned.series[name].values
        began = None
        kept = self._inside & ~np.isnan(values)
        columns = {x: column for (series, x), column in aligned.covariates.items() if series == name}
        kept &= self._has_covariates(name, columns, kept)
        if (kept & (t < start)).any():
            hint = (
                "start the spec's `time` earlier, or leave such rows out: in a fit, "
                f"with {option('since', float(start))}"
            )
            raise self._fault(
                name, kept & (t < start), f"this row lies before the model's start, at t = {start:g}", hint
            )
        if period is not None:
            began = self._beginnings(name, period)
            early = kept & ((began < start - 1e-9 * (t - began)) | (t == start))
            if early.any():
                message = (
                    f"{early.sum()} of the counts of `{name}` began before "
                    f"the model's start, and {'is' if early.sum() == 1 else 'are'} left out"
                )
                self.warnings.append(
                    Diagnostic("W601", message, "to use them, start the spec's `time` earlier")
                )
            kept &= ~early
            if not self._is_squares and OBSERVATION_FAMILIES[target.family].least >= 0:
                kept &= ~self._corrections(name, kept & (values < 0))
            began = np.maximum(began[kept], start)
        if not kept.any():
            raise error(
                "E505",
                f"no value of `{name}` is left to fit",
                f"widen {option('since')} and {option('until')}, or leave this column out",
            )
        if not self._is_squares:
            self._check_support(name, target.family, kept)
            self._check_trials(name, target, columns, kept)
        header = aligned.table.header.cells[aligned.places[name]]
        is_as_reported = began is not None and aligned.places[name] not in aligned.made
        if is_as_reported and not (self._is_period_given and period and period.length == np.inf):
            self.warnings += left_out_zeros(header, t[kept], values[kept], aligned.table.conventions)
        arguments, interval = self._formulas.arguments(
            name, target, None if began is None else t[kept] - began
        )
        series = ObservedSeries(
            name,
            header,
            target.family,
            arguments,
            target.stratum,
            t[kept],
            values[kept],
            began,
            never_falls=is_as_reported and never_falls(values[kept]),
            interval=interval,
            columns={x: column[kept] for x, column in columns.items()},
            source=aligned,
            is_delayed=bool(distributed_delays(self._graph, *target.arguments)),
        )
        # Another column of the same row, such as the number tested, is as incomplete as this one.
        if columns or name not in self._revisions:
            return series
        return series.with_revisions(*(x[kept] for x in self._revisions[name]))

    @functools.cached_property
    def _revisions(self) -> dict[str, Revisions]:
        """Return the revisions that each series is corrected for."""
        history = self._aligned.history
        if history is None or self._aligned.table.conventions.revisions == "ignore":
            return {}
        return history.revisions(self._aligned.t)

    def _beginnings(self, name: str, period: Period) -> Vector:
        """Return when the count of each row began."""
        t, stated, values, _ = self._aligned.series[name]
        length = period.length
        if not (self._is_period_given or period.skips_empty_cells):
            length = self._step(name) or length
        began = t - length
        if length == np.inf:
            first = period.first if self._is_period_given else self._step(name) or period.first
            began = np.maximum(np.append(t[0] - first, t[:-1]), self._outline.start)
        if period.skips_empty_cells:
            rows = np.flatnonzero(~np.isnan(values))
            began[rows[1:]] = np.maximum(t[rows[:-1]], self._outline.start)
            began[rows[0]] = max(began[0], began[rows[0]] - self._empty_before(rows), self._outline.start)
        return began if self._is_period_given else np.where(np.isnan(stated), began, stated)

    def _empty_before(self, rows: Any) -> float:
        """Return the longest stretch of empty cells between these rows."""
        return float((self._aligned.t[rows[1:] - 1] - self._aligned.t[rows[:-1]]).max(initial=0.0))

    def _has_covariates(self, name: str, columns: Mapping[str, Vector], kept: Any) -> Any:
        """Return which rows have a value in all these columns, and warn of the kept rows that do not."""
        is_complete = np.ones(len(kept), dtype=bool)
        for title, column in columns.items():
            is_complete &= ~np.isnan(column)
            lacking = kept & np.isnan(column)
            if lacking.any():
                message = f"`{title}` is empty beside {number_of(lacking.sum(), 'value')} of `{name}`"
                row = self._aligned.series[name].rows[lacking.argmax()]
                self._aligned.table.warn(
                    message, "the fit leaves those rows out", row, self._aligned.places[name]
                )
        return is_complete

    def _check_trials(
        self, name: str, target: ObservationModel, columns: Mapping[str, Vector], kept: Any
    ) -> None:
        """Refuse a binomial count that exceeds its column of trials."""
        trials, values = target.arguments[0], self._aligned.series[name].values
        if target.family not in WITH_TRIALS or not isinstance(trials, ex.Name) or trials.name not in columns:
            return
        impossible = kept & (values > columns[trials.name])
        if impossible.any():
            k = impossible.argmax()
            message = f"`{target.family}` cannot give {values[k]:g} out of {columns[trials.name][k]:g}"
            raise self._fault(name, impossible, message, f"correct this value, or its `{trials.name}`")

    def _corrections(self, name: str, are_negative: Any) -> Any:
        """Warn of negative counts, which correct earlier ones, and return their mask as it is."""
        if are_negative.any():
            aligned = self._aligned
            message = (
                f"`{name}` has {number_of(are_negative.sum(), 'negative count')}, which the fit leaves out"
            )
            hint = (
                "the counts that it corrects stay too high; in sums, "
                f"as with {option('sum_every', 7)}, it is set against them"
            )
            row = aligned.series[name].rows[are_negative.argmax()]
            self.warnings.append(
                Diagnostic("W601", message, hint, row and aligned.table.place(row, aligned.places[name]))
            )
        return are_negative

    def _check_support(self, name: str, family: str, kept: Any) -> None:
        """Refuse values that the distribution cannot give, and warn of counts with fractions."""
        values = self._aligned.series[name].values
        impossible = kept & (values < OBSERVATION_FAMILIES[family].least)
        if impossible.any():
            hint = "empty the cell, or observe this column with `normal`"
            raise self._fault(name, impossible, f"`{family}` cannot give {values[impossible][0]:g}", hint)
        if OBSERVATION_FAMILIES[family].is_discrete and (values[kept] % 1).any():
            message = f"`{name}` is observed as counts, but has fractions, so its intervals may be far off"
            self.warnings.append(
                Diagnostic("W601", message, "give raw counts, not shares or running means; or use `normal`")
            )

    def _fault(self, name: str, where: Any, message: str, hint: str) -> Exception:
        """Return an error that points at the series' cell in the first row of the mask `where`."""
        row = self._aligned.series[name].rows[where.argmax()] or self._aligned.table.header
        return self._aligned.table.fault(row, self._aligned.places[name], message, hint)
