"""The periodic disease-free orbit, and the linear equations of the infected along it."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from compartc.analysis.exact.symbols import unused
from compartc.analysis.numeric.numerics import Numerics
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.graph import Event, Graph, Parameter
from compartc.model.seasons import Seasons
from compartc.runtime.r0.disease_free import partials_at
from compartc.runtime.r0.generation import NEGLIGIBLE, TRACE, DenseGeneration
from compartc.runtime.r0.population import population_with
from compartc.simulate.options import Options
from compartc.simulate.trajectory import Trajectory, Vector

_FEWEST_CELLS, _MOST_ITERATIONS, _MEMORY, _LONG_WAIT = 16, 60, 12, 200


class NoOrbit(Exception):
    """The arguments are the cause and the fix."""


class Cells(NamedTuple):
    """One period cut into cells, with F and V in the middle of each."""

    widths: Vector
    new: Vector
    transfers: Vector
    # By the cell at whose end it comes: what a pulse multiplies the infected by.
    pulses: dict[int, Vector]


def _without_infection(graph: Graph, infected: set[str]) -> Graph:
    """The flows of the infected are switched off and not removed, so the solver still stops at jumps."""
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


class Orbit:
    def __init__(
        self, numerics: Numerics, seasons: Seasons, period: float, shortest: float, is_tested: bool
    ) -> None:
        """`shortest` is the period of its fastest rhythm. One that `is_tested` is made sure to attract."""
        self._widest = min(period, shortest) / _FEWEST_CELLS
        self._numerics, self.period, self._start = numerics, period, seasons.start
        reading = numerics.population.reading
        label = f"seasons at {numerics.frozen.time}, following {list(seasons.followed)}"
        self._forced = numerics.runner.derived(label, seasons.graph)
        self._graph, self._infected = self._forced.program.graph, set(reading.infected)
        self._healthy = self._forced.derived(
            f"without {reading.infected}", lambda: _without_infection(self._graph, self._infected)
        )
        self._kernels, self._free = self._forced.analysed.kernels, numerics.population.healthy
        self._assigned = [let.name for let in self._graph.shown]
        followers = self._graph.followers(set(self._assigned))
        self._parameters = {x: v for x, v in numerics.parameters.items() if x not in followers} | {
            x: v for x, v in numerics.as_declared(numerics.frozen.settings).items() if x in followers
        }
        self._state = numerics.whole(
            numerics.dfe if numerics.dfe[numerics.start > 0].all() else numerics.start
        )
        self._settle_parameters()
        if self._is_still:
            self._state = numerics.whole(numerics.dfe)
            return
        self._settle()
        if is_tested and not self._attracts():
            self._settle()
            if not self._attracts():
                raise NoOrbit(
                    f"without infection, no cycle of period {period:g} attracts the population",
                    "try a multiple of that period",
                )

    @functools.cached_property
    def _is_still(self) -> bool:
        """Whether the seasons leave the uninfected alone, so that the orbit is an equilibrium."""
        graph = self._graph
        rates = (x.rate for x in graph.flows if self._infected.isdisjoint(place.name for place in x.effects))
        is_timed = graph.reads(*rates) & {"t", *graph.inputs}
        return not (is_timed or self._healthy.program.graph.events) and self._numerics.is_at_rest

    @property
    def _is_smooth(self) -> bool:
        """Whether the time stands only in sines and cosines, and in arithmetic on those."""
        graph = self._graph
        nodes = graph.nodes(*graph.dynamic_formulas())
        sharp = (
            x
            for x in nodes
            if isinstance(x, ex.Compare | ex.Call) and getattr(x, "function", "") not in ("sin", "cos")
        )
        return not (graph.events or graph.inputs or any("t" in graph.reads(x) for x in sharp))

    def _values(self, state: Vector) -> dict[str, Any]:
        y, stretches = self._kernels.to_model(state), self._kernels.stretches
        parts = {
            name: y[stretches[name].states].reshape(stretches[name].shape)
            for name in self._graph.compartments
        }
        return self._parameters | {name: x if x.ndim else float(x) for name, x in parts.items()}

    def _options(self, rtol: float) -> Options:
        return Options(backend="numpy", rtol=None if self._graph.clock.discrete else rtol)

    def _run(self, state: Vector, offsets: Any) -> tuple[Vector, Trajectory]:
        """The states so long after the start."""
        times = self._start + np.asarray(offsets, float)
        run = self._healthy.run(self._values(state), self._options(1e-11)._replace(times=times))
        if short := [x for x in run.warnings if x.code in ("W401", "W404")]:
            raise NoOrbit(f"along the disease-free orbit, {short[0].message}", short[0].hint)
        states = np.zeros((len(times), len(state)))
        for name in self._graph.compartments:
            states[:, self._kernels.stretches[name].states] = np.reshape(run.column(name), (len(times), -1))
        return self._kernels.from_model(states.T).T, run

    def _settle_parameters(self) -> None:
        """Those that events set start the period as they end it."""
        if self._assigned:
            run = self._run(self._state, [self.period, 2 * self.period])[1]
            for name in self._assigned:
                first, second = run.column(name)
                if not np.allclose(first, second, rtol=1e-12, atol=0):
                    raise NoOrbit(
                        f"events give `{name}` other values in each period",
                        "set it to the same values each time",
                    )
                self._parameters[name] = first

    def _settle(self) -> None:
        """The state that a period brings back, by Anderson's method, which keeps conserved totals."""
        free, images, residuals = self._free, list[Vector](), list[Vector]()
        scale = np.abs(self._state[free]).max(initial=0.0) or 1.0
        for _ in range(_MOST_ITERATIONS):
            image = self._run(self._state, [self.period])[0][0, free]
            images = [*images[-_MEMORY:], image]
            residuals = [*residuals[-_MEMORY:], image - self._state[free]]
            if np.abs(residuals[-1]).max(initial=0.0) <= 1e-11 * max(
                scale * 1e-3, np.abs(image).max(initial=0.0)
            ):
                return
            mixed = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-10)[0]
            guess = image - np.diff(images, axis=0).T @ mixed
            is_sound = guess.min() >= -1e-9 * scale and guess.sum() > 1e-6 * image.sum()
            self._state[free] = np.maximum(guess, 0.0) if is_sound else image
        raise NoOrbit(
            "without infection, the population reaches no periodic orbit",
            "look for births and deaths that do not balance over a period",
        )

    def _attracts(self) -> bool:
        """If not, the state moves to where a long run from close by ends."""
        free, nearby = self._free, np.array(self._state)
        nearby[free] += (
            1e-5
            * (0.2 + 0.618 * np.arange(len(free)) % 1)
            * (self._state + self._numerics.whole(self._numerics.start))[free]
        )
        half, whole = np.abs(self._run(nearby, self.period * np.array([4, 8]))[0] - self._state)[:, free].sum(
            axis=1
        )
        if whole <= 1.02 * half + 1e-8 * self._state[free].sum():
            return True
        self._state[free] = self._run(nearby, [_LONG_WAIT * self.period])[0][0, free]
        return False

    @functools.cached_property
    def _pulses(self) -> list[tuple[float, Event]]:
        """The events that change the infected, each with how long after the start it comes."""
        found, point = [], Point(self._graph, self._start, self._parameters)
        for event in self._graph.events:
            if not self._infected.isdisjoint(event.changed):
                if self._graph.axes or self._kernels.differences or not event.period:
                    raise NoOrbit(
                        f"`{self._graph.source.excerpt(event.span)}` moves the infected",
                        "that is followed only for `at … every`, in a model without strata",
                    )
                first, every = point(event.trigger) - self._start, point(event.period)
                found += [
                    (offset, event) for offset in np.arange(first, self.period * (1 + 1e-12), every).tolist()
                ]
        return sorted(found, key=lambda item: item[0])

    @functools.cached_property
    def _edges(self) -> Vector:
        """Every jump is among them."""
        if (clock := self._graph.clock).discrete:
            return clock.step * np.arange(round(self.period / clock.step) + 1)
        ends = self._start + np.array([0.0, self.period])
        if not self._is_smooth:
            ends = self._healthy.step_ends(self._values(self._state), self._options(1e-3), ends[-1])
        edges = np.unique(
            np.clip([*(ends - self._start), *(offset for offset, _ in self._pulses)], 0, self.period)
        )
        edges = edges[np.append(True, np.diff(edges) > 1e-10 * self.period)]
        counts = np.ceil(np.diff(edges) / self._widest - 1e-9).astype(int).clip(1)
        parts = map(functools.partial(np.linspace, endpoint=False), edges[:-1], edges[1:], counts)
        return np.append(np.concatenate(list(parts)), self.period)

    def cells(self, level: int, delay: float = 0.0) -> Cells:
        """Each level halves the cells. `delay` looks at a later stretch of time."""
        edges = np.interp(
            np.arange((len(self._edges) - 1) * 2**level + 1) / 2**level,
            np.arange(len(self._edges)),
            self._edges,
        )
        widths = np.diff(edges)
        offsets = edges[:-1] + widths / 2 * (not self._graph.clock.discrete)
        matrices = np.array([self._generation(*sample) for sample in self._samples(offsets + delay)])
        matrices[np.abs(matrices) < NEGLIGIBLE] = 0.0
        pulses: dict[int, Vector] = {}
        for offset, event in self._pulses:
            cell = int(np.abs(edges[1:] - offset).argmin())
            pulses[cell] = self._jump(offset, event) @ pulses.get(cell, np.eye(matrices.shape[-1]))
        return Cells(widths, matrices[:, 0], matrices[:, 1], pulses)

    def _samples(self, offsets: Vector) -> Iterator[tuple[float, Vector, dict[str, Any]]]:
        if self._is_still:
            yield from ((t, self._state, {}) for t in (self._start + offsets).tolist())
            return
        states, run = self._run(self._state, offsets)
        columns = {name: run.column(name) for name in self._assigned}
        for k, (t, state) in enumerate(zip(run.t.tolist(), states, strict=True)):
            yield t, state, {name: column[k] for name, column in columns.items()}

    @functools.cached_property
    def _p(self) -> Vector:
        return self._forced.analysed.module.parameters(**self._parameters)

    @np.errstate(all="ignore")
    def _generation(self, t: float, state: Vector, assigned: dict[str, Any]) -> tuple[Vector, Vector]:
        p = self._forced.analysed.module.parameters(**(self._parameters | assigned)) if assigned else self._p
        population = population_with(self._kernels, self._numerics.population.reading.idle)
        chain, seeds = population.reading.slopes, TRACE * self._numerics.seeded
        found = DenseGeneration(
            chain.links, partials_at(population, chain, t, state, p, seeds), chain.nodes, len(seeds)
        )
        return found.new, found.transfers

    def _jump(self, offset: float, event: Event) -> Vector:
        graph, names = self._graph, self._numerics.infected_names
        just_before = graph.clock.step if graph.clock.discrete else min(1e-9 * self.period, offset)
        t, state, assigned = next(self._samples(np.array([offset - just_before])))

        def after(seeded: str, size: float) -> Vector:
            before = self._values(state) | assigned | dict.fromkeys(names, 0.0) | {seeded: size}
            point = Point(graph, t + just_before, before)
            amounts = before | {x.target: point(x.value) for x in event.assignments}
            for move in event.moves:
                for end, sign in ((move.source, -1), (move.target, 1)):
                    amounts |= {end.name: amounts[end.name] + sign * point(move.amount)} if end else {}
            return np.array([amounts[name] for name in names])

        size = 1e-9 * (state.sum() or 1.0)
        jump = np.column_stack([(after(name, 2 * size) - after(name, size)) / size for name in names])
        if not jump.min() >= -1e-6 or after(names[0], 0.0).min() < 0:
            raise NoOrbit(
                f"`{graph.source.excerpt(event.span)}` can take more infected than there are",
                "move a share of them, as in `I -> R : p * I`",
            )
        return np.maximum(jump, 0.0)
