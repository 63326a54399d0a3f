"""The periodic disease-free orbit, and the linear equations of the infected along it."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from compartc.analysis.exact.symbols import unused
from compartc.analysis.numeric.model import NumericModel
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.functions import Shape, has_shape
from compartc.model.graph import Event, Graph, Parameter
from compartc.model.seasons import PeriodicPart
from compartc.runtime.r0.disease_free import partials_at
from compartc.runtime.r0.next_generation import NEGLIGIBLE, TRACE, DenseNextGeneration
from compartc.runtime.r0.population import population_with
from compartc.simulate.options import RunOptions
from compartc.simulate.trajectory import Trajectory, Vector

_FEWEST_CELLS, _MOST_ITERATIONS, _MEMORY, _LONG_WAIT = 16, 60, 12, 200


class NoOrbit(Exception):
    """There is no usable periodic orbit. The arguments are the cause and the fix."""


class PeriodGrid(NamedTuple):
    """One period cut into cells, with F and V in the middle of each, or at its start in discrete time.

    `new` is F and `transfers` is V, each with the shape (cells, infected, infected).
    """

    widths: Vector
    new: Vector
    transfers: Vector
    # By the cell at whose end it comes: what a pulse multiplies the infected by.
    pulses: dict[int, Vector]


def _without_infection(graph: Graph, infected: set[str]) -> Graph:
    """Return the model in which no flow or event changes the infected.

    Their flows are switched off and not removed, so the solver still stops at jumps.
    """
    off = Parameter(name=unused("off", graph.names), default=ex.ZERO)
    flows = tuple(
        flow.model_copy(update={"rate": ex.multiply([ex.Name(off.name), flow.rate])})
        if any(place.name in infected for place in flow.effects)
        else flow
        for flow in graph.flows
    )
    events = (
        event.model_copy(
            update={
                "assignments": tuple(x for x in event.assignments if x.target not in infected),
                "moves": tuple(x for x in event.moves if infected.isdisjoint(x.ends)),
            }
        )
        for event in graph.events
    )
    return graph.model_copy(
        update={
            "flows": flows,
            "events": tuple(event for event in events if event.assignments or event.moves),
            "parameters": graph.parameters | {off.name: off},
            "order": (off.name, *graph.order),
        }
    )


class PeriodicOrbit:
    """The periodic solution of a seasonal model without infection."""

    def __init__(
        self, numerics: NumericModel, seasons: PeriodicPart, period: float, shortest: float, is_tested: bool
    ) -> None:
        """Find the orbit, or raise `NoOrbit`.

        `shortest` is the period of the model's fastest forcing. If `is_tested`, the orbit is made sure to
        attract.
        """
        self._widest_cell = min(period, shortest) / _FEWEST_CELLS
        self._numerics = numerics
        self.period = period
        self._start = seasons.start
        roles = numerics.population.roles
        label = f"seasons at {numerics.frozen.time}, following {list(seasons.followed)}"
        self._runner = numerics.runner.derived(label, seasons.graph)
        self._graph = self._runner.program.graph
        self._infected = set(roles.infected)
        self._without_infection_runner = self._runner.derived(
            f"without {roles.infected}", lambda: _without_infection(self._graph, self._infected)
        )
        self._kernels = self._runner.analysed.kernels
        self._uninfected = numerics.population.healthy
        # The parameters that events set.
        self._set_by_events = [let.name for let in self._graph.shown]
        followers = self._graph.followers(set(self._set_by_events))
        self._parameters = {x: v for x, v in numerics.parameters.items() if x not in followers} | {
            x: v for x, v in numerics.as_declared(numerics.frozen.settings).items() if x in followers
        }
        self._state = numerics.full_state(
            numerics.dfe if numerics.dfe[numerics.start > 0].all() else numerics.start
        )
        self._settle_parameters()
        if self._is_equilibrium:
            self._state = numerics.full_state(numerics.dfe)
            return
        self._find_orbit()
        if is_tested and not self._attracts():
            self._find_orbit()
            if not self._attracts():
                raise NoOrbit(
                    f"without infection, no cycle of period {period:g} attracts the population",
                    "try a multiple of that period",
                )

    @functools.cached_property
    def _is_equilibrium(self) -> bool:
        """Return whether the seasons leave the uninfected alone, so that the orbit is one point."""
        graph = self._graph
        rates = (x.rate for x in graph.flows if self._infected.isdisjoint(place.name for place in x.effects))
        is_timed = graph.reads(*rates) & {"t", *graph.inputs}
        return (
            not (is_timed or self._without_infection_runner.program.graph.events)
            and self._numerics.is_at_rest
        )

    @property
    def _is_smooth(self) -> bool:
        """Return whether the time stands only in sines and cosines, and in arithmetic on those."""
        graph = self._graph
        nodes = graph.nodes(*graph.dynamic_formulas())
        sharp = (x for x in nodes if isinstance(x, ex.Compare | ex.Call) and not has_shape(x, Shape.WAVE))
        return not (graph.events or graph.inputs or any("t" in graph.reads(x) for x in sharp))

    def _values(self, state: Vector) -> dict[str, Any]:
        """Return the parameters and initial values for a run that starts from `state`."""
        y = self._kernels.to_model(state)
        blocks = self._kernels.blocks
        parts = {
            name: y[blocks[name].states].reshape(blocks[name].shape) for name in self._graph.compartments
        }
        return self._parameters | {name: x if x.ndim else float(x) for name, x in parts.items()}

    def _options(self, rtol: float) -> RunOptions:
        return RunOptions(backend="numpy", rtol=None if self._graph.clock.discrete else rtol)

    def _run(self, state: Vector, offsets: Any) -> tuple[Vector, Trajectory]:
        """Run from `state`, and return the states at these offsets from the start, and the whole run.

        The states have a row for each offset.
        """
        times = self._start + np.asarray(offsets, float)
        run = self._without_infection_runner.run(
            self._values(state), self._options(1e-11)._replace(times=times)
        )
        if short := [x for x in run.warnings if x.code in ("W401", "W404")]:
            raise NoOrbit(f"along the disease-free orbit, {short[0].message}", short[0].hint)
        states = np.zeros((len(times), len(state)))
        for name in self._graph.compartments:
            states[:, self._kernels.blocks[name].states] = np.reshape(run.column(name), (len(times), -1))
        return self._kernels.from_model(states.T).T, run

    def _settle_parameters(self) -> None:
        """Make the parameters that events set start the period as they end it."""
        if self._set_by_events:
            run = self._run(self._state, [self.period, 2 * self.period])[1]
            for name in self._set_by_events:
                first, second = run.column(name)
                if not np.allclose(first, second, rtol=1e-12, atol=0):
                    raise NoOrbit(
                        f"events give `{name}` other values in each period",
                        "set it to the same values each time",
                    )
                self._parameters[name] = first

    def _find_orbit(self) -> None:
        """Move the state to a fixed point of the map over one period, by Anderson acceleration.

        That method (Walker and Ni 2011) needs no Jacobian, and keeps conserved totals.
        """
        uninfected = self._uninfected
        images: list[Vector] = []
        residuals: list[Vector] = []
        scale = np.abs(self._state[uninfected]).max(initial=0.0) or 1.0
        for _ in range(_MOST_ITERATIONS):
            image = self._run(self._state, [self.period])[0][0, uninfected]
            images = [*images[-_MEMORY:], image]
            residuals = [*residuals[-_MEMORY:], image - self._state[uninfected]]
            tolerance = 1e-11 * max(scale * 1e-3, np.abs(image).max(initial=0.0))
            if np.abs(residuals[-1]).max(initial=0.0) <= tolerance:
                return
            weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-10)[0]
            guess = image - np.diff(images, axis=0).T @ weights
            is_sound = guess.min() >= -1e-9 * scale and guess.sum() > 1e-6 * image.sum()
            self._state[uninfected] = np.maximum(guess, 0.0) if is_sound else image
        raise NoOrbit(
            "without infection, the population reaches no periodic orbit",
            "look for births and deaths that do not balance over a period",
        )

    def _attracts(self) -> bool:
        """Return whether the orbit attracts. If not, move the state to where a long run from nearby ends."""
        uninfected = self._uninfected
        nearby = np.array(self._state)
        nearby[uninfected] += (
            1e-5
            * (0.2 + 0.618 * np.arange(len(uninfected)) % 1)
            * (self._state + self._numerics.full_state(self._numerics.start))[uninfected]
        )
        states = self._run(nearby, self.period * np.array([4, 8]))[0]
        earlier_gap, later_gap = np.abs(states - self._state)[:, uninfected].sum(axis=1)
        if later_gap <= 1.02 * earlier_gap + 1e-8 * self._state[uninfected].sum():
            return True
        self._state[uninfected] = self._run(nearby, [_LONG_WAIT * self.period])[0][0, uninfected]
        return False

    @functools.cached_property
    def _pulses(self) -> list[tuple[float, Event]]:
        """Return the events that change the infected in one period, each after its offset from the start."""
        pulses = []
        point = Point(self._graph, self._start, self._parameters)
        for event in self._graph.events:
            if not self._infected.isdisjoint(event.changed):
                if self._graph.axes or self._kernels.differences or not event.period:
                    raise NoOrbit(
                        f"`{self._graph.source.excerpt(event.span)}` moves the infected",
                        "that is followed only for `at … every`, in a model without strata",
                    )
                first = point(event.trigger) - self._start
                every = point(event.period)
                pulses += [
                    (offset, event) for offset in np.arange(first, self.period * (1 + 1e-12), every).tolist()
                ]
        return sorted(pulses, key=lambda item: item[0])

    @functools.cached_property
    def _edges(self) -> Vector:
        """Return the edges of the coarsest cells, as offsets from the start. Every jump is among them."""
        clock = self._graph.clock
        if clock.discrete:
            return clock.step * np.arange(round(self.period / clock.step) + 1)
        ends = self._start + np.array([0.0, self.period])
        if not self._is_smooth:
            ends = self._without_infection_runner.step_ends(
                self._values(self._state), self._options(1e-3), ends[-1]
            )
        edges = np.unique(
            np.clip([*(ends - self._start), *(offset for offset, _ in self._pulses)], 0, self.period)
        )
        edges = edges[np.append(True, np.diff(edges) > 1e-10 * self.period)]
        counts = np.ceil(np.diff(edges) / self._widest_cell - 1e-9).astype(int).clip(1)
        parts = map(functools.partial(np.linspace, endpoint=False), edges[:-1], edges[1:], counts)
        return np.append(np.concatenate(list(parts)), self.period)

    def grid(self, level: int, delay: float = 0.0) -> PeriodGrid:
        """Return the grid whose cells have been halved `level` times. `delay` looks at a later period."""
        edges = np.interp(
            np.arange((len(self._edges) - 1) * 2**level + 1) / 2**level,
            np.arange(len(self._edges)),
            self._edges,
        )
        widths = np.diff(edges)
        offsets = edges[:-1] if self._graph.clock.discrete else edges[:-1] + widths / 2
        matrices = np.array([self._f_and_v(*sample) for sample in self._samples(offsets + delay)])
        matrices[np.abs(matrices) < NEGLIGIBLE] = 0.0
        pulses: dict[int, Vector] = {}
        for offset, event in self._pulses:
            cell = int(np.abs(edges[1:] - offset).argmin())
            pulses[cell] = self._pulse_matrix(offset, event) @ pulses.get(cell, np.eye(matrices.shape[-1]))
        return PeriodGrid(widths, matrices[:, 0], matrices[:, 1], pulses)

    def _samples(self, offsets: Vector) -> Iterator[tuple[float, Vector, dict[str, Any]]]:
        """Yield the time, the state and the parameters that events set, at each offset along the orbit."""
        if self._is_equilibrium:
            yield from ((t, self._state, {}) for t in (self._start + offsets).tolist())
            return
        states, run = self._run(self._state, offsets)
        columns = {name: run.column(name) for name in self._set_by_events}
        for k, (t, state) in enumerate(zip(run.t.tolist(), states, strict=True)):
            yield t, state, {name: column[k] for name, column in columns.items()}

    @functools.cached_property
    def _p(self) -> Vector:
        return self._runner.analysed.module.parameters(**self._parameters)

    @np.errstate(all="ignore")
    def _f_and_v(self, t: float, state: Vector, assigned: dict[str, Any]) -> tuple[Vector, Vector]:
        """Return F and V at one point of the orbit."""
        p = self._runner.analysed.module.parameters(**(self._parameters | assigned)) if assigned else self._p
        population = population_with(self._kernels, self._numerics.population.roles.idle)
        chain = population.roles.slopes
        seeds = TRACE * self._numerics.seeded
        factors = DenseNextGeneration(
            chain.links, partials_at(population, chain, t, state, p, seeds), chain.nodes, len(seeds)
        )
        return factors.new, factors.transfers

    def _pulse_matrix(self, offset: float, event: Event) -> Vector:
        """Return the matrix by which an event multiplies a few infected, by finite differences."""
        graph, names = self._graph, self._numerics.infected_names
        just_before = graph.clock.step if graph.clock.discrete else min(1e-9 * self.period, offset)
        t, state, assigned = next(self._samples(np.array([offset - just_before])))

        def after(seeded: str, size: float) -> Vector:
            """Return the infected just after the event, given only `size` cases in `seeded` before it."""
            before = self._values(state) | assigned | dict.fromkeys(names, 0.0) | {seeded: size}
            point = Point(graph, t + just_before, before)
            amounts = before | {x.target: point(x.value) for x in event.assignments}
            for move in event.moves:
                for end, sign in ((move.source, -1), (move.target, 1)):
                    if end:
                        amounts[end.name] = amounts[end.name] + sign * point(move.amount)
            return np.array([amounts[name] for name in names])

        size = 1e-9 * (state.sum() or 1.0)
        jump = np.column_stack([(after(name, 2 * size) - after(name, size)) / size for name in names])
        if not jump.min() >= -1e-6 or after(names[0], 0.0).min() < 0:
            raise NoOrbit(
                f"`{graph.source.excerpt(event.span)}` can take more infected than there are",
                "move a share of them, as in `I -> R : p * I`",
            )
        return np.maximum(jump, 0.0)
