"""What the observed series will be, with the noise of observation."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from compartc.calibrate.series import Series
from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.inference.drawn import Drawn
from compartc.inference.scores import LEVELS
from compartc.simulate.arguments import to_number
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Vector

_NOISY_DRAWS, _MOST_TIMES, _MOST_AT_ONCE = 20_000, 5000, 200


class Predicted(NamedTuple):
    """Of one series. `quantiles` are by level and time."""

    name: str
    t: Vector
    quantiles: Vector


def origin_of(series: list[Series]) -> float:
    return float(max(item.t[-1] for item in series))


def checked_ahead(ahead: Any, outline: Outline, series: list[Series]) -> float:
    length = to_number(ahead, "`ahead`", outline)
    if length <= 0:
        raise error("E505", f"`ahead` is {length:g}", "give the time to look ahead, such as 28 days")
    if not continued(outline, series, length):
        step = min(_spacing(outline, item) for item in series)
        message = f"`ahead` is {length:g}, and the rows of the data are {step:g} apart"
        raise error(
            "E505",
            message,
            f"it is a time, and no count of rows: for {length:g} rows, give `--ahead {length * step:g}`",
        )
    return length


def _spacing(outline: Outline, item: Series) -> float:
    """The commonest of the latest."""
    steps = (
        np.diff(item.t[-12:])
        if len(item.t) > 1
        else item.t - (item.t - outline.step if item.began is None else item.began)
    )
    return float(np.sort(steps)[(len(steps) - 1) // 2])


def continued(outline: Outline, series: list[Series], ahead: float) -> list[Series]:
    """Each at its own spacing, after the last of all data. Their values mean nothing."""
    origin, found = origin_of(series), []
    for item in series:
        step, days = _spacing(outline, item), dates_of(outline, item.t[-12:])
        if (count := int((origin + ahead - item.t[-1]) / step) + 2) > _MOST_TIMES:
            raise error("E505", f"`ahead` would give {count:,} rows of `{item.name}`", "look less far ahead")
        edges = item.t[-1] + step * np.arange(count + 1)
        if days is not None and step >= 28 and len(item.t) > 1:  # months and years differ in length
            edges = _months(
                days.astype("M8[D]"), item.t[-1], round(step / 30.44) * np.arange(count + 1), edges
            )
        is_kept = (edges[1:] > origin) & (edges[1:] <= origin + ahead + 1e-9 * step)
        t, began = edges[1:][is_kept], None
        if item.began is not None:
            length = float(np.median((item.t - item.began)[-12:]))
            began = edges[:-1][is_kept] if length > 0.9 * step else t - length
        found += [dataclasses.replace(item, t=t, values=np.zeros(len(t)), began=began)] * bool(len(t))
    return found


def _months(days: Any, last: float, passed: Any, otherwise: Vector) -> Vector:
    """The times so many months on, if these days are all the last of their months, or as far into them."""
    for shifted in (days + 1, days):
        months = shifted.astype("M8[M]")
        if len(into := np.unique(shifted - months.astype("M8[D]"))) == 1:
            return last + ((months[-1] + passed).astype("M8[D]") + into[0] - shifted[-1]).astype(float)
    return otherwise


def predict(drawn: Drawn, future: list[Series]) -> list[Predicted]:
    """A varying parameter goes on varying."""
    space, values, seed = drawn.space, drawn.unknowns, drawn.problem.seed
    if knots := drawn.knots:
        longer, rate = knots.reaching(origin_of(future)), space.beliefs[-1]
        walked = knots.walked_on(
            values[:, space.fixed :], drawn.values[:, -1], longer.size, (rate.low, rate.high), seed
        )
        space, values = space.with_knots(longer), np.hstack([values[:, : space.fixed], walked])
    likelihood, generator = drawn.likelihood.of(future, space), np.random.default_rng([seed, 2])
    found, members = [], np.arange(max(_NOISY_DRAWS, len(values))) % len(values)
    noise = []
    if likelihood.is_squares:
        size, sd = drawn.likelihood.size, drawn.likelihood.arguments(drawn.unknowns)[0][1][members, :1]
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
        found.append(Predicted(item.name, item.t, np.hstack(parts)))
    return found


def time_column(outline: Outline, stem: str, t: Vector) -> dict[str, Any]:
    dates = dates_of(outline, t)
    return {f"{stem}_t": t} if dates is None else {f"{stem}_date": dates}


def hub_table(outline: Outline, origin: float, found: list[Predicted]) -> dict[str, Any]:
    """The quantile format of the hubverse. The horizon counts rows of the series."""
    t, count = np.repeat(np.concatenate([x.t for x in found]), len(LEVELS)), len(LEVELS)
    return {
        **time_column(outline, "reference", np.full(len(t), origin)),
        "target": np.repeat([x.name for x in found for _ in x.t], count),
        "horizon": np.repeat([k + 1 for x in found for k in range(len(x.t))], count),
        **time_column(outline, "target_end", t),
        "output_type": np.full(len(t), "quantile"),
        "output_type_id": np.tile(LEVELS, len(t) // count),
        "value": np.concatenate([x.quantiles.T.ravel() for x in found]),
    }
