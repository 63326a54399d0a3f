"""A posterior from Markov chains: its draws, their summary, and what speaks against trusting them."""

import abc
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic, as_dicts
from compartc.inference.bayes.chains import ChainDraws, ConvergenceTarget, diagnose
from compartc.inference.bayes.draws import ENDS, PosteriorDraws
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.sample_paths import SamplePaths
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.fitting.prediction import FittedValues
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed
from compartc.tables.writer import free_title

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def kept_draws(chains: Any, count: int) -> Any:
    """Return `count` rows from an array of shape (chains, steps, columns), or all if there are fewer.

    They are spread evenly over the chains, so that any first part of them is a fair sample too.
    """
    length, columns = chains.shape[1:]
    kept = min(-(-count // len(chains)), length)
    steps = np.linspace(length - 1, 0, kept, endpoint=False).round().astype(int)[::-1]
    return chains[:, steps].swapaxes(0, 1).reshape(-1, columns)[:count]


class ChainPosterior(PosteriorDraws, abc.ABC):
    """A posterior sampled by Markov chains, whatever gives its likelihood.

    Views and forecasts know a posterior only as this class. `chains` has the shape (chains, steps,
    quantities), and `values` are their `kept_draws`.
    """

    def __init__(
        self,
        problem: InferenceProblem,
        precision: ConvergenceTarget,
        draws: ChainDraws,
        space: ParameterSpace,
        prediction: FittedValues,
        best: Vector,
    ) -> None:
        self.chains, self.diagnosis, self.runs, self.has_converged, self.is_partial = draws
        self._precision = precision
        super().__init__(problem, space, kept_draws(self.chains, precision.draws), best, prediction)

    @abc.abstractmethod
    def predict(self) -> Iterator[SamplePaths]:
        """Yield sample paths of the future that was named on construction.

        It is named so early because a filter must know which rows its particles are to carry along.
        """

    @abc.abstractmethod
    def pointwise_log_likelihood(self) -> Vector:
        """Return the log-likelihood of each observation at each draw: shape (chains, steps, observations).

        The observations are those of each of `series` in turn.
        """

    @abc.abstractmethod
    def warnings(self) -> list[Diagnostic]:
        """Return all warnings, beginning with `failure`."""

    @property
    def filter_note(self) -> str:
        """Return the filter that gave the likelihood in a sentence, or "" without one."""
        return ""

    @property
    def verdict(self) -> str:
        """Return how the draws were made, and whether that went well."""
        return f"{len(self.chains)} chains {'have converged' if self.has_converged else 'have NOT converged'}"

    @property
    def priors(self) -> dict[str, str]:
        """Return each prior in words."""
        return {x.name: str(x) for x in self.problem.beliefs}

    @property
    def _has_own_r0(self) -> bool:
        return "R0" in self.outline.parameters

    def columns(self) -> dict[str, Any]:
        """Return the columns of the table of draws."""
        columns = dict(self.draws().columns)
        rows = np.arange(len(self.values))
        if self.r0 is not None and len(self.r0) == len(rows) and not self._has_own_r0:
            columns["R0"] = self.r0
        draw, chain = np.divmod(rows, len(self.chains))
        numbers = {free_title("chain", columns): chain + 1, free_title("draw", columns): draw + 1}
        return numbers | columns | self.made_under(len(rows))

    @cached_property
    def summary(self) -> dict[str, dict[str, Any]]:
        """Return each quantity's mean, sd, quantiles, effective sample size and R-hat.

        They are of all draws of the chains; for R0, of those in the table.
        """
        ess, _, rhat = self.diagnosis
        summaries = {
            x: _summary(self.chains[..., k].ravel(), ess[k], rhat[k]) for k, x in enumerate(self.names)
        }
        for factors in self.problem.unknowns.weekdays:
            chains = factors.remainder(self.names, self.chains)
            ess, _, rhat = diagnose(chains[..., None]) if np.ptp(chains) else np.full((3, 1), np.nan)
            summaries[factors.remaining] = _summary(chains.ravel(), ess[0], rhat[0])
            summaries |= {name: summaries.pop(name) for name in factors.names}
        if self.r0 is not None and "R0" not in summaries:
            count = len(self.chains)
            by_chain = self.r0[: len(self.r0) // count * count].reshape(-1, count).T[..., None]
            ess, _, rhat = (
                diagnose(by_chain) if by_chain.shape[1] >= 8 and np.ptp(self.r0) else np.full((3, 1), np.nan)
            )
            summaries["R0"] = _summary(self.r0, ess[0], rhat[0])
        return summaries

    @cached_property
    def varying(self) -> dict[str, Any] | None:
        """Return the columns of the varying parameters' curves, or None if nothing varies."""
        return self.curve() if self.knots else None

    def failure(self) -> Diagnostic | None:
        """Return a warning if the chains have not converged, and else None."""
        if self.has_converged:
            return None
        ess, tail, rhat = self.diagnosis
        is_bad = ~((rhat <= self._precision.rhat) & (np.minimum(ess, 2 * tail) >= self._precision.effective))
        message = (
            f"the chains have not converged in {self.runs:,} runs, so these draws cannot be trusted: "
            f"for {listed(np.array(self.names)[is_bad])}, R-hat is up to {rhat.max():.3f}, "
            f"and the effective size down to {min(ess.min(), tail.min()):,.0f}"
        )
        hint = (
            "fix or give priors to what the data cannot tell apart; the plot of the draws shows such ridges"
        )
        return Diagnostic("W606", message, "let it run to the end" if self.is_partial else hint)

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of the posterior's JSON."""
        summary, curve = self.summary, self.varying
        r0 = (
            None if self.r0 is None else {"value": np.median(self.r0), "interval": np.quantile(self.r0, ENDS)}
        )
        return {
            "model": self.outline.name,
            "scenario": self.problem.options.scenario,
            "seed": self.problem.seed,
            **self.data_fields(),
            "priors": self.priors,
            "posterior": summary,
            "r0": r0,
            "varying": curve,
            "chains": len(self.chains),
            "converged": self.has_converged,
            "partial": self.is_partial,
            "warnings": as_dicts(self.outline.warnings, self.warnings()),
        }


def _summary(draws: Vector, ess: float, rhat: float) -> dict[str, Any]:
    return {
        "mean": float(draws.mean()),
        "sd": float(draws.std(ddof=1)),
        "quantiles": dict(zip(map(str, LEVELS), np.quantile(draws, LEVELS).tolist(), strict=True)),
        "ess": float(ess),
        "rhat": float(rhat),
    }
