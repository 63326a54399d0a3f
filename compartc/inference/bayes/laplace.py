"""A fit in which parameters vary: the mode of the posterior, with the normal approximation around it."""

from functools import cached_property
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic, as_dicts
from compartc.inference.bayes.deterministic import FitAtMode
from compartc.inference.bayes.draws import ENDS, PosteriorDraws
from compartc.inference.bayes.modes import find_modes
from compartc.inference.bayes.posterior_warnings import confounding_warnings, mode_warnings, prior_warnings
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.whitening import WalkWhitening
from compartc.inference.observations.weekdays import weekday_fields
from compartc.model.capabilities import Operation, require
from compartc.simulate.provenance import schedule_entries

_DRAWS, _TRIED = 2000, 256
# The approximation is poor once its log-ratio to the posterior has this variance for each unknown.
_MOST_MISFIT = 1.0


class LaplacePosterior(PosteriorDraws):
    """The posterior mode of a fit with a varying parameter, with draws from Laplace's approximation.

    `estimates` has the constants, and `of_walks` the level, the persistence and the sd of each walk.
    """

    def __init__(self, problem: InferenceProblem) -> None:
        require(Operation.FIT, problem.runner.outline.features)
        self._modes = modes = find_modes(problem)
        assert isinstance(modes.transform, WalkWhitening)
        self._transform, self.level_priors = modes.transform, modes.density.level_priors
        self._variables = modes.transform.normal_draws(_DRAWS, np.random.default_rng(problem.seed))
        values = modes.transform.values(self._variables)
        self._fit = FitAtMode(problem, modes, values)
        super().__init__(problem, modes.density.space, values, self._fit.best, self._fit.prediction)
        self.log_likelihood = float(modes.density.likelihood.heights(self.best[None])[0])
        fixed = self.names[: self.space.fixed]
        self.estimates = dict(zip(fixed, self.best.tolist(), strict=False))
        at_mode = np.append(self.best, modes.density.walks.values(modes.hyper))
        by_name = dict(zip(self.names, at_mode.tolist(), strict=True))
        self.of_walks = {title: by_name[title] for x in self.knots for title in x.walk_titles}
        ends = dict(
            zip(self.names, map(tuple, np.quantile(self.values, ENDS, axis=0).T.tolist()), strict=True)
        )
        self.intervals = {name: ends[name] for name in (*fixed, *self.of_walks)}

    @cached_property
    def columns(self) -> dict[str, Any]:
        """Return the varying parameters' curves at the mode, with Rt and their bands."""
        return self.curve(self.best)

    def warnings(self) -> list[Diagnostic]:
        """Return all warnings, beginning with one if the normal approximation is poor."""
        variables = self._variables[:_TRIED]
        whitened, hyper = np.split(variables, [len(self.best)], axis=1)
        log_normal = self._transform.log_marginal(hyper) - 0.5 * (whitened**2).sum(axis=1)
        log_ratios = self._transform.log_density(variables) - log_normal
        low, high = np.quantile(np.nan_to_num(log_ratios, neginf=-1e100), [0.16, 0.84])
        rough = []
        if low < -1e99 or (high - low) / 2 > np.sqrt(_MOST_MISFIT * whitened.shape[1]):
            message = (
                "the posterior is far from normal around its mode, so these bands are only a rough guide"
            )
            rough.append(Diagnostic("W604", message, "`sample` makes no such approximation"))
        return [
            *rough,
            *mode_warnings(self._modes),
            *confounding_warnings(self._modes),
            *prior_warnings(self.space, self.unknowns),
            *self._fit_warnings(self._fit.run_warnings(), self._fit.early_chance),
        ]

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of the fit's JSON."""
        _ = self.columns  # Rt brings its own warnings
        file = self.problem.fixed_values.json_fields(self.estimates)
        return {
            "model": self.outline.name,
            "scenario": self.problem.options.scenario,
            "method": "posterior mode",
            **self.data_fields(),
            "estimates": self.estimates | self.of_walks,
            "intervals": self.intervals,
            "log_likelihood": self.log_likelihood,
            **weekday_fields(self.problem.unknowns.weekdays, self.weekdays),
            "parameters": file["parameters"],
            "provenance": [*file["provenance"], *schedule_entries(self.problem.varying)],
            "residuals": self.prediction.table,
            "warnings": as_dicts(self.outline.warnings, self.warnings()),
        }

    @property
    def weekdays(self) -> dict[str, tuple[float, ...]]:
        """Return each factor of `with weekdays` at the mode, with the ends of its interval."""
        found: dict[str, tuple[float, ...]] = {}
        for factors in self.problem.unknowns.weekdays:
            found |= {name: (self.estimates[name], *self.intervals[name]) for name in factors.free}
            ends = np.quantile(factors.remainder(self.names, self.values), ENDS).tolist()
            found[factors.remaining] = float(factors.remainder(self.names, self.best)), *ends
        return found
