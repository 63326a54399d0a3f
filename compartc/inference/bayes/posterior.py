"""A posterior from Markov chains: its draws, their summary, and what speaks against trusting them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic, as_dicts
from compartc.inference.bayes.chains import Chains, ConvergenceTarget, diagnose
from compartc.inference.bayes.draws import ENDS, PosteriorDraws
from compartc.inference.bayes.modes import find_modes
from compartc.inference.bayes.posterior_warnings import mode_warnings, prior_warnings
from compartc.inference.bayes.problem import InferenceProblem
from compartc.model.capabilities import Operation, require
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed
from compartc.tables.writer import free_title

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


class McmcPosterior(PosteriorDraws):
    """A posterior sampled by Markov chains. `chains` has the shape (chains, steps, quantities).

    Its `values` are spread evenly over the chains, so that any first part of them is a fair sample too.
    """

    def __init__(self, problem: InferenceProblem, precision: ConvergenceTarget) -> None:
        require(Operation.SAMPLE, problem.runner.outline.features)
        modes = find_modes(problem)
        chains = Chains(modes, precision, problem.seed)
        self.chains = chains.values
        self.diagnosis, self.runs = chains.diagnosis, chains.runs
        self.is_partial = chains.is_partial
        self.has_converged = chains.has_converged
        self._precision = precision
        count, length, size = np.shape(self.chains)[:3]
        kept = min(-(-precision.draws // count), length)
        self._steps = np.linspace(length - 1, 0, kept, endpoint=False).round().astype(int)[::-1]
        super().__init__(
            problem, modes, self.chains[:, self._steps].swapaxes(0, 1).reshape(-1, size)[: precision.draws]
        )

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
        """Return the columns of the varying parameter's curve, or None if nothing varies."""
        return self.curve() if self.knots else None

    def pointwise_log_likelihood(self) -> Vector:
        """Return the log-likelihood of each observation at each draw: shape (chains, steps, observations).

        The observations are those of each of `likelihood.series` in turn.
        """
        count, length = self.chains.shape[:2]
        values = self.chains.reshape(count * length, -1)[:, : len(self.space.names)]
        return self.likelihood.pointwise(values).reshape(count, length, -1)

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

    def _own_warnings(self) -> Iterator[Diagnostic]:
        """Yield the warnings about convergence, modes, priors and runs that failed."""
        if failure := self.failure():
            yield failure
        yield from mode_warnings(self.modes, self.unknowns)
        yield from prior_warnings(self.space, self.unknowns)
        density = self.modes.density
        if density.undefined > 0.02 * density.tried:
            message = (
                f"{density.undefined / density.tried:.0%} of the values that were tried have no likelihood"
            )
            if self.likelihood.failure:
                message += f"; in one run, {self.likelihood.failure.message}"
            hint = "they are taken as impossible; if they are not, the posterior is cut short"
            yield Diagnostic("W403", message, hint)

    def warnings(self) -> list[Diagnostic]:
        return [*self._own_warnings(), *super().warnings()]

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
            **self.likelihood.json_fields(),
            "priors": {x.name: str(x) for x in self.problem.beliefs},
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
