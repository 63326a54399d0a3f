"""The options of a run, and the checks that turn them into a solver's arguments."""

import math
import secrets
from typing import Any, NamedTuple

from compartc.codegen import BACKENDS, DEFAULT_LEAP_RTOL, DEFAULT_RTOL, STOCHASTIC
from compartc.codegen.outline import Outline
from compartc.diagnostics import error
from compartc.diagnostics.options import option
from compartc.model.capabilities import Operation, require
from compartc.simulate.arguments import check_choice, check_count, option_value
from compartc.simulate.times import end_and_step
from compartc.timegrid import is_on_grid

METHODS = ("auto", "explicit", "stiff", *STOCHASTIC)


class RunOptions(NamedTuple):
    """The options of a run as the user gave them. `solver_settings` and `Runner.times` check them."""

    scenario: str | None = None
    until: Any = None
    step: Any = None
    times: Any = None
    method: str = "auto"
    rtol: float | None = None
    atol: float | None = None
    backend: str = "auto"
    seed: int | None = None
    dt: Any = None
    # No option: whether the members are draws, whose initial counts are rounded if they have fractions.
    are_draws: bool = False

    @property
    def jumps(self) -> str:
        """Return the method if it is stochastic, and otherwise ""."""
        return self.method if self.method in STOCHASTIC else ""

    @property
    def has_counts(self) -> bool:
        """Return whether the compartments are whole numbers, so that an infection can die out."""
        return self.method in STOCHASTIC and self.method != "sde"

    def for_model(self, outline: Outline) -> "RunOptions":
        """Return the options with the method that `auto` stands for in a model with noise."""
        return self._replace(method="sde") if self.method == "auto" and outline.noises else self

    def seeded(self) -> "RunOptions":
        """Return the options with a fresh seed, if the method is stochastic and there is none."""
        return self._replace(seed=secrets.randbits(32)) if self.jumps and self.seed is None else self

    def step_note(self, outline: Outline) -> str:
        """Return the step of `binomial` or `sde` as words for a heading, such as `, steps of 7`."""
        if self.method == "sde":
            dt = _sde_step(outline, self)
            return f", sde in steps of up to {dt:g}" if dt else ", sde in steps that follow the state"
        if self.method != "binomial":
            return ""
        return f", steps of {_binomial_step(outline, self):g}"

    def for_many_runs(self) -> "RunOptions":
        """Return the options with Numba in place of `auto`. A search runs so often that compiling pays."""
        return self._replace(backend="numba") if self.backend == "auto" else self


def solver_settings(outline: Outline, options: RunOptions) -> tuple[Any, ...]:
    """Check the options, and return the last arguments of a generated module's solver.

    Those are (method, rtol, atol) for differential equations, and () for a discrete model. For a stochastic
    method they are (seed, rtol, dt).
    """
    check_choice("back end", options.backend, ("auto", *BACKENDS))
    check_choice("method", options.method, METHODS)
    jumps = options.jumps
    require(Operation(jumps) if jumps else Operation.RUN, outline.features)
    if options.seed is not None and not jumps:
        raise error(
            "E505", f"a deterministic run has no {option('seed')}", "leave it out, or use a stochastic method"
        )
    if options.method == "binomial":
        return _binomial_settings(outline, options)
    if options.method == "sde":
        return _sde_settings(outline, options)
    if options.dt is not None:
        raise error(
            "E505",
            f"the method `{options.method}` has no {option('dt')}",
            "leave it out, or use the method `binomial`",
        )
    if outline.discrete:
        if (options.method, options.rtol, options.atol) != ("auto", None, None):
            message = "a discrete model is stepped exactly: it has no method or tolerances"
            raise error(
                "E505",
                message,
                f"leave out {option('method')}, {option('rtol')} and {option('atol')}; "
                "its stochastic form is the method `binomial`",
            )
        return ()
    rtol = None if options.rtol is None else option_value("rtol", options.rtol, outline)
    atol = None if options.atol is None else option_value("atol", options.atol, outline)
    if jumps:
        return _jump_settings(options, rtol, atol)
    if rtol is not None and not 1e-13 <= rtol <= 0.1:
        raise error("E505", f"{option('rtol')} is {rtol:g}", "give a value between 1e-13 and 0.1")
    if atol is not None and atol <= 0:
        raise error("E505", f"{option('atol')} is {atol:g}", "give a positive value, or leave it out")
    return options.method, rtol or DEFAULT_RTOL, atol


def _jump_settings(options: RunOptions, rtol: float | None, atol: float | None) -> tuple[Any, ...]:
    """Return (seed, rtol, None) for `ssa` or `tau`. The exact method has the tolerance 0."""
    if atol is not None or (rtol is not None and options.method == "ssa"):
        name = "rtol" if atol is None else "atol"
        raise error("E505", f"the method `{options.method}` has no {option(name)}", "leave it out")
    if rtol is not None and not 1e-6 <= rtol <= 0.3:
        raise error(
            "E505", f"{option('rtol')} is {rtol:g}", "for the method `tau`, give a value between 1e-6 and 0.3"
        )
    leap_rtol = (rtol or DEFAULT_LEAP_RTOL) if options.method == "tau" else 0.0
    return check_count("seed", options.seed, least=0), leap_rtol, None


def _binomial_step(outline: Outline, options: RunOptions) -> float:
    return outline.step if options.dt is None else option_value("dt", options.dt, outline)


def fixed_step(outline: Outline, options: RunOptions) -> float | None:
    """Return the length of the method's steps if rows do not cut them, as in `binomial`; or else None."""
    return _binomial_step(outline, options) if options.method == "binomial" else None


def _sde_step(outline: Outline, options: RunOptions) -> float | None:
    return None if options.dt is None else option_value("dt", options.dt, outline)


def _refuse_tolerances(options: RunOptions) -> None:
    """Raise CompartcError if a method that has `dt` is given a tolerance."""
    if options.rtol is not None or options.atol is not None:
        name = "atol" if options.rtol is None else "rtol"
        raise error(
            "E505",
            f"the method `{options.method}` has no {option(name)}",
            f"leave it out; {option('dt')} is its step",
        )


def _sde_settings(outline: Outline, options: RunOptions) -> tuple[Any, ...]:
    """Return (seed, None, dt) for the method `sde`. A dt of None lets each member choose its steps."""
    if not outline.noises:
        hint = "add a `noise` statement; for the chance of single events, use the method `ssa`"
        raise error("E505", "the method `sde` draws a spec's noise, and this one has none", hint)
    _refuse_tolerances(options)
    dt = _sde_step(outline, options)
    if dt is not None and not dt >= 1e-9:
        raise error("E505", f"{option('dt')} is {dt:g}", "give the length of a step, or leave it out")
    return check_count("seed", options.seed, least=0), None, dt


def _binomial_settings(outline: Outline, options: RunOptions) -> tuple[Any, ...]:
    """Return (seed, None, dt) for the binomial method."""
    _refuse_tolerances(options)
    dt = _binomial_step(outline, options)
    if outline.discrete and not math.isclose(dt, outline.step):
        raise error(
            "E505",
            f"{option('dt')} is {dt:g}, but this model moves in steps of {outline.step:g}",
            f"leave out {option('dt')}",
        )
    if not dt >= 1e-9:
        raise error("E505", f"{option('dt')} is {dt:g}", "give the length of a step, such as 0.25")
    step = end_and_step(outline, options.until, options.step)[1]
    if options.times is None and (step < dt / 2 or not is_on_grid(step, 0.0, dt)):
        message = f"the rows are {step:g} apart, and so fall between steps of {dt:g}"
        raise error("E505", message, f"make {option('step')} a multiple of {option('dt')}")
    return check_count("seed", options.seed, least=0), None, dt
