"""Warnings of a posterior that has several modes or a ridge, repeats its prior, or piles up at a bound."""

from collections.abc import Iterator

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.inference.bayes.modes import Modes
from compartc.inference.bayes.priors import TruncatedPrior
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.bayes.whitening import WalkWhitening
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed

# The largest gap between two distribution functions that are taken to be the same.
_ALIKE = 0.1
# Walks with innovations this large are confounded if one makes another's band so many times as wide.
_LOOSE_SD, _MOST_WIDENING = 0.5, 2.0


def mode_warnings(modes: Modes, values: Vector | None = None) -> Iterator[Diagnostic]:
    """Yield a warning if there are several modes.

    Their shares are those of the draws `values`, or else of the normal approximation.
    """
    if len(modes.found) < 2:
        return
    space, shares = modes.density.space, modes.shares
    if values is not None:
        points = space.coordinates(values)
        distances = [
            (((points - x.point) @ x.fisher_information) * (points - x.point)).sum(axis=1)
            for x in modes.found
        ]
        shares = np.bincount(np.argmin(distances, axis=0), minlength=len(shares)) / len(values)
    places = np.array([x.point for x in modes.found])
    scaled_spread = np.ptp(places, axis=0) * np.sqrt(modes.found[0].fisher_information.diagonal())
    differing = np.argsort(-scaled_spread)[:3]
    descriptions = []
    for share, value in zip(shares[:4], space.values(places), strict=False):
        place = ", ".join(f"{space.names[k]} = {value[k]:.4g}" for k in sorted(differing))
        descriptions.append(f"{share:.1%} near {place}")
    told = "; ".join(descriptions)
    hint = "a mean or an interval across them means little; a prior or a range can rule one out"
    yield Diagnostic("W607", f"the posterior has {len(modes.found)} modes: {told}", hint)


def confounding_warnings(modes: Modes) -> Iterator[Diagnostic]:
    """Yield a warning if the data cannot tell the changes of one varying parameter from those of others.

    It compares the spread of each curve about its own mean with what it would be if the others were known.
    All walks are taken as loose, since a posterior may have given the changes to either on slight grounds.
    """
    space, walks, transform = modes.density.space, modes.density.walks, modes.transform
    if len(space.knots) < 2:
        return
    assert isinstance(transform, WalkWhitening)
    precision = transform.of_data + walks.precision_matrix(walks.typical(_LOOSE_SD, 0.99))
    joint = np.linalg.inv(precision)
    centring = np.eye(space.n_knots) - 1 / space.n_knots
    widenings = {}
    for knots, columns in zip(space.knots, space.knot_columns, strict=True):
        kept = np.r_[columns, columns.stop, : space.fixed]
        alone = np.linalg.inv(precision[np.ix_(kept, kept)])[: space.n_knots, : space.n_knots]
        wide, narrow = ((centring @ x @ centring).diagonal() for x in (joint[columns, columns], alone))
        widenings[knots.name] = np.sqrt(np.median(wide / narrow))
    confounded = [name for name, x in widenings.items() if x > _MOST_WIDENING]
    if not confounded:
        return
    if len(confounded) == 1:
        confounded = sorted(widenings, key=lambda x: -widenings[x])[:2]
    message = (
        f"the data can hardly tell changes in {listed(confounded)} apart, "
        "so how they are shared among the curves rests on the priors"
    )
    yield Diagnostic("W620", message, "let only one of them vary, or add a series that depends on only one")


def prior_warnings(space: ParameterSpace, values: Vector) -> Iterator[Diagnostic]:
    """Yield warnings of unknowns whose draws only repeat the prior, or press against a bound."""
    pairs = list(zip(space.beliefs[: space.fixed], values.T, strict=False))
    uninformed = [prior.name for prior, draws in pairs if _is_only_prior(prior, draws)]
    if uninformed:
        message = (
            f"the posterior of {listed(uninformed)} is only its prior or its "
            "range: the data say next to nothing of it"
        )
        yield Diagnostic("W602", message, "whatever depends on it rests on that choice; try another")
    for prior, columns in zip(space.beliefs[space.fixed :], space.knot_columns, strict=True):
        if np.isfinite(prior.high):
            pairs += [(prior, draws) for draws in values.T[columns]]
    pressed = {(x, end) for x, draws in pairs if x.name not in uninformed for end in _ends_reached(x, draws)}
    for prior, end in sorted(pressed, key=str):
        hint = "the data would have it go further: widen the range, unless it is a true limit"
        if prior.is_assumed:
            hint = "it is kept from being negative; if it may be, declare a range"
        yield Diagnostic(
            "W603", f"the posterior of `{prior.name}` is pressed against its bound, {end:g}", hint
        )


def undefined_warnings(share: float, failure: Diagnostic | None) -> list[Diagnostic]:
    """Return a warning if this share of the proposals had no likelihood, and that is more than a few."""
    if share <= 0.02:
        return []
    message = f"{share:.0%} of the values that were tried have no likelihood"
    if failure:
        message += f"; in one run, {failure.message}"
    hint = "they are taken as impossible; if they are not, the posterior is cut short"
    return [Diagnostic("W403", message, hint)]


def _is_only_prior(prior: TruncatedPrior, draws: Vector) -> bool:
    """Return whether the draws are near the prior, by the Kolmogorov–Smirnov distance."""
    if not prior.is_proper:
        return False
    return bool(np.abs(prior.cdf(np.sort(draws)) - np.linspace(0, 1, len(draws))).max() < _ALIKE)


def _ends_reached(prior: TruncatedPrior, draws: Vector) -> Iterator[float]:
    """Yield the bounds at which the density of the draws is still near its highest.

    The end of a prior's own support, such as an exponential's 0, is no bound.
    """
    lowest, middle, highest = np.quantile(draws, [0.05, 0.5, 0.95])
    support = (
        prior.distribution.support if prior.distribution and prior.distribution.family != "uniform" else ()
    )
    for end, near in ((prior.low, lowest), (prior.high, highest)):
        if np.isfinite(end) and end not in support and abs(near - end) < 0.12 * abs(middle - end):
            yield float(end)
