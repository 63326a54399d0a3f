"""The prior of each unknown, truncated to its range."""

import math
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.fitting.unknowns import Unknowns
from compartc.inference.observations.weekdays import WEEKDAY_PRIOR
from compartc.model.distributions import LEAST_SHARE, Distribution
from compartc.model.graph import Graph
from compartc.spelling import listed, split_element


class TruncatedPrior(NamedTuple):
    """The prior of one unknown on [low, high]. Without a `distribution` it is flat.

    A range that `is_assumed` was not declared, and only keeps the value from being negative.
    """

    name: str
    distribution: Distribution | None
    low: float
    high: float
    is_assumed: bool

    def __str__(self) -> str:
        text = f"{self.distribution or 'flat'}"
        if not self.distribution or self.distribution.probability_between(self.low, self.high) < 0.9999:
            text += f" on [{self.low:g}, {self.high:g}]"
        return text

    @property
    def is_proper(self) -> bool:
        """Return whether the density has a finite integral."""
        return bool(self.distribution) or math.isfinite(self.high - self.low)

    def cdf(self, values: Any) -> Any:
        """Return the truncated prior's distribution function. The prior must be proper."""
        whole = self.distribution or Distribution("uniform", (self.low, self.high))
        mass_below = whole.cdf(values) - whole.cdf(self.low)
        return mass_below / whole.probability_between(self.low, self.high)

    def quantile(self, level: float) -> float:
        """Return a quantile of a proper prior, by a root search in coordinates that span all magnitudes."""
        from scipy.optimize import brentq

        ends = np.arcsinh(1e100 * np.clip([self.low, self.high], -1e100, 1e100))
        return float(np.sinh(brentq(lambda x: self.cdf(np.sinh(x) / 1e100) - level, *ends)) / 1e100)


def names_with_priors(graph: Graph) -> list[str]:
    """Return the names that have priors, which are estimated unless others are given.

    An array's prior is that of each stratum.
    """
    return list(dict.fromkeys(x for name in graph.priors for x in graph.strata(name)))


def truncated_priors(graph: Graph, unknowns: Unknowns) -> list[TruncatedPrior]:
    """Return the prior of each unknown, and confine `unknowns` to the ranges that result.

    A first guess far out in a tail of its prior is replaced by the median.
    """
    priors = []
    guesses = unknowns.guess.copy()
    for k, name in enumerate(unknowns.names):
        low, high, is_declared = unknowns.low[k], unknowns.high[k], unknowns.are_declared[k]
        stated = graph.priors.get(name) or graph.priors.get(split_element(name)[0])
        if not stated and unknowns.is_weekday[k]:
            priors.append(TruncatedPrior(name, WEEKDAY_PRIOR, low, high, False))
            continue
        if not stated:
            priors.append(TruncatedPrior(name, None, low, high, not is_declared))
            continue
        distribution = stated.distribution
        if not is_declared and (distribution.family != "normal" or distribution.arguments[0] <= 0):
            low, high = distribution.support
            is_declared = True
        if distribution.probability_between(low, high) < LEAST_SHARE:
            message = f"this prior lies outside the range of `{name}`, [{low:g}, {high:g}]"
            raise CompartcError(graph.fault("E208", stated.span, message, "change the one or the other"))
        low, high = max(low, distribution.support[0]), min(high, distribution.support[1])
        priors.append(TruncatedPrior(name, distribution, low, high, not is_declared))
        if not _is_likely(priors[-1], guesses[k]):
            guesses[k] = priors[-1].quantile(0.5)
    unknowns.confine(guesses, *np.transpose([(x.low, x.high) for x in priors]))
    return priors


def _is_likely(prior: TruncatedPrior, value: float) -> bool:
    return bool(1e-4 < prior.cdf(np.clip(value, prior.low, prior.high)) < 1 - 1e-4)


def unused_prior_warnings(graph: Graph, names: list[str]) -> list[Diagnostic]:
    """Return one warning if some names have priors but are not among those estimated."""
    used = {x for name in names for x in (name, split_element(name)[0])}
    unused = [name for name in graph.priors if name not in used]
    if not unused:
        return []
    verbs = "have priors, and stay" if len(unused) > 1 else "has a prior, and stays"
    message = f"{listed(unused)} {verbs} fixed all the same"
    hint = f"name it in {option('estimate')}, or its uncertainty is missing from the result"
    return [graph.fault("W601", graph.priors[unused[0]].span, message, hint)]
