"""Forecasts from past dates, each from the data up to then alone, scored against what came."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, Interrupted, error
from compartc.inference.bayes.chains import Precision
from compartc.inference.bayes.posterior import Posterior
from compartc.inference.bayes.problem import Problem
from compartc.inference.forecasting.forecast import Predicted, predict, time_column
from compartc.inference.forecasting.future_rows import origin_of, pattern_of
from compartc.inference.forecasting.scores import at_level, baseline, interval_score, is_covered, rows_in
from compartc.inference.observations.intervals import ALIKE
from compartc.inference.observations.series import Series
from compartc.progress import Progress
from compartc.simulate.trajectory import Vector
from compartc.spelling import counted

# A score needs fewer digits than a forecast that is acted on.
_PRECISION = Precision(1000, 1.05)
ORIGINS = 8


class Past(NamedTuple):
    origin: float
    predicted: Predicted
    naive: Vector
    observed: Vector
    horizons: Vector


class Backtest:
    def __init__(self, problem: Problem, series: list[Series], ahead: float, count: int) -> None:
        self.outline, self.found, self.is_partial = problem.outline, list[Past](), False
        self.origins, self._unsure, self._skipped = origins_of(series, ahead, count), 0, list[Diagnostic]()
        self._wanted = count
        # In these series, days without a row are no missing rows.
        self._patterned = {x.name for x in series if len(pattern_of(self.outline, x).steps) > 1}
        try:
            with contextlib.closing(Progress(len(self.origins), "past forecasts")) as progress:
                for k, origin in enumerate(self.origins):
                    progress.update(k)
                    self._add(problem.as_known_at(origin, series), series, origin, ahead)
        except KeyboardInterrupt:
            self.is_partial = True
        if not self.found and not self.is_partial:
            raise CompartcError(
                *self._skipped[:1], Diagnostic("E601", "no past forecast could be made", "give more data")
            )

    def _add(self, problem: Problem, series: list[Series], origin: float, ahead: float) -> None:
        known = {item.name: item for item in problem.readings[""]}
        future = [x for item in series if item.name in known and len((x := _within(item, origin, ahead)).t)]
        try:
            posterior = Posterior(problem, _PRECISION)
            if posterior.is_partial:
                raise Interrupted
            predicted = predict(posterior, future)
        except CompartcError as failure:
            found = failure.diagnostics[-1]
            message = f"no forecast from t = {origin:g} is scored, since {found.message}"
            self._skipped.append(Diagnostic("W608", message, found.hint))
            return
        self._unsure += not posterior.has_converged
        for item, own in zip(future, predicted, strict=True):
            before = known[item.name]
            naive = _baseline(before, item)
            horizons = rows_in(item.t - origin, before.t)
            if item.name in self._patterned:
                horizons = np.arange(1, len(item.t) + 1)
            self.found.append(Past(origin, own, naive, item.values, horizons))

    def scores(self) -> dict[str, dict[str, Any]]:
        """By series: means over all origins and horizons."""
        found: dict[str, dict[str, Any]] = {}
        for name in dict.fromkeys(x.predicted.name for x in self.found):
            own = [x for x in self.found if x.predicted.name == name]
            observed = np.concatenate([x.observed for x in own])
            model, naive = (
                _scores(np.hstack(x), observed)
                for x in ([x.predicted.quantiles for x in own], [x.naive for x in own])
            )
            ratio = model["wis"] / naive["wis"] if naive["wis"] else np.inf
            found[name] = {
                "origins": len(own),
                "forecasts": len(observed),
                **model,
                "relative_wis": ratio,
                "baseline": naive,
            }
        return found

    def table(self) -> dict[str, Any]:
        """A row for each past forecast of a value."""
        rows = [
            (x.origin, x.predicted.name, *row)
            for x in self.found
            for row in zip(x.horizons, x.predicted.t, strict=True)
        ]
        origins, names, horizons, t = map(np.array, zip(*rows, strict=True))
        observed = np.concatenate([x.observed for x in self.found])
        quantiles = np.hstack([x.predicted.quantiles for x in self.found])
        naive = np.hstack([x.naive for x in self.found])
        return {
            **time_column(self.outline, "reference", origins),
            "target": names,
            "horizon": horizons,
            **time_column(self.outline, "target_end", t),
            "observed": observed,
            **{
                title: at_level(quantiles, x) for title, x in (("median", 0.5), ("low", 0.05), ("high", 0.95))
            },
            "wis": interval_score(quantiles, observed),
            "baseline_wis": interval_score(naive, observed),
        }

    def warnings(self) -> list[Diagnostic]:
        found = list(self._skipped)
        if len(self.origins) < self._wanted != ORIGINS:
            message = f"the data leave room for only {counted(len(self.origins), 'past forecast')}"
            found.append(
                Diagnostic("W608", message, "each needs four rows before it, and `--ahead` after it")
            )
        if self._unsure:
            message = (
                f"the chains of {self._unsure} of the {len(self.origins)} past forecasts had not converged"
            )
            found.append(Diagnostic("W608", message, "they are scored all the same; priors would help"))
        for name, scores in self.scores().items():
            faults = [f"scored {scores['relative_wis']:.2f} times as badly as the baseline"] * (
                scores["relative_wis"] > 1
            )
            faults += [f"held {scores['coverage_90']:.0%} of the data in their 90% intervals"] * (
                scores["coverage_90"] < 0.7
            )
            if faults:
                hint = "do not rely on this forecast alone; a rate that varies, or more noise, may help"
                found.append(Diagnostic("W608", f"past forecasts of `{name}` {', and '.join(faults)}", hint))
        return found


def origins_of(series: list[Series], ahead: float, count: int) -> list[float]:
    """Times of the data, spread evenly from a quarter of the way to the last that has its whole future."""
    t = np.unique(np.concatenate([item.t for item in series]))
    has_future = np.append(np.diff(t) <= ahead * (1 + 1e-9), False) & (
        t <= origin_of(series) - ahead * (1 - 1e-9)
    )
    usable = t[has_future & (np.arange(len(t)) >= max(len(t) // 4, 3))]
    if not len(usable):
        hint = "it needs four rows before a past forecast, and `ahead` after it: look less far ahead"
        raise error("E505", "the data are too short for a backtest", hint)
    return usable[
        np.unique(np.linspace(len(usable) - 1, 0, min(count, len(usable))).round().astype(int))
    ].tolist()


def _baseline(before: Series, future: Series) -> Vector:
    """Return the naive forecast. Counts over unequal periods are carried forward as rates."""
    if before.began is not None and future.began is not None:
        known, coming = before.t - before.began, future.t - future.began
        lengths = np.concatenate([known, coming])
        if lengths.max() > ALIKE * lengths.min():
            return baseline(before.t, before.values / known, future.t) * coming
    return baseline(before.t, before.values, future.t)


def _within(item: Series, origin: float, ahead: float) -> Series:
    return item.rows((origin < item.t) & (item.t <= origin + ahead * (1 + 1e-9)))


def _scores(quantiles: Vector, observed: Vector) -> dict[str, float]:
    covered = {f"coverage_{x}": float(is_covered(quantiles, observed, x / 100).mean()) for x in (50, 90)}
    return {"wis": float(interval_score(quantiles, observed).mean()), **covered}
