"""One outbreak: its final size, the immunity that prevents it, and the chance that it stays minor."""

import contextlib
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compartc.analysis.agreement import confirm_formula
from compartc.analysis.exact.field import NoFormula
from compartc.analysis.exact.matrices import spectral_radius
from compartc.analysis.numeric.growth import growth_rate
from compartc.analysis.numeric.numerics import Numerics
from compartc.analysis.splits import case_slopes
from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate
from compartc.model.infection.population import idle_at
from compartc.model.infection.roles import pools
from compartc.model.omissions import is_of_seasons
from compartc.simulate.trajectory import Vector

_MOST_STATES, _MOST_STEPS = 300, 50_000


class NoOutbreak(Exception):
    """The argument says why the model has no such number."""


class FinalSize(NamedTuple):
    susceptible: list[str]
    cases: float
    # Of those who were susceptible at the start.
    share: float


class MinorOutbreak(NamedTuple):
    # The chance that a line of infection dies out, by the compartment of its first case.
    from_one: dict[str, float]
    # That of all the initial cases, if those are whole numbers.
    probability: float | None


class Outbreak:
    """With the parameters as they stand. Each part raises NoOutbreak where it has no meaning."""

    def __init__(self, numerics: Numerics) -> None:
        self._numerics, self._graph, self._infection = numerics, numerics.graph, numerics.infection

    @property
    def is_frozen(self) -> bool:
        """Whether the model changes in a run in ways that these numbers leave out."""
        return self._numerics.runner.program.graph.changes_in_a_run

    def _require_steadiness(self) -> None:
        if any(map(is_of_seasons, self._numerics.doubts)):
            raise NoOutbreak("the model repeats in time")
        if self._numerics.has_delays or self._numerics.jumps:
            raise NoOutbreak(
                "it is not worked out for a model with delays, or whose rates jump at the first case"
            )
        if self._numerics.has_imports:
            raise NoOutbreak("cases arise without infection")
        if not self._numerics.is_r0_confirmed:
            raise NoOutbreak("R0 is withheld")

    def _confirm(self, agree: bool, result: str, claim: str, evidence: str) -> None:
        if not self._numerics.checks.confirm(agree, result, claim, evidence):
            raise NoOutbreak(f"it is withheld: {claim}, but {evidence}")

    @cached_property
    def _closed(self) -> list[str]:
        """The susceptible of the pools in which they only ever leave, and only by infection."""
        self._require_steadiness()
        infection, flows, point, found = self._infection, self._graph.flows, self._numerics.frozen.point, []
        idle = idle_at(self._graph, point)
        running = [(k, flow) for k, flow in enumerate(flows) if k not in idle]
        for pool in pools(self._graph, infection.active):
            own = [name for name in pool if name in infection.susceptible]
            changes = [(k, sum(flow.changes.get(name, 0.0) for name in own)) for k, flow in running]
            if all(change < 0 and k in infection.new_flows for k, change in changes if change):
                found += own
        if not found:
            raise NoOutbreak(
                "the model is not closed: the susceptible are replenished, or leave without infection"
            )
        return found

    @cached_property
    def final_size(self) -> FinalSize:
        numerics, closed = self._numerics, self._numerics.within(self._closed)
        if len(numerics.names) > _MOST_STATES:
            raise NoOutbreak(
                f"it is worked out for up to {_MOST_STATES} states: use `final(…)` of a long run"
            )
        start = np.concatenate([np.ravel(numerics.frozen.initial[name]) for name in self._infection.active])
        if not (start[numerics.infected].any() and start[closed].any()):
            raise NoOutbreak("nobody is infected at the start, or nobody is susceptible")
        cases, end = self._cases(start, closed)
        lost, claim = float((start - end)[closed].sum()), f"it comes out as {cases:.7g} cases"
        is_balanced = math.isclose(cases, lost, rel_tol=1e-5, abs_tol=1e-8 * start[closed].sum())
        self._confirm(is_balanced, "the final size", claim, f"the susceptible fall by {lost:.7g}")
        # A strain that is absent could still spread, but has no part in this outbreak.
        present = numerics.infected[end[numerics.infected] != 0]
        end[numerics.infected] = 0.0
        rate = growth_rate(numerics, end, present)
        self._confirm(
            not rate > 0, "the final size", claim, f"the last cases still grow, at the rate {rate:.6g}"
        )
        return FinalSize(self._closed, cases, cases / float(start[closed].sum()))

    def _cases(self, start: Vector, closed: np.ndarray) -> tuple[float, Vector]:
        """Return the cases and the last state. Cases have a state of their own, lest rounding lose them."""
        from scipy.integrate import LSODA

        numerics, clock, seed = self._numerics, self._graph.clock, start[self._numerics.infected].sum()

        def slope(_: float, y: Vector) -> Vector:
            rates = numerics.rates(y[:-1])
            return np.append(rates, -rates[closed].sum())

        y = np.append(start, 0.0)
        solver = None if clock.discrete else LSODA(slope, 0.0, y, 1e30, rtol=1e-10, atol=1e-14 * seed)
        for _ in range(_MOST_STEPS):
            if solver and (solver.status != "running" or solver.step()):
                break
            y = solver.y if solver else y + clock.step * slope(0.0, y)
            if (
                np.abs(y[numerics.infected]).sum() < 1e-10 * seed
                or np.abs(y[:-1][closed]).sum() < 1e-12 * y[-1]
            ):
                return float(y[-1]), y[:-1]
        raise NoOutbreak("the outbreak does not come to an end")

    @cached_property
    def herd_immunity(self) -> tuple[float, ex.Expr | None]:
        """The share of the susceptible who, made immune at random, bring R0 to 1; and its formula."""
        share, formula = self._herd_immunity()
        if formula is None:
            return share, None
        value = evaluate(formula, self._numerics.frozen.point.values.__getitem__, lambda _: self._numerics.r0)
        is_right = confirm_formula(
            self._numerics.checks, "the herd-immunity threshold", value, share, atol=1e-9
        )
        return share, formula if is_right else None

    def _herd_immunity(self) -> tuple[float, ex.Expr | None]:
        from scipy.optimize import brentq

        numerics, flows, r0 = self._numerics, self._graph.flows, self._numerics.r0
        hosts = {
            x
            for pool in pools(self._graph, self._infection.active)
            if set(pool) & set(self._closed)
            for x in pool
        }
        infecting = [flows[k] for k in self._infection.new_flows]
        for flow in infecting:
            if not all(self._is_proportional(flow.rate, x) for x in flow.ends(-1) if x in self._closed):
                raise NoOutbreak(f"`{flow.label}` is not in proportion to the susceptible")
        if r0 <= 1:
            return 0.0, None
        unhindered = self._unhindered(hosts)
        if not np.any(unhindered) and all(hosts.issuperset(flow.ends(1)) for flow in infecting):
            return 1 - 1 / r0, ex.subtract(ex.ONE, ex.multiply([], [ex.R0]))
        if len(numerics.names) > _MOST_STATES or self._graph.axes:
            raise NoOutbreak("with several hosts, it is worked out for small models only")
        new, transfers = numerics.generation
        is_host = numerics.within(hosts)[numerics.infected]
        generation, hindered = (
            np.linalg.solve(transfers.T, x.T).T for x in (new, is_host[:, None] * new - unhindered)
        )

        def excess(share: float) -> float:
            return spectral_radius(generation - share * hindered) - 1

        if excess(1.0) > 0:
            raise NoOutbreak("infection lasts, however many of the susceptible are immune")
        alternates = not (
            np.any(unhindered) or any(generation[np.ix_(x, x)].any() for x in (is_host, ~is_host))
        )
        squared = ex.subtract(ex.ONE, ex.multiply([], [ex.Power((ex.R0, ex.exact(2)))]))
        return brentq(excess, 0.0, 1.0, xtol=1e-14), squared if alternates else None

    def _unhindered(self, hosts: set[str]) -> Vector | float:
        """The part of F that makes cases in these hosts without a susceptible, like a `new` relapse."""
        numerics, flows, infected = self._numerics, self._graph.flows, set(self._infection.infected)
        own = {
            k
            for k in self._infection.new_flows
            if hosts.intersection(flows[k].ends(1)) and infected.issuperset(flows[k].ends(-1))
        }
        if not own:
            return 0.0
        with contextlib.suppress(NoFormula):
            if not self._graph.axes and len(numerics.names) <= _MOST_STATES:
                parts = (
                    np.outer(np.maximum(x, 0), slopes) for k, x, slopes in case_slopes(numerics) if k in own
                )
                return sum(parts, 0.0)
        raise NoOutbreak(f"`{flows[min(own)].label}` is a new infection that needs no susceptible")

    def _is_proportional(self, rate: ex.Expr, source: str) -> bool:
        """The source is a factor, and else stands only in totals that hold the immune too."""
        graph, infection = self._graph, self._infection
        immune = set(graph.compartments) - {*infection.susceptible, *infection.infected}

        def degree(node: ex.Expr) -> float:
            read = graph.reads(node)
            match node if source in read else None:
                case None:
                    return 0
                case ex.Name(name):
                    return degree(graph.lets[name].value) if name in graph.lets else 1
                case ex.Product() as product:
                    return sum(map(degree, product.numerators)) - sum(map(degree, product.denominators))
                case ex.Sum(terms) | ex.Minus(terms) | ex.Total(terms):
                    degrees = set(map(degree, terms))
                    is_total = all(isinstance(x, ex.Name | ex.Total) for x in terms) and read & immune
                    return degrees.pop() if len(degrees) == 1 else 0 if is_total else math.nan
            return math.nan

        return degree(rate) == 1

    @cached_property
    def minor(self) -> MinorOutbreak:
        """By the branching process of the flows, at the disease-free state (Whittle 1955)."""
        self._require_steadiness()
        names, initial = self._infection.infected, self._numerics.frozen.initial
        parents, rates, offspring = self._events()
        chances, totals = np.zeros(len(names)), np.bincount(parents, rates, len(names))
        weights = (parents == np.arange(len(names))[:, None]) * rates / np.maximum(totals, 1e-300)[:, None]
        # From 0, Newton's method rises to the least fixed point of the generating function.
        for _ in range(200 * (self._numerics.r0 > 1)):
            slopes = [
                offspring[:, j] * np.prod(chances ** np.maximum(offspring - unit, 0), axis=1)
                for j, unit in enumerate(np.eye(len(names)))
            ]
            excess = weights @ np.prod(chances**offspring, axis=1) + (totals == 0) - chances
            step = np.linalg.lstsq(np.eye(len(names)) - weights @ np.transpose(slopes), excess, rcond=None)[0]
            chances = np.minimum(chances + step, 1.0)
            if np.abs(step).max() < 1e-14:
                break
        chances = chances if self._numerics.r0 > 1 else np.ones(len(names))
        self._confirm(
            self._numerics.r0 < 1 + 1e-4 or chances.min() < 1 - 1e-12,
            "the chance of a minor outbreak",
            "it comes out as 1",
            f"R0 is {self._numerics.r0:.7g}",
        )
        counts = np.array([initial[name] for name in names])
        is_counted = counts.any() and np.allclose(counts, counts.round(), rtol=0, atol=1e-9)
        from_one = dict(zip(names, chances.tolist(), strict=True))
        return MinorOutbreak(from_one, float(np.prod(chances**counts)) if is_counted else None)

    def _events(self) -> tuple[np.ndarray, Vector, Vector]:
        """For each thing that a case can do: its compartment, the rate, and the cases that there are then."""
        numerics = self._numerics
        if self._graph.clock.discrete or self._graph.axes or numerics.kernels.differences:
            raise NoOutbreak("it is worked out for small models whose flows can be single events")
        found = []
        try:
            for k, changes, slopes in case_slopes(numerics):
                for j in np.flatnonzero(slopes):
                    after = changes + np.eye(len(changes))[j]
                    if slopes[j] < 0 or after.min() < 0 or (after % 1).any():
                        raise NoOutbreak(
                            f"`{self._graph.flows[k].label}` cannot be read as something that a single case "
                            "does"
                        )
                    found.append((j, slopes[j], after))
        except NoFormula:
            raise NoOutbreak("a flow has no slope at the disease-free state") from None
        parents, rates, offspring = map(np.array, zip(*found, strict=True))
        return parents, rates, offspring
