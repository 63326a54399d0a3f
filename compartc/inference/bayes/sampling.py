"""The choice among the ways to sample a posterior."""

from compartc.inference.bayes.chains import ConvergenceTarget
from compartc.inference.bayes.deterministic import McmcPosterior
from compartc.inference.bayes.kalman_posterior import KalmanPosterior
from compartc.inference.bayes.particle_posterior import ParticlePosterior
from compartc.inference.bayes.posterior import ChainPosterior
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.sample_paths import FutureOf, no_future
from compartc.simulate.trajectory import Vector


def sample_posterior(
    problem: InferenceProblem,
    precision: ConvergenceTarget,
    future_of: FutureOf = no_future,
    hints: Vector | None = None,
) -> ChainPosterior:
    """Return the posterior of the stochastic model if the problem has a filter, and else the deterministic.

    `hints` are rows of likely values. They spare the posterior of a filter some of its search.
    """
    if problem.uses_kalman:
        return KalmanPosterior(problem, precision, future_of, hints)
    if problem.filtering:
        return ParticlePosterior(problem, precision, future_of, hints)
    return McmcPosterior(problem, precision, future_of)
