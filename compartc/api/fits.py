"""The results of fits to data that give point estimates."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.api.results import MOST_ROWS_SHOWN, PlotResult, TableResult, Tabular, as_assignments
from compartc.api.warning_handling import warn
from compartc.diagnostics import Diagnostic, required
from compartc.files import PathLike
from compartc.inference.filtering.filter_fit import FilterFit
from compartc.simulate.provenance import Parameters
from compartc.tables import writer

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.inference.bayes.laplace import LaplacePosterior
    from compartc.inference.direct.one_step import OneStepEstimates
    from compartc.inference.fitting.fit import FitResult
    from compartc.simulate.fixed_values import FixedValues


class Fit:
    """A fit to data, which `Model.fit` makes. Intervals and bands are worked out when first read.

    Attributes:
        estimates: The estimate of each name.
        log_likelihood: The log-likelihood at the estimates.
        aic: Akaike's information criterion.
        se: The standard error of `log_likelihood`. This and the next two are None for a deterministic fit.
        monte_carlo_errors: The standard deviation that other seeds would give each estimate.
        filter: The `kind` of filter, with its `method`, `dt` and `particles`.
    """

    def __init__(
        self,
        fitted: FitResult | FilterFit,
        fixed_values: FixedValues,
        value_warnings: list[Diagnostic],
        inputs: tuple[Path, ...],
    ) -> None:
        self._fitted = fitted
        self._fixed_values = fixed_values
        self._value_warnings = value_warnings
        self._inputs = inputs
        self.estimates = fixed_values.estimates(fitted.estimates)
        self.log_likelihood = fitted.log_likelihood
        self.aic = fitted.aic
        self.se: float | None = None
        self.monte_carlo_errors: dict[str, float] | None = None
        self.filter: dict[str, Any] | None = None
        if isinstance(fitted, FilterFit):
            self.se, self.monte_carlo_errors = fitted.se, fitted.monte_carlo_errors
            self.filter = dict(fitted.filter_fields["filter"])

    @property
    def _json_fields(self) -> dict[str, Any]:
        json_fields = self._fitted.json_fields() | self._fixed_values.json_fields(self._fitted.estimates)
        return writer.with_warnings(json_fields, self._value_warnings)

    @property
    def _columns(self) -> dict[str, Any]:
        return self._fixed_values.columns(self._fitted.estimates, self._fitted.intervals)

    def __repr__(self) -> str:
        return f"<Fit of {self._fitted.outline.name}: {as_assignments(self.estimates)}>"

    @property
    def parameters(self) -> dict[str, Any]:
        """Return the estimates and the values that were set, for use as `defaults` or `params`."""
        return Parameters(self._fixed_values.json_fields(self._fitted.estimates), "the fit's `parameters`")

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Return the 95% profile-likelihood interval of each estimate.

        An end that the data leave open is the bound. One that could not be found is NaN.
        """
        return dict(self._fitted.intervals)

    @property
    def weekdays(self) -> dict[str, dict[str, Any]]:
        """Return the `value` and the 95% `interval` of all seven factors of each `with weekdays`, by name."""
        return dict(self._fitted.weekday_fields.get("weekdays", {}))

    @property
    def r0(self) -> float | None:
        """Return R0 at the estimates, or None if there is none. Reading it issues the warnings about R0."""
        warn(self._fitted.r0_caveats)
        return self._fitted.r0

    @property
    def r0_interval(self) -> tuple[float, float] | None:
        """Return the 95% profile-likelihood interval of R0, or None if there is no R0."""
        return self._fitted.r0_interval

    @property
    def residuals(self) -> Tabular:
        """Return a table with a row for each observation: the fit, and the range of 95% of new data.

        With a filter, each is predicted from the data of the earlier times.
        """
        return Tabular(self._fitted.prediction.table, {"model": self._fitted.outline.name}, (), self._inputs)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Return all warnings. Those that depend on the intervals appear only here."""
        return (*self._fitted.warnings, *self._value_warnings)

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as `compartc fit --json` prints it."""
        return json.loads(writer.to_json(self._json_fields | {"columns": self._columns}))

    def to_pandas(self) -> pandas.DataFrame:
        """Return a DataFrame with a row for each estimate and set value, and the intervals."""
        return required("pandas", "data").DataFrame(self._columns)

    def _repr_html_(self) -> str:
        from compartc.report import notebook

        error = "" if self.se is None else f" ± {self.se:.2g}"
        if self.filter and self.filter["kind"] == "kalman":
            error = " (approximate)"
        title = (
            f"Fit of {self._fitted.outline.name}: log-likelihood "
            f"{self.log_likelihood:.7g}{error}, AIC {self.aic:.7g}"
        )
        return notebook.display(title, self._columns, self.warnings, self._draw)

    def save(self, path: PathLike) -> None:
        """Write the fit to `path`, as a table or as JSON that works as a parameter file."""
        writer.save(Path(path), self._columns, self._json_fields, self._inputs)

    def plot(self) -> Axes:
        """Draw the fit against the data, with the band and the residuals. Return the first axes."""
        from compartc.report.plots import style

        return self._draw(style.new_figure())

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import fits

        return fits.plot_fit(self._fitted, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.fits_and_optima import show_filter_fit, show_fit

        if isinstance(self._fitted, FilterFit):
            show_filter_fit(self._fitted)
        else:
            show_fit(self._fitted)


class VaryingFit(PlotResult):
    """A fit with a varying parameter, which `Model.fit` makes.

    It is a table that works as a `schedule`: the parameter and Rt with their bands, and the other estimates.

    Attributes:
        estimates: The constant estimates, and the level, the persistence and the sd of each walk.
        intervals: Their 95% intervals, from the normal approximation.
        parameters: The estimates and the values that were set, for use as `defaults` or `params`.
        log_likelihood: The log-likelihood at the mode.
        residuals: A table with a row for each observation.
    """

    def __init__(self, approximation: LaplacePosterior, inputs: tuple[Path, ...]) -> None:
        json_fields = approximation.json_fields()
        super().__init__(approximation.columns, json_fields, approximation.warnings(), inputs)
        self._approximation = approximation
        self.log_likelihood = approximation.log_likelihood
        self.estimates = dict(json_fields["estimates"])
        self.intervals = dict(approximation.intervals)
        self.parameters = Parameters(json_fields, "the fit's `parameters`")
        self.residuals = self._table(approximation.prediction.table)

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.inference import plot_smoothed

        return plot_smoothed(self._approximation, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.inference import show_smoothed

        show_smoothed(self._approximation)


class Estimates(TableResult):
    """The table that `Model.estimate` makes, with a row for each window, at its last time.

    Attributes:
        estimates: The values in the last row.
    """

    def __init__(
        self,
        one_step: OneStepEstimates,
        window: int | None,
        fixed_values: FixedValues,
        inputs: tuple[Path, ...],
    ) -> None:
        json_fields = one_step.json_fields() | fixed_values.json_fields(one_step.estimates)
        super().__init__(one_step.columns, json_fields, one_step.warnings, inputs)
        self._one_step = one_step
        self._window = window
        self._outline = fixed_values.runner.outline
        self.estimates = fixed_values.estimates(one_step.estimates)

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import fits

        return fits.plot_estimates(self._one_step, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.tables import series_named, show_table

        outline = self._outline
        note = f"From {series_named(self._one_step.headers)}"
        titles = [title for title in self.columns if title not in outline.compartments]
        if self._window is None:
            titles = [title for title in titles if title in self.estimates or title in outline.outputs]
        else:
            note += f", in windows of {self._window} steps"
        show_table(outline, note, {title: self[title] for title in titles}, len(self), MOST_ROWS_SHOWN)
