"""Warns of a posterior with several modes, or one that only repeats its prior or its bound."""

from collections.abc import Iterator

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.inference.bayes.beliefs import Belief
from compartc.inference.bayes.modes import Modes
from compartc.inference.bayes.space import Space
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed

# The largest gap between two distribution functions that are taken to be the same.
_ALIKE = 0.1


def of_modes(modes: Modes, values: Vector | None = None) -> Iterator[Diagnostic]:
    """Their shares are those of these draws, or else of the normal approximation."""
    if len(modes.found) < 2:
        return
    space, shares = modes.density.space, modes.shares
    if values is not None:
        points = space.coordinates(values)
        distances = [
            (((points - x.point) @ x.curvature) * (points - x.point)).sum(axis=1) for x in modes.found
        ]
        shares = np.bincount(np.argmin(distances, axis=0), minlength=len(shares)) / len(values)
    places = np.array([x.point for x in modes.found])
    differing = np.argsort(-np.ptp(places, axis=0) * np.sqrt(modes.found[0].curvature.diagonal()))[:3]
    told = "; ".join(
        f"{share:.1%} near " + ", ".join(f"{space.names[k]} = {value[k]:.4g}" for k in sorted(differing))
        for share, value in zip(shares[:4], space.values(places), strict=False)
    )
    hint = "a mean or an interval across them means little; a prior or a range can rule one out"
    yield Diagnostic("W607", f"the posterior has {len(modes.found)} modes: {told}", hint)


def of_beliefs(space: Space, values: Vector) -> Iterator[Diagnostic]:
    pairs = list(zip(space.beliefs[: space.fixed], values.T, strict=False))
    if idle := [belief.name for belief, draws in pairs if _is_only_prior(belief, draws)]:
        message = (
            f"the posterior of {listed(idle)} is only its prior or its "
            "range: the data say next to nothing of it"
        )
        yield Diagnostic("W602", message, "whatever depends on it rests on that choice; try another")
    if space.knots:
        pairs += [
            (space.beliefs[-1], draws)
            for draws in values.T[space.fixed :]
            if np.isfinite(space.beliefs[-1].high)
        ]
    pressed = {(x, end) for x, draws in pairs if x.name not in idle for end in _ends_reached(x, draws)}
    for belief, end in sorted(pressed, key=str):
        hint = "the data would have it go further: widen the range, unless it is a true limit"
        if belief.is_assumed:
            hint = "it is kept from being negative; if it may be, declare a range"
        yield Diagnostic(
            "W603", f"the posterior of `{belief.name}` is pressed against its bound, {end:g}", hint
        )


def _is_only_prior(belief: Belief, draws: Vector) -> bool:
    if not belief.is_proper:
        return False
    return bool(np.abs(belief.share_below(np.sort(draws)) - np.linspace(0, 1, len(draws))).max() < _ALIKE)


def _ends_reached(belief: Belief, draws: Vector) -> Iterator[float]:
    """Where the density is still near its highest.

    A prior's own end, such as an exponential's 0, is no bound.
    """
    lowest, middle, highest = np.quantile(draws, [0.05, 0.5, 0.95])
    own = belief.prior.support if belief.prior and belief.prior.family != "uniform" else ()
    for end, near in ((belief.low, lowest), (belief.high, highest)):
        if np.isfinite(end) and end not in own and abs(near - end) < 0.12 * abs(middle - end):
            yield float(end)
