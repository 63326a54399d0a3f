"""What is held of each unknown before the data: its prior, cut to its range."""

import math
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.inference.fitting.unknowns import Unknowns
from compartc.model.graph import Graph
from compartc.model.priors import LEAST_SHARE, Distribution
from compartc.spelling import listed, split_element


class Belief(NamedTuple):
    """Without a prior it is flat. A range that `is_assumed` only keeps the value from being negative."""

    name: str
    prior: Distribution | None
    low: float
    high: float
    is_assumed: bool

    def __str__(self) -> str:
        is_cut = not self.prior or self.prior.share_within(self.low, self.high) < 0.9999
        return f"{self.prior or 'flat'}" + f" on [{self.low:g}, {self.high:g}]" * is_cut

    @property
    def is_proper(self) -> bool:
        return bool(self.prior) or math.isfinite(self.high - self.low)

    def share_below(self, values: Any) -> Any:
        """Of one that is proper."""
        prior = self.prior or Distribution("uniform", (self.low, self.high))
        return (prior.share_below(values) - prior.share_below(self.low)) / prior.share_within(
            self.low, self.high
        )


def with_priors(graph: Graph) -> list[str]:
    """The names that are estimated unless others are given. An array's prior is that of each stratum."""
    return list(dict.fromkeys(x for name in graph.priors for x in graph.strata(name)))


def beliefs_of(graph: Graph, unknowns: Unknowns) -> list[Belief]:
    """The unknowns are confined to the ranges that result."""
    found, guesses = [], unknowns.guess.copy()
    for k, name in enumerate(unknowns.names):
        low, high, is_declared = unknowns.low[k], unknowns.high[k], unknowns.are_declared[k]
        stated = graph.priors.get(name) or graph.priors.get(split_element(name)[0])
        if not stated:
            found.append(Belief(name, None, low, high, not is_declared))
            continue
        prior = stated.distribution
        if not is_declared and (prior.family != "normal" or prior.arguments[0] <= 0):
            low, high, is_declared = *prior.support, True
        if prior.share_within(low, high) < LEAST_SHARE:
            message = f"this prior lies outside the range of `{name}`, [{low:g}, {high:g}]"
            raise CompartcError(graph.fault("E208", stated.span, message, "change the one or the other"))
        low, high = max(low, prior.support[0]), min(high, prior.support[1])
        found.append(Belief(name, prior, low, high, not is_declared))
        guesses[k] = guesses[k] if _is_likely(found[-1], guesses[k]) else _median(found[-1])
    unknowns.confine(guesses, *np.transpose([(x.low, x.high) for x in found]))
    return found


def _is_likely(belief: Belief, value: float) -> bool:
    return bool(1e-4 < belief.share_below(np.clip(value, belief.low, belief.high)) < 1 - 1e-4)


def _median(belief: Belief) -> float:
    from scipy.optimize import brentq

    ends = np.arcsinh(1e100 * np.clip([belief.low, belief.high], -1e100, 1e100))
    return float(np.sinh(brentq(lambda x: belief.share_below(np.sinh(x) / 1e100) - 0.5, *ends)) / 1e100)


def idle_priors(graph: Graph, names: list[str]) -> list[Diagnostic]:
    used = {x for name in names for x in (name, split_element(name)[0])}
    idle = [name for name in graph.priors if name not in used]
    message = (
        f"{listed(idle)} {'have priors, and stay' if idle[1:] else 'has a prior, and stays'} fixed all the "
        "same"
    )
    hint = "name it in `--estimate`, or its uncertainty is missing from the result"
    return [graph.fault("W601", graph.priors[name].span, message, hint) for name in idle[:1]]
