"""The posterior predictive distribution of the observed series, with the noise of observation."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.bayes.chains import ConvergenceTarget
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.sample_paths import FutureOf, SamplePaths
from compartc.inference.bayes.sampling import sample_posterior
from compartc.inference.fitting.prediction import FittedValues
from compartc.inference.forecasting.future_rows import continued, pattern_of
from compartc.inference.forecasting.given_values import GivenValues
from compartc.inference.forecasting.kalman_given_values import KalmanGivenValues
from compartc.inference.forecasting.scores import LEVELS
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.arguments import to_number
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Vector


class Forecaster(Protocol):
    """What forecasts, backtests and their views need of a posterior. `ChainPosterior` describes each part."""

    problem: InferenceProblem
    outline: Outline
    series: list[ObservedSeries]
    prediction: FittedValues
    has_converged: bool
    is_partial: bool

    @property
    def filter_note(self) -> str: ...

    def predict(self) -> Iterator[SamplePaths]: ...

    def warnings(self) -> list[Diagnostic]: ...

    def json_fields(self) -> dict[str, Any]: ...


class SeriesForecast(NamedTuple):
    """The forecast of one series. `quantiles` has the shape (levels, times)."""

    name: str
    t: Vector
    quantiles: Vector


def checked_ahead(ahead: Any, outline: Outline, series: list[ObservedSeries]) -> float:
    """Return the option `ahead` as a time. Refuse one that reaches no further row of the data."""
    length = to_number(ahead, option("ahead"), outline)
    if length <= 0:
        raise error(
            "E505", f"{option('ahead')} is {length:g}", "give the time to look ahead, such as 28 days"
        )
    if not continued(outline, series, length):
        step = min(pattern_of(outline, item).steps[0] for item in series)
        message = f"{option('ahead')} is {length:g}, and the next row of the data would come after {step:g}"
        usual = min(pattern_of(outline, item).steps.mean() for item in series)
        enough = max(step, length * usual)
        hint = (
            f"it is a time, and no count of rows: for about {length:g} rows, "
            f"give {option('ahead', float(enough))}"
        )
        raise error("E505", message, hint)
    return length


def refuse_covariates(series: list[ObservedSeries]) -> None:
    """Refuse a forecast of a series whose distribution reads another column of the data."""
    for item in series:
        if item.columns:
            name = next(iter(item.columns))
            message = (
                f"`{item.name}` cannot be forecast: it depends on the column `{name}`, which has no future"
            )
            hint = (
                f'write `input {name} = read("FILE", "{name}")` in the spec, with rows for the times ahead; '
                "after its last row, an input keeps its value"
            )
            raise error("E605", message, hint)


def forecaster(
    problem: InferenceProblem, precision: ConvergenceTarget, future_of: FutureOf, hints: Vector | None = None
) -> Forecaster:
    """Return the posterior that predicts this future, or the given values if nothing is to be estimated."""
    if not problem.names and problem.uses_kalman:
        return KalmanGivenValues(problem, precision.draws, future_of)
    if not problem.names:
        return GivenValues(problem, precision.draws, future_of)
    return sample_posterior(problem, precision, future_of, hints)


def quantiles_of(paths: Iterable[SamplePaths]) -> list[SeriesForecast]:
    """Return the quantiles of each series' sample paths at its future times."""
    forecasts = []
    for name, pieces in itertools.groupby(paths, key=lambda x: x.name):
        parts = [(x.t, np.quantile(x.values, LEVELS, axis=0, method="inverted_cdf")) for x in pieces]
        t, quantiles = map(np.hstack, zip(*parts, strict=True))
        forecasts.append(SeriesForecast(name, t, quantiles.astype(float)))
    return forecasts


def time_column(outline: Outline, stem: str, t: Vector) -> dict[str, Any]:
    """Return the column `STEM_date` if the model has a calendar, and else `STEM_t`."""
    dates = dates_of(outline, t)
    return {f"{stem}_t": t} if dates is None else {f"{stem}_date": dates}


def quantile_table(outline: Outline, origin: float, forecasts: list[SeriesForecast]) -> dict[str, Any]:
    """Return columns with a row for each series, time and level. The horizon counts rows of the series."""
    count = len(LEVELS)
    t = np.repeat(np.concatenate([x.t for x in forecasts]), count)
    return {
        **time_column(outline, "reference", np.full(len(t), origin)),
        "target": np.repeat([x.name for x in forecasts for _ in x.t], count),
        "horizon": np.repeat([k + 1 for x in forecasts for k in range(len(x.t))], count),
        **time_column(outline, "target_end", t),
        "output_type": np.full(len(t), "quantile"),
        "output_type_id": np.tile(LEVELS, len(t) // count),
        "value": np.concatenate([x.quantiles.T.ravel() for x in forecasts]),
    }
