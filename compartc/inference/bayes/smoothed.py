"""A fit in which a parameter varies: the mode of the posterior, with the normal approximation around it."""

from functools import cached_property
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic, as_dicts
from compartc.inference.bayes.cautions import of_beliefs, of_modes
from compartc.inference.bayes.drawn import ENDS, Drawn
from compartc.inference.bayes.modes import find_modes
from compartc.inference.bayes.problem import Problem
from compartc.simulate.provenance import entry

_DRAWS, _TRIED = 2000, 256
# The approximation is poor once its log-ratio to the posterior has this variance for each unknown.
_MOST_MISFIT = 1.0


class Smoothed(Drawn):
    def __init__(self, problem: Problem) -> None:
        modes = find_modes(problem)
        self._variables = modes.chart.normal_draws(_DRAWS, np.random.default_rng(problem.seed))
        super().__init__(problem, modes, modes.chart.values(self._variables))
        assert self.knots
        self.log_likelihood = float(self.likelihood.heights(self.best[None])[0])
        fixed = self.names[: self.space.fixed]
        self.estimates = dict(zip(fixed, self.best.tolist(), strict=False))
        self.step_sd = float(self.space.step_sd(np.array(modes.log_sd)))
        ends = dict(
            zip(self.names, map(tuple, np.quantile(self.values, ENDS, axis=0).T.tolist()), strict=True)
        )
        self.intervals = {name: ends[name] for name in (*fixed, self.knots.step_title)}

    @cached_property
    def columns(self) -> dict[str, Any]:
        return self.curve(self.best)

    def warnings(self) -> list[Diagnostic]:
        some = self._variables[:_TRIED]
        misfits = self.modes.chart.heights(some) + 0.5 * (some[:, :-1] ** 2).sum(axis=1)
        low, high = np.quantile(np.nan_to_num(misfits, neginf=-1e100), [0.16, 0.84])
        message = "the posterior is far from normal around its mode, so these bands are only a rough guide"
        is_rough = low < -1e99 or (high - low) / 2 > np.sqrt(_MOST_MISFIT * some.shape[1])
        rough = [Diagnostic("W604", message, "`sample` makes no such approximation")] * bool(is_rough)
        return [*rough, *of_modes(self.modes), *of_beliefs(self.space, self.unknowns), *super().warnings()]

    def heading(self) -> dict[str, Any]:
        assert self.knots
        _ = self.columns  # Rt brings its own warnings
        file = self.problem.basis.heading(self.estimates)
        return {
            "model": self.outline.name,
            "scenario": self.problem.options.scenario,
            "method": "posterior mode",
            **self.likelihood.heading(),
            "estimates": self.estimates | {self.knots.step_title: self.step_sd},
            "intervals": self.intervals,
            "log_likelihood": self.log_likelihood,
            "parameters": file["parameters"],
            "provenance": [*file["provenance"], entry(self.knots.name, np.nan, "schedule")],
            "residuals": self.prediction.table,
            "warnings": as_dicts(self.outline.warnings, self.warnings()),
        }
