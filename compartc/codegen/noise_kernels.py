"""The kernels of a model with noise, and the facts about it that the runtime needs.

The kernel `diffuse` is one step of the method `sde`: Platen's explicit scheme of weak order 2 (Kloeden and
Platen 1992, section 15.1). With the drift a, the diffusion b and the increment W of the white noise:

    predicted    = y + a h + b W
    upper, lower = y + a h ± b χ √h
    next y       = y + (a + a(predicted)) h / 2 + b W / 2 + b(upper) (W + V) / 4 + b(lower) (W - V) / 4

Here V = χ (W² - h) / √h. Platen has supporting values for each noise. These have a random sign χ for each,
and serve all at once, so a step costs the same six evaluations however many noises there are. The sums are
made flow by flow, which keeps totals. `runtime/noise/state.py` says where the kernel finds each vector.
"""

from collections.abc import Iterator, Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from compartc.codegen.function_bodies import FunctionWriter
from compartc.codegen.kernels import Kernel
from compartc.codegen.routine import LoopNest, Store
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Extent
from compartc.codegen.symbolic.network import ReactionNetwork, count
from compartc.codegen.symbolic.signed_states import signed_compartments
from compartc.codegen.symbolic.system import contribution
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.infection.roles import is_signed
from compartc.model.noise import carriers
from compartc.model.switching_conditions import thresholds_of
from compartc.runtime.core.memory import LANES
from compartc.runtime.core.model import GAMMA, OU, WALK, WHITE, Diffusion, Noises, Statements
from compartc.runtime.noise import state as pack

_FAMILIES = {"ou": OU, "walk": WALK, "white": WHITE, "gamma": GAMMA}
# The fewest default steps in the spec's time: if all is smooth, and if a step could pass over something.
_FEWEST_STEPS, _FEWEST_WATCHFUL_STEPS = 200, 2000
_STEP = fn.Internal("step")


def noises_of(graph: Graph) -> Noises:
    """Return the runtime's description of the noises."""
    extents = cells.lay_out({name: graph.shape(noise.axes) for name, noise in graph.noises.items()})
    return Noises(
        statements=Statements(tuple(graph.noises), tuple(extent.end for extent in extents.values())),
        families=tuple(_FAMILIES[noise.family] for noise in graph.noises.values()),
        noisy_flows=_flows_reading(graph, list(_FAMILIES)),
        gamma_flows=_flows_reading(graph, ["gamma"]),
    )


def _flows_reading(graph: Graph, families: list[str]) -> tuple[int, ...]:
    """Return the numbers of the flows that read a noise of these families."""
    noisy = carriers(graph, families).keys()
    return tuple(k for k, flow in enumerate(graph.flows) if not noisy.isdisjoint(ex.names_in(flow.rate)))


def kernels_of_noise(functions: FunctionWriter, network: ReactionNetwork) -> Iterator[tuple[str, Kernel]]:
    """Yield the name and the code of the kernels that every method with noise needs."""
    yield "noise_arguments", Kernel("_, t, y, env, out", [*functions.noise_arguments().lines, "return 0.0"])
    parts = functions.system.white_rates
    if any(noise.family == "white" for noise in functions.graph.noises.values()):
        nodes = [node._replace(value=part) for node, part in zip(network.flows, parts, strict=False)]
        yield "white_rates", Kernel("_, t, y, env, out", [*functions.of_nodes(nodes).lines, "return 0.0"])


class DiffusionWriter:
    """Writes the kernel `diffuse`, as a sequence of stages that each read what those before have stored."""

    def __init__(self, functions: FunctionWriter, network: ReactionNetwork) -> None:
        self._functions, self._network = functions, network
        self._graph, self._system, self._layout = functions.graph, functions.system, functions.layout
        graph, system = self._graph, self._system
        # Loops over strata are vectorised by themselves.
        self._lanes = LANES if self._layout.numba and not graph.axes else 1
        self._signed = signed_compartments(graph)
        self._axes = dict(zip(system.states, system.state_axes.values(), strict=True))
        self._moved = [x for x in system.states if x not in system.noises]
        self._loads: dict[Symbol, Slot] = {_STEP: self._slot(Extent(pack.PACK_STEP, ()))}
        self._flows = [node.extent for node in network.flows]
        self._first_amount = pack.first_row_of(pack.AMOUNTS, system.size)
        self._first_of_env = self._first_amount + count(network.flows)
        # The amounts of the integrals come after `env`, since the runtime knows only the other flows.
        after_env = count(network.flows) + self._layout.scratch
        self._flows += [Extent(after_env + k, ()) for k in range(len(network.integrals))]

    def description(self) -> Diffusion:
        """Return what the runtime needs to know in order to call the kernel."""
        graph, states = self._graph, self._system.states
        extents = {name: states[Symbol(name)] for name in graph.compartments}
        is_watchful = (
            self._system.switching.curved_in_time or self._network.conditions or thresholds_of(graph)
        )
        fewest_steps = _FEWEST_WATCHFUL_STEPS if is_watchful else _FEWEST_STEPS
        return Diffusion(
            lanes=self._lanes,
            compartment_ends=tuple(x.end for x in extents.values()),
            signed=tuple((x.offset, x.end) for name, x in extents.items() if name in self._signed),
            one_way=tuple(
                k
                for k, flow in enumerate(graph.flows)
                if not is_signed(flow) and self._signed.isdisjoint(graph.reads(flow.rate))
            ),
            packed_env_size=self._layout.scratch,
            integrals=len(self._network.integrals),
            longest_step=(graph.clock.end - graph.clock.start) / fewest_steps,
        )

    def kernel(self) -> Kernel:
        """Return the kernel. It needs `_starting_at`, which is the runtime's `starting_at`."""
        time, step, trouble = (
            f"out[{row * self._lanes}]" for row in (pack.PACK_TIME, pack.PACK_STEP, pack.PACK_TROUBLE)
        )
        body = [
            "out = _starting_at(_pack, _lane)",
            f"t = {time}",
            *self._begin(),
            *self._predict(),
            f"t = t + {step}",
            f"{time} = t",
            *self._correct(),
            "_is_sound = True",
            *self._test_states(),
            f"_is_troubled = ({step} > 0.0) & (not _is_sound)",
            f"{trouble} = 1.0 if _is_troubled else 0.0",
            "_troubles += _is_troubled",
        ]
        lines = ["_troubles = 0", "for _lane in range(_lanes):", *(f"    {line}" for line in body)]
        return Kernel("_lanes, _, y, env, _pack", [*lines, "return 1.0 if _troubles else 0.0"])

    # The stages

    def _begin(self) -> list[str]:
        """Return the lines that copy the state to the other vectors, and give each its noise."""
        supports = (pack.PREDICTED, pack.UPPER, pack.LOWER)
        blocks = [
            self._assign(x, dict.fromkeys((pack.BEFORE, *supports), self._read(pack.PRESENT, x)))
            for x in self._moved
        ]
        for x, noise in self._system.noises.items():
            normal, sign, decay, spread = (
                self._read(vector, x) for vector in (pack.NORMALS, pack.SIGNS, pack.DECAYS, pack.SPREADS)
            )
            if noise.family == "white":
                increment, excess = spread * normal, sign * spread * (normal**2 - 1)
                values = {
                    pack.PRESENT: increment,
                    pack.PROBES: sign * spread,
                    pack.UPPER: (increment + excess) / 4,
                    pack.LOWER: (increment - excess) / 4,
                }
            elif noise.family == "gamma":
                values = dict.fromkeys(supports, sympy.S.One)
            else:
                values = dict.fromkeys(supports, decay * self._read(pack.PRESENT, x) + spread * normal)
            blocks.append(self._assign(x, values))
        return self._write(blocks)

    def _predict(self) -> list[str]:
        """Return the lines that evaluate the flows at the present state, and make the supporting values."""
        blocks, probes = [], []
        for k, (drift, white) in enumerate(self._parts()):
            gains = {pack.PREDICTED: drift + white}
            if self._has_white:
                gains |= {pack.UPPER: drift, pack.LOWER: drift}
            blocks.append(self._move(k, gains, (drift + white) / 2, "="))
            probes.append(self._move(k, {pack.UPPER: white, pack.LOWER: -white}))
        lines = self._write(blocks) + self._write(probes, white=pack.PROBES)
        floors = []
        for x in map(Symbol, self._graph.compartments):
            if x.name not in self._signed:
                floor = fn.Choose(fn.Less(self._read(pack.BEFORE, x), 0), -sympy.oo, 0)
                vectors = (pack.PREDICTED, pack.UPPER, pack.LOWER) if self._has_white else (pack.PREDICTED,)
                floors.append(self._assign(x, {v: fn.Larger(self._read(v, x), floor) for v in vectors}))
        return lines + self._write(floors)

    def _correct(self) -> list[str]:
        """Return the lines that evaluate the flows at the supporting values, and make the next state."""
        parts = list(enumerate(self._parts()))
        lines = self._write([self._move(k, {}, drift / 2) for k, (drift, _) in parts], pack.PREDICTED)
        for vector in (pack.UPPER, pack.LOWER):
            lines += self._write([self._move(k, {}, white) for k, (_, white) in parts], vector, vector)
        blocks = [self._move(k, {pack.PRESENT: self._amount(k)}) for k, _ in parts]
        for x, noise in self._system.noises.items():
            if noise.family in ("ou", "walk"):
                blocks.append(self._assign(x, {pack.PRESENT: self._read(pack.PREDICTED, x)}))
        return lines + self._write(blocks)

    def _test_states(self) -> list[str]:
        """Return the lines that clear `_is_sound` if a state is not finite, or has gone below its floor."""
        lines = []
        for x in self._moved:
            now, before = (self._state(vector, x).extent for vector in (pack.PRESENT, pack.BEFORE))
            index = " + _k" if now.shape else ""
            test = f"_is_sound &= abs(out[{now.offset}{index}]) < np.inf"
            tests = [test]
            if x.name in self._graph.compartments and x.name not in self._signed:
                tests.append(
                    f"_is_sound &= (out[{now.offset}{index}] >= 0.0) | (out[{before.offset}{index}] < 0.0)"
                )
            if now.shape:
                tests = [f"for _k in range({now.size}):", *(f"    {test}" for test in tests)]
            lines += tests
        return lines

    # Their parts

    @property
    def _has_white(self) -> bool:
        return any(part != 0 for part in self._system.white_rates)

    def _parts(self) -> Iterator[tuple[Expr, Expr]]:
        """Yield each flow's drift times the step, or 0 if it is under gamma noise; and its white part."""
        under_gamma = _flows_reading(self._graph, ["gamma"])
        for k, (rate, white) in enumerate(zip(self._system.rates, self._system.white_rates, strict=True)):
            yield (sympy.S.Zero if k in under_gamma else _STEP * rate), white

    def _slot(self, rows: Extent) -> Slot:
        """Return the slot of these rows of the pack, in the present lane."""
        return Slot("out", rows._replace(offset=rows.offset * self._lanes))

    def _state(self, vector: int, state: Symbol) -> Slot:
        extent = self._system.states[state]
        first_row = pack.first_row_of(vector, self._system.size)
        return self._slot(extent._replace(offset=first_row + extent.offset))

    def _read(self, vector: int, state: Symbol) -> Expr:
        """Return a symbol for a state's element in a vector, with the state's own indices."""
        symbol = fn.Internal(f"state_{self._system.states[state].offset}_in_{vector}")
        self._loads[symbol] = self._state(vector, state)
        return cells.cell(symbol, ex.own_indices(self._axes[state]))

    def _assign(self, state: Symbol, values: Mapping[int, Expr]) -> LoopNest:
        """Return the block that sets a state in some vectors, each to its value."""
        indices = ex.own_indices(self._axes[state])
        stores = [Store(self._state(vector, state), indices, value) for vector, value in values.items()]
        return LoopNest(cells.loops_over(self._graph, ex.variables_of(indices)), stores)

    def _variables(self, flow: int) -> tuple[ex.Variable, ...]:
        return self._system.literal.in_order(self._graph.flows[flow].variables)

    def _amount_slot(self, flow: int) -> Slot:
        extent = self._flows[flow]
        return self._slot(extent._replace(offset=self._first_amount + extent.offset))

    def _amount(self, flow: int) -> Expr:
        """Return a symbol for what a flow has moved so far in the step."""
        symbol = fn.Internal(f"amount_{flow + 1}")
        self._loads[symbol] = self._amount_slot(flow)
        return cells.cell(symbol, cells.plain_indices(self._variables(flow)))

    def _move(
        self, k: int, gains: Mapping[int, Expr], amount: Expr = sympy.S.Zero, operator: str = "+="
    ) -> LoopNest:
        """Return the block that applies `gains` of the flow k to their vectors, and adds to its amount."""
        flow, variables = self._graph.flows[k], self._variables(k)
        families = {extent: x for x, extent in self._system.states.items()}
        stores = []
        if amount != 0 or operator == "=":
            stores.append(Store(self._amount_slot(k), cells.plain_indices(variables), amount, operator))
        for vector, gain in gains.items():
            for place, weight in self._system.effects(flow) if gain != 0 else ():
                slot = self._state(vector, families[place.extent])
                stores.append(Store(slot, place.indices, sympy.Rational(repr(weight)) * gain, "+="))
        keeping = contribution(flow, [], amount).keeping
        return LoopNest(cells.loops_over(self._graph, variables, keeping), stores)

    def _write(
        self, blocks: Sequence[LoopNest], vector: int = pack.PRESENT, white: int = pack.PRESENT
    ) -> list[str]:
        """Return the lines of a stage that reads the states from `vector`, and white noise from `white`."""
        loads = dict(self._loads)
        for x in self._system.states:
            is_white = x in self._system.noises and self._system.noises[x].family == "white"
            loads[x] = self._state(white if is_white else vector, x)
        in_env = self._layout.parameters | {x: slot.extent for x, slot in self._layout.kept.items()}
        for x, extent in in_env.items():
            loads[x] = self._slot(extent._replace(offset=self._first_of_env + extent.offset))
        return self._functions.in_solver([block for block in blocks if block.stores], loads).lines
