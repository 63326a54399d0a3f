"""The options of a filter, and the choice of the method that moves its particles."""

from typing import Any, NamedTuple

from compartc.codegen.outline import Outline
from compartc.diagnostics import error
from compartc.diagnostics.options import option
from compartc.simulate.arguments import check_choice, check_count
from compartc.simulate.dispatch import available_cores
from compartc.simulate.options import METHODS, RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values

FILTERS = ("particle", "kalman")
_MOST_PARTICLES = 10_000_000
# In a larger population, exact jumps are too slow for thousands of particles.
_MOST_FOR_EXACT_JUMPS = 20_000


class FilterOptions(NamedTuple):
    """The options of a filter as the user gave them. What is None is chosen."""

    filter: str | None = None
    particles: Any = None
    threads: Any = None

    def checked(self) -> "FilterOptions":
        """Return the options with the number of threads filled in, or raise CompartcError."""
        if self.filter is not None:
            check_choice("filter", self.filter, FILTERS)
        particles = self.particles
        if particles is not None and self.filter == "kalman":
            message = f"{option('particles')} is given, and the Kalman filter has none"
            raise error("E505", message, f"leave it out, or give {option('filter', 'particle')}")
        if particles is not None:
            particles = check_count("particles", particles, least=2, most=_MOST_PARTICLES)
        threads = available_cores() if self.threads is None else check_count("threads", self.threads)
        return FilterOptions(self.filter, particles, threads)

    def is_wanted(self, outline: Outline, options: RunOptions) -> bool:
        """Return whether `fit`, `sample` and `forecast` are to use the stochastic model."""
        is_asked_for = self.filter is not None or self.particles is not None or options.dt is not None
        return is_asked_for or bool(options.jumps) or bool(outline.noises)

    def refuse_unused(self) -> None:
        """Refuse what has no effect where no filter is wanted."""
        if self.threads is not None:
            message = f"{option('threads')} is given, but only a filter uses them"
            raise error("E505", message, f"leave it out, or add {option('filter', 'particle')}")


def with_stochastic_method(runner: Runner, values: Values, options: RunOptions, seed: int) -> RunOptions:
    """Return the options of the particles' runs, in which `auto` has become a method and a back end."""
    outline = runner.outline
    check_choice("method", options.method, METHODS)
    if options.method == "auto":
        options = options._replace(method=_usual_method(runner, values, options))
    if not options.jumps:
        example = _usual_method(runner, values, options)
        message = f"a particle filter needs a stochastic method, and `{options.method}` is deterministic"
        raise error("E505", message, f"give {option('method', example)}, or leave it out")
    # The filter chooses the times of the rows, so the spec's own need not suit the step.
    return options.for_many_runs()._replace(seed=seed, times=[outline.start])


def _usual_method(runner: Runner, values: Values, options: RunOptions) -> str:
    """Return the stochastic method that suits a model."""
    outline = runner.outline
    if outline.discrete:
        return "binomial"
    if outline.noises:
        return "sde"
    if options.dt is not None:
        return "binomial"
    _, y0 = runner.start(runner.program.compiled("numpy").module, values)
    return "ssa" if y0.sum() <= _MOST_FOR_EXACT_JUMPS else "tau"
