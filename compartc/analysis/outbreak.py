"""One outbreak: its final size, the immunity that prevents it, and the chance that it stays minor."""

import contextlib
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compartc.analysis.exact.rational_functions import NoFormula
from compartc.analysis.formulas import confirm_formula, flow_gradients
from compartc.analysis.matrices import spectral_radius
from compartc.analysis.numeric.growth_rates import growth_rate
from compartc.analysis.numeric.model import NumericModel
from compartc.language import expressions as ex
from compartc.model import capabilities
from compartc.model.capabilities import Feature, Operation
from compartc.model.evaluate import evaluate
from compartc.model.infection.population import idle_flows_at
from compartc.model.infection.roles import pools
from compartc.model.omissions import is_seasonal_warning
from compartc.simulate.trajectory import Vector

_MOST_STATES, _MOST_STEPS = 300, 50_000


class NoOutbreak(Exception):
    """The model has no such number. The argument says why."""


class FinalSize(NamedTuple):
    """The number of cases in one outbreak, among the compartments `susceptible`."""

    susceptible: list[str]
    cases: float
    # The cases as a share of those who were susceptible at the start.
    share: float


class MinorOutbreak(NamedTuple):
    """The probabilities of extinction in the branching process that approximates the first cases."""

    # The chance that a line of infection dies out, by the compartment of its first case.
    from_one: dict[str, float]
    # The chance that the lines of all the initial cases die out, if those are whole numbers.
    probability: float | None


class Outbreak:
    """The outbreak with the parameters held as they are.

    Each result raises `NoOutbreak` where it has no meaning.
    """

    def __init__(self, numerics: NumericModel) -> None:
        self._numerics = numerics
        self._graph = numerics.graph
        self._infection = numerics.infection

    @property
    def is_frozen(self) -> bool:
        """Return whether the model changes in a run in ways that these numbers leave out."""
        return self._numerics.runner.program.graph.changes_in_a_run

    def _require(self, operation: Operation) -> None:
        """Raise `NoOutbreak` for seasons, jumps, imports, a withheld R0, or what `operation` refuses."""
        if reason := capabilities.objection(operation, self._numerics.runner.outline.features):
            raise NoOutbreak(reason.message)
        if any(map(is_seasonal_warning, self._numerics.assumption_warnings)):
            raise NoOutbreak("the model repeats in time")
        if self._numerics.jumps:
            raise NoOutbreak("it is not worked out for a model whose rates jump at the first case")
        if self._numerics.has_imports:
            raise NoOutbreak("cases arise without infection")
        if not self._numerics.is_r0_confirmed:
            raise NoOutbreak("R0 is withheld")

    def _confirm(self, agree: bool, result: str, claim: str, evidence: str) -> None:
        """Withhold `result`, with a warning and `NoOutbreak`, unless `agree` is true."""
        if not self._numerics.checks.confirm(agree, result, claim, evidence):
            raise NoOutbreak(f"it is withheld: {claim}, but {evidence}")

    @cached_property
    def _closed_susceptible(self) -> list[str]:
        """Return the susceptible compartments of the pools where infection is all that changes them."""
        self._require(Operation.FINAL_SIZE)
        infection = self._infection
        idle = idle_flows_at(self._graph, self._numerics.frozen.point)
        running = [(k, flow) for k, flow in enumerate(self._graph.flows) if k not in idle]
        closed = []
        for pool in pools(self._graph, infection.active):
            susceptible = [name for name in pool if name in infection.susceptible]
            changes = [(k, sum(flow.changes.get(name, 0.0) for name in susceptible)) for k, flow in running]
            if all(change < 0 and k in infection.new_flows for k, change in changes if change):
                closed += susceptible
        if not closed:
            raise NoOutbreak(
                "the model is not closed: the susceptible are replenished, or leave without infection"
            )
        return closed

    @cached_property
    def final_size(self) -> FinalSize:
        """Return the final size, by integrating from the initial state until the outbreak ends."""
        numerics = self._numerics
        closed = numerics.mask_of(self._closed_susceptible)
        if len(numerics.names) > _MOST_STATES:
            raise NoOutbreak(
                f"it is worked out for up to {_MOST_STATES} states: use `final(…)` of a long run"
            )
        start = np.concatenate([np.ravel(numerics.frozen.initial[name]) for name in self._infection.active])
        if not (start[numerics.infected].any() and start[closed].any()):
            raise NoOutbreak("nobody is infected at the start, or nobody is susceptible")
        cases, end = self._integrate_outbreak(start, closed)
        lost = float((start - end)[closed].sum())
        claim = f"it comes out as {cases:.7g} cases"
        is_balanced = math.isclose(cases, lost, rel_tol=1e-5, abs_tol=1e-8 * start[closed].sum())
        self._confirm(is_balanced, "the final size", claim, f"the susceptible fall by {lost:.7g}")
        # A strain that is absent could still spread, but has no part in this outbreak.
        present = numerics.infected[end[numerics.infected] != 0]
        end[numerics.infected] = 0.0
        rate = growth_rate(numerics, end, present)
        self._confirm(
            not rate > 0, "the final size", claim, f"the last cases still grow, at the rate {rate:.6g}"
        )
        return FinalSize(self._closed_susceptible, cases, cases / float(start[closed].sum()))

    def _integrate_outbreak(self, start: Vector, closed: np.ndarray) -> tuple[float, Vector]:
        """Return the cases and the last state. Cases have a state of their own, lest rounding lose them."""
        from scipy.integrate import LSODA

        numerics = self._numerics
        clock = self._graph.clock
        seed = start[numerics.infected].sum()

        def rates_with_cases(_: float, y: Vector) -> Vector:
            rates = numerics.rates(y[:-1])
            return np.append(rates, -rates[closed].sum())

        y = np.append(start, 0.0)
        solver = (
            None if clock.discrete else LSODA(rates_with_cases, 0.0, y, 1e30, rtol=1e-10, atol=1e-14 * seed)
        )
        for _ in range(_MOST_STEPS):
            if solver and (solver.status != "running" or solver.step()):
                break
            y = solver.y if solver else y + clock.step * rates_with_cases(0.0, y)
            if (
                np.abs(y[numerics.infected]).sum() < 1e-10 * seed
                or np.abs(y[:-1][closed]).sum() < 1e-12 * y[-1]
            ):
                return float(y[-1]), y[:-1]
        if threshold := numerics.runner.outline.features.get(Feature.THRESHOLD):
            raise NoOutbreak(
                f"the outbreak slides along `{threshold.text}`, or does not end: use `final(…)` of a long run"
            )
        raise NoOutbreak("the outbreak does not come to an end")

    @cached_property
    def herd_immunity(self) -> tuple[float, ex.Expr | None]:
        """Return the herd immunity threshold, and its formula or None.

        That is the share of the susceptible who, made immune at random, bring R0 to 1.
        """
        share, formula = self._herd_immunity()
        if formula is None:
            return share, None
        value = evaluate(formula, self._numerics.frozen.point.values.__getitem__, lambda _: self._numerics.r0)
        is_right = confirm_formula(
            self._numerics.checks, "the herd-immunity threshold", value, share, atol=1e-9
        )
        return share, formula if is_right else None

    def _herd_immunity(self) -> tuple[float, ex.Expr | None]:
        """Return the threshold and its formula, unchecked. With several hosts it is found as a root."""
        from scipy.optimize import brentq

        numerics = self._numerics
        flows = self._graph.flows
        r0 = numerics.r0
        hosts = {
            x
            for pool in pools(self._graph, self._infection.active)
            if set(pool) & set(self._closed_susceptible)
            for x in pool
        }
        infecting = [flows[k] for k in self._infection.new_flows]
        for flow in infecting:
            if not all(
                self._is_proportional(flow.rate, x) for x in flow.ends(-1) if x in self._closed_susceptible
            ):
                raise NoOutbreak(f"`{flow.label}` is not in proportion to the susceptible")
        if r0 <= 1:
            return 0.0, None
        relapses = self._relapse_part_of_f(hosts)
        if not np.any(relapses) and all(hosts.issuperset(flow.ends(1)) for flow in infecting):
            return 1 - 1 / r0, ex.subtract(ex.ONE, ex.multiply([], [ex.R0]))
        if len(numerics.names) > _MOST_STATES or self._graph.axes:
            raise NoOutbreak("with several hosts, it is worked out for small models only")
        new, transfers = numerics.f_and_v
        is_host = numerics.mask_of(hosts)[numerics.infected]
        next_generation = np.linalg.solve(transfers.T, new.T).T
        # The part of the next-generation matrix that immunity takes away.
        preventable = np.linalg.solve(transfers.T, (is_host[:, None] * new - relapses).T).T

        def excess(share: float) -> float:
            return spectral_radius(next_generation - share * preventable) - 1

        if excess(1.0) > 0:
            raise NoOutbreak("infection lasts, however many of the susceptible are immune")
        share = brentq(excess, 0.0, 1.0, xtol=1e-14)
        if np.any(relapses) or any(next_generation[np.ix_(x, x)].any() for x in (is_host, ~is_host)):
            return share, None
        # Infection alternates between two hosts, so immunity in one acts on the square of R0.
        return share, ex.subtract(ex.ONE, ex.multiply([], [ex.Power((ex.R0, ex.exact(2)))]))

    def _relapse_part_of_f(self, hosts: set[str]) -> Vector | float:
        """Return the part of F that makes cases in `hosts` without a susceptible, or 0 if none does.

        A relapse that is marked `new` is an example. Immunity does not reduce it.
        """
        numerics = self._numerics
        flows = self._graph.flows
        infected = set(self._infection.infected)
        relapses = {
            k
            for k in self._infection.new_flows
            if hosts.intersection(flows[k].ends(1)) and infected.issuperset(flows[k].ends(-1))
        }
        if not relapses:
            return 0.0
        with contextlib.suppress(NoFormula):
            if not self._graph.axes and len(numerics.names) <= _MOST_STATES:
                parts = (
                    np.outer(np.maximum(x, 0), gradient)
                    for k, x, gradient in flow_gradients(numerics)
                    if k in relapses
                )
                return sum(parts, 0.0)
        raise NoOutbreak(f"`{flows[min(relapses)].label}` is a new infection that needs no susceptible")

    def _is_proportional(self, rate: ex.Expr, source: str) -> bool:
        """Return whether the rate is proportional to `source`.

        Besides being a factor, the source may stand in totals that hold the immune too, which immunising
        leaves alone.
        """
        graph, infection = self._graph, self._infection
        immune = set(graph.compartments) - {*infection.susceptible, *infection.infected}

        def degree(node: ex.Expr) -> float:
            """Return the formula's degree of homogeneity in the source, or NaN if it has none."""
            read = graph.reads(node)
            if source not in read:
                return 0
            match node:
                case ex.Name(name):
                    return degree(graph.lets[name].value) if name in graph.lets else 1
                case ex.Product() as product:
                    return sum(map(degree, product.numerators)) - sum(map(degree, product.denominators))
                case ex.Sum(terms) | ex.Minus(terms) | ex.Total(terms):
                    degrees = set(map(degree, terms))
                    is_total = all(isinstance(x, ex.Name | ex.Total) for x in terms) and read & immune
                    if len(degrees) == 1:
                        return degrees.pop()
                    return 0 if is_total else math.nan
            return math.nan

        return degree(rate) == 1

    @cached_property
    def minor(self) -> MinorOutbreak:
        """Return the chances of extinction in the branching process at the disease-free state.

        The method is that of Whittle (1955).
        """
        self._require(Operation.MINOR_OUTBREAK)
        names = self._infection.infected
        initial = self._numerics.frozen.initial
        parents, rates, offspring = self._branching_events()
        if self._numerics.r0 > 1:
            chances = _extinction_probabilities(parents, rates, offspring)
        else:
            chances = np.ones(len(names))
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

    def _branching_events(self) -> tuple[np.ndarray, Vector, Vector]:
        """Return the parents, rates and offspring of the branching process, with a row for each event.

        A parent is the index of the case's compartment. Its offspring are the cases in each infected
        compartment afterwards, itself included.
        """
        numerics = self._numerics
        if self._graph.axes or numerics.kernels.differences:
            raise NoOutbreak("it is worked out for small models whose flows can be single events")
        events = []
        try:
            for k, changes, gradient in flow_gradients(numerics):
                for j in np.flatnonzero(gradient):
                    after = changes + np.eye(len(changes))[j]
                    if gradient[j] < 0 or after.min() < 0 or (after % 1).any():
                        raise NoOutbreak(
                            f"`{self._graph.flows[k].label}` cannot be read as something that a single case "
                            "does"
                        )
                    events.append((j, gradient[j], after))
        except NoFormula:
            raise NoOutbreak("a flow has no slope at the disease-free state") from None
        parents, rates, offspring = map(np.array, zip(*events, strict=True))
        return parents, rates, offspring


def _extinction_probabilities(parents: np.ndarray, rates: Vector, offspring: Vector) -> Vector:
    """Return the chance that the line of one case dies out, for each type of a multitype branching process.

    Event e happens to a case of the type `parents[e]` at `rates[e]`, and leaves `offspring[e, j]` cases of
    each type j. The chances q are the least fixed point of the offspring's generating function g. From 0,
    Newton's method rises to it.
    """
    n_types = offspring.shape[1]
    identity = np.eye(n_types)
    total_rates = np.bincount(parents, rates, n_types)
    # The chance that a case's next event is e, with the shape (types, events).
    is_parent = parents == np.arange(n_types)[:, None]
    event_chances = is_parent * rates / np.maximum(total_rates, 1e-300)[:, None]
    q = np.zeros(n_types)
    for _ in range(200):
        g = event_chances @ np.prod(q**offspring, axis=1) + (total_rates == 0)  # an inert case infects nobody
        partials = [
            offspring[:, j] * np.prod(q ** np.maximum(offspring - identity[j], 0), axis=1)
            for j in range(n_types)
        ]
        step = np.linalg.lstsq(identity - event_chances @ np.transpose(partials), g - q, rcond=None)[0]
        q = np.minimum(q + step, 1.0)
        if np.abs(step).max() < 1e-14:
            break
    return q
