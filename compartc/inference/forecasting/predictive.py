"""The posterior predictive distribution of the observed series, with the noise of observation."""

from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.bayes.draws import PosteriorDraws
from compartc.inference.forecasting.future_rows import continued, origin_of, pattern_of
from compartc.inference.forecasting.scores import LEVELS
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.arguments import to_number
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Vector

_NOISY_DRAWS, _MOST_AT_ONCE = 20_000, 200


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


def predict(posterior: PosteriorDraws, future: list[ObservedSeries]) -> list[SeriesForecast]:
    """Return the predictive quantiles of each series at its future times.

    A varying parameter goes on with its random walk.
    """
    space, values, seed = posterior.space, posterior.unknowns, posterior.problem.seed
    if knots := posterior.knots:
        longer, rate = knots.extend_to(origin_of(future)), space.beliefs[-1]
        walked = knots.continue_walk(
            values[:, space.fixed :], posterior.values[:, -1], longer.size, (rate.low, rate.high), seed
        )
        space, values = space.with_knots(longer), np.hstack([values[:, : space.fixed], walked])
    likelihood = posterior.likelihood.of(future, space)
    generator = np.random.default_rng([seed, 2])
    members = np.arange(max(_NOISY_DRAWS, len(values))) % len(values)
    forecasts = []
    noise = []
    if likelihood.is_squares:
        size = posterior.likelihood.size
        sd = posterior.likelihood.arguments(posterior.unknowns)[0][1][members, :1]
        noise.append(sd * np.sqrt(size / generator.chisquare(size, sd.shape)))
    for item, arguments in zip(future, likelihood.formulas(values), strict=True):
        if lost := np.count_nonzero(~np.isfinite(arguments).all(axis=(0, 2))):
            message = f"`{item.name}` has no value in the future for {lost:,} of {len(values):,} draws"
            refusal = Diagnostic(
                "E601", message, "the rest would be a biased sample: look less far ahead, or mend the model"
            )
            raise CompartcError(*filter(None, [likelihood.failure]), refusal)
        parts = []
        for first in range(0, len(item.t), _MOST_AT_ONCE):
            new = likelihood.family(item).draw(
                generator, *(x[members, first : first + _MOST_AT_ONCE] for x in arguments), *noise
            )
            parts.append(np.quantile(new, LEVELS, axis=0, method="inverted_cdf").astype(float))
        forecasts.append(SeriesForecast(item.name, item.t, np.hstack(parts)))
    return forecasts


def time_column(outline: Outline, stem: str, t: Vector) -> dict[str, Any]:
    """Return the column `STEM_date` if the model has a calendar, and else `STEM_t`."""
    dates = dates_of(outline, t)
    return {f"{stem}_t": t} if dates is None else {f"{stem}_date": dates}


def hub_table(outline: Outline, origin: float, forecasts: list[SeriesForecast]) -> dict[str, Any]:
    """Return columns in the quantile format of the hubverse. The horizon counts rows of the series."""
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
