"""The scores of a backtest's forecasts: of each series, at each horizon, and of all together."""

from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.inference.forecasting.predictive import SeriesForecast
from compartc.inference.forecasting.scores import interval_score, is_covered
from compartc.simulate.trajectory import Vector

Scores = dict[str, Any]

# Up to so many series are each reported in full.
FEW_SERIES = 3
_LEAST_COVERAGE = 0.7


class PastForecast(NamedTuple):
    """One series' forecast from the past time `origin`, with what was then observed.

    `naive` has the baseline's quantiles, and `horizons` says how many rows ahead each time lies.
    """

    origin: float
    predicted: SeriesForecast
    naive: Vector
    observed: Vector
    horizons: Vector
    # The version of the data that it was made from, if they have any.
    as_of: str | None = None


class PastScores:
    """The scores of past forecasts and of their baseline: `overall`, `by_series` and `by_horizon`.

    Each is a mean over values. So the relative WIS is a ratio of sums, in which large series count most.
    """

    def __init__(self, found: list[PastForecast]) -> None:
        sizes = [len(x.observed) for x in found]
        self._origins = np.repeat([x.origin for x in found], sizes)
        observed = np.concatenate([x.observed for x in found])
        self._model = _of_each_value(np.hstack([x.predicted.quantiles for x in found]), observed)
        self._naive = _of_each_value(np.hstack([x.naive for x in found]), observed)
        names = np.repeat([x.predicted.name for x in found], sizes)
        horizons = np.concatenate([x.horizons for x in found])
        self.overall = self._means(slice(None))
        self.by_series = {name: self._means(names == name) for name in dict.fromkeys(names.tolist())}
        self.by_horizon = {int(horizon): self._means(horizons == horizon) for horizon in np.unique(horizons)}

    def _means(self, rows: Any) -> Scores:
        """Return the scores of the values that a mask or a slice picks."""
        model = {key: float(column[rows].mean()) for key, column in self._model.items()}
        naive = {key: float(column[rows].mean()) for key, column in self._naive.items()}
        origins = self._origins[rows]
        return {
            "origins": len(np.unique(origins)),
            "forecasts": len(origins),
            **model,
            "relative_wis": model["wis"] / naive["wis"] if naive["wis"] else np.inf,
            "baseline": naive,
        }

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of the backtest's JSON that hold scores."""
        return {
            "scores": self.by_series,
            "overall": self.overall,
            "by_horizon": [{"horizon": horizon, **scores} for horizon, scores in self.by_horizon.items()],
        }

    def warnings(self) -> list[Diagnostic]:
        """Return warnings of poor scores: one for each of a few series, and at most two for many."""
        poor = {name: scores for name, scores in self.by_series.items() if _faults(scores)}
        hint = "do not rely on this forecast alone; a rate that varies, or more noise, may help"
        count = len(self.by_series)
        if count <= FEW_SERIES:
            return [Diagnostic("W608", f"past forecasts of `{x}` {_faults(poor[x])}", hint) for x in poor]
        warnings = []
        if faults := _faults(self.overall):
            warnings.append(Diagnostic("W608", f"past forecasts of all {count:,} series {faults}", hint))
        if poor:
            worst = max(poor, key=lambda name: poor[name]["relative_wis"])
            message = (
                f"past forecasts did poorly in {len(poor):,} of {count:,} series; "
                f"those of `{worst}` {_faults(poor[worst])}"
            )
            hint = "a few do so by chance; the backtest's `scores`, in JSON and in Python, have each series"
            warnings.append(Diagnostic("W608", message, hint))
        return warnings


def _of_each_value(quantiles: Vector, observed: Vector) -> dict[str, Vector]:
    """Return each value's weighted interval score, and whether the 50% and 90% intervals hold it."""
    covered = {f"coverage_{x}": is_covered(quantiles, observed, x / 100) for x in (50, 90)}
    return {"wis": interval_score(quantiles, observed), **covered}


def _faults(scores: Scores) -> str:
    """Return what is poor about these scores, in words; or "" if nothing is."""
    faults = []
    if scores["relative_wis"] > 1:
        faults.append(f"scored {scores['relative_wis']:.2f} times as badly as the baseline")
    if scores["coverage_90"] < _LEAST_COVERAGE:
        faults.append(f"held {scores['coverage_90']:.0%} of the data in their 90% intervals")
    return ", and ".join(faults)
