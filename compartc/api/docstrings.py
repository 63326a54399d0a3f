"""The descriptions of the arguments that many public functions share, so that each is written once."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_COMMON_ARGS = {
    "params": "Values of parameters and initial values, on top of the scenario: a dict, such as\n"
    '`{"beta": 0.3, "pop[child]": 1e4}`, a parameter file\'s path, a result\'s `parameters`,\n'
    "or a list of those, of which the later ones win.",
    "defaults": "Values in the same forms as `params`, but applied before the scenario.",
    "scenario": "The name of one of the spec's scenarios.",
    "schedule": "A table of parameters over time, in which each row applies until the next: a path, a\n"
    "DataFrame, a dict of columns, a result, or a list of those.",
    "draws": "A `Posterior`, or a table of draws. Each row in turn gives the defaults.",
    "at": "The time or date at which R0 and the rest of the analysis are evaluated.\nBy default the start.",
    "until": "The time or date at which a run ends. By default that of the spec's `time`.",
    "step": "The time between two rows. By default that of the spec's `time`.",
    "times": "The times or dates of the rows, in place of `until` and `step`. The run still begins at\n"
    "the spec's start.",
    "method": '"auto", which notices stiffness by itself, "explicit" or "stiff"; or a stochastic method:\n'
    '"ssa" (exact), "tau" (leaping) or "binomial" (in steps of `dt`). With noise, "auto" is "sde".',
    "rtol": "The solver's relative tolerance.",
    "atol": "The solver's absolute tolerance. By default it suits the state.",
    "backend": '"numpy", which starts at once, "numba", which runs faster, or "auto".',
    "dt": 'The step of the method "binomial". By default the spec\'s step. For "sde", the longest step.',
    "seed": "The seed of the random numbers. The same seed gives the same results.",
    "runs": "How many stochastic runs to make of each set of values.",
    "threads": "How many threads to use. On Numba the default is one for each core.",
    "client": "A client of dask.distributed, or a scheduler's address, whose workers make the runs.",
    "measures": 'One or more expressions of summaries, such as `["R0", "peak(I)"]`.',
    "minimize": 'The measure to minimise, such as `"final(D)"`.',
    "maximize": "The measure to maximise, in place of `minimize`.",
    "subject_to": 'One or more constraints, such as `"peak(I) <= 1000"`.',
    "cost": "What a control's strategies cost. By default the part of the objective that the controls add.",
}

# For functions that read data, in which `until` has another meaning.
DATA_ARGS = {
    "data": "A table: a path, the name of a shipped table, a DataFrame, a dict of columns or a `Table`.\n"
    "A fit, a filter, a posterior and a forecast also take a list of tables.",
    "estimate": "The names to estimate, or a dict from each to its range (low, high). `beta[age]` stands\n"
    "for each stratum.",
    "columns": "A dict from names of the model, or `t`, to the headers of the data.",
    "since": "Use the data from this time or date.",
    "until": "Use the data up to this time or date.",
    "as_of": "Of a table with versions, use what was known at this date. By default the latest.",
    "period": 'The time that each count covers, or "previous" for all since the row before.',
    "reading": 'Options for reading the table, such as `{"dates": "dmy", "sum_every": 7}`.',
    "least_squares": "Whether to use least squares even where the spec has `observe`.",
    "starts": "How many points to search from.",
    "varying": "A parameter that changes smoothly over time, from knot to knot; or a list of several.",
    "every": "The time between the knots of `varying`. With dates the default is 7 days.",
    "samples": "How many draws to keep.",
    "filter": 'The filter that gives the likelihood of a stochastic model: "particle" or "kalman".',
    "particles": "How many particles each filter has. By default that is chosen from trial filters.",
}


def with_shared_args(*shared: Mapping[str, str]) -> Callable[[F], F]:
    """Return a decorator that completes the section `Args:` of a docstring, in the order of the signature.

    An argument that the docstring does not describe gets its text from `shared`, or else the common one.
    The section is put before `Returns:`, which the docstring must have.
    """

    def decorate(function: F) -> F:
        if function.__doc__ is None:  # under `python -OO`
            return function
        before, returns, after = inspect.cleandoc(function.__doc__).partition("\n\nReturns:")
        summary, _, own = before.partition("\n\nArgs:")
        texts = dict(_COMMON_ARGS)
        for more in shared:
            texts.update(more)
        for entry in re.split(r"\n {4}(?=\w)", own)[1:]:
            name, _, text = entry.partition(": ")
            texts[name] = text
        section = "\n\nArgs:"
        for name in inspect.signature(function).parameters:
            if name != "self":
                lines = [line.strip() for line in texts[name].splitlines()]
                section += f"\n    {name}: " + "\n        ".join(lines)
        function.__doc__ = summary + section + returns + after
        return function

    return decorate
