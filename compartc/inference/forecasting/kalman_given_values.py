"""A forecast by the Kalman filter with nothing to estimate: from the filtered states at the given values."""

from collections.abc import Iterator
from typing import Any

from compartc.diagnostics import Diagnostic
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.sample_paths import FutureOf, SamplePaths
from compartc.inference.fitting.prediction import FittedValues
from compartc.inference.forecasting.given_values import certain_values_warning, fields_without_unknowns
from compartc.inference.kalman.filter import NOTE
from compartc.inference.kalman.paths import future_paths
from compartc.inference.kalman.residuals import data_warnings, one_step_prediction, tails_fields
from compartc.inference.observations.observed_data import best_reading
from compartc.runtime.kalman import state as ks


class KalmanGivenValues:
    """What stands for a posterior when all values are given. Its paths have the spec's own tails."""

    has_converged = True
    is_partial = False
    filter_note = f"The hidden states are from {NOTE}."

    def __init__(self, problem: InferenceProblem, draws: int, future_of: FutureOf) -> None:
        self.problem, self.outline, self._draws = problem, problem.outline, draws
        self._values = problem.fixed_values.values
        filters = {meaning: problem.kalman_filter(x) for meaning, x in problem.readings.items()}
        terms = {meaning: x.terms(self._values) for meaning, x in filters.items()}
        meaning, warnings = best_reading({x: float(terms[x][:, ks.TERM_SHARE].sum()) for x in terms})
        self._filter = filters[meaning]
        self.series = list(self._filter.series)
        self._future = future_of(self.series)
        self.prediction: FittedValues = one_step_prediction(self._filter, terms[meaning], problem.seed)
        self._warnings = problem.warnings + warnings + data_warnings(self._filter, terms[meaning])

    def predict(self) -> Iterator[SamplePaths]:
        return future_paths(self._filter, self._future, self._values, 1, self._draws, self.problem.seed)

    def warnings(self) -> list[Diagnostic]:
        """Return all warnings, beginning with that the values are taken as certain."""
        prediction = self.prediction
        return [
            certain_values_warning(),
            *self._warnings,
            *prediction.running_totals(),
            *prediction.misfits(),
        ]

    def json_fields(self) -> dict[str, Any]:
        """Return the entries that a posterior's JSON has. Those about the unknowns are empty."""
        fields = self._filter.json_fields()
        fields["filter"] |= tails_fields(self._filter)
        return fields_without_unknowns(self.problem, fields, self.warnings())
