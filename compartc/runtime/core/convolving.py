"""Delays that only outputs read, worked out from further rows of the run.

The solver is asked for a row at each node of an even grid. From those rows comes the running total of what is
delayed, which `delay_weights` convolves with the delay. The result goes into columns of the rows that were
asked for. So every method takes these delays, and the run itself is as it would be without them.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from compartc.runtime.core.delay_weights import are_valid_delays, arrived_shares, cells_reached
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import LANES, Doubles, Ints
from compartc.runtime.core.model import Convolution
from compartc.runtime.core.run import FAILED, WARNED
from compartc.runtime.core.solver import BatchOutcomes, Solver, _join_outcomes
from compartc.runtime.core.states import MemberStates

# How many numbers the rows on the grid may hold: for the members of one call, and for one member.
_GRID_VALUES_AT_ONCE, _MOST_GRID_VALUES = 2_000_000, 50_000_000
# The share of the longest delays that is taken to have ended: in a deterministic run, and a stochastic one.
_NEGLECTED_TAIL, _NEGLECTED_BY_CHANCE = 1e-12, 1e-6
# The grid is too coarse if the two cells of a pair differ by this share of their sum, over so many pairs.
_ROUGH_SHARE, _PAIRS_TO_JUDGE = 0.15, 20


class GridPlan(NamedTuple):
    """The rows of one advance. Row 0 is that of the last node so far, or at first a copy of the start's.

    Attributes:
        width: The length of a cell.
        first_node: The number of the node of row 0, counted from the start.
        times: The time of each row.
        node_rows: The row of each node, from `first_node` on.
        wanted: The row of each time that was asked for.
        nodes: For each row, the last node up to it, counted from `first_node`.
        remainders: For each row, the time since that node.
    """

    width: float
    first_node: int
    times: Doubles
    node_rows: Ints
    wanted: Ints
    nodes: Ints
    remainders: Doubles


class ConvolvingSolver(Solver):
    """A solver that adds the model's `convolutions` to the rows of another.

    A member's `past` holds its row at the last node. Then for each convolution it holds the totals at the
    latest nodes, of shape (strata, nodes), and the value before the start.
    """

    def __init__(self, solver: Solver, width: float, has_strata: bool, method: str) -> None:
        """Take the usual length of a cell. `method` names a stochastic method, or is "" for none."""
        super().__init__(solver.model)
        self._solver, self._width, self._has_strata, self._method = solver, width, has_strata, method
        self._is_smooth = not (method or self.model.grid)
        self._neglected = _NEGLECTED_BY_CHANCE if method else _NEGLECTED_TAIL

    def compile_methods(self) -> None:
        self._solver.compile_methods()

    def new_states(self, p: Doubles, y0: Doubles) -> MemberStates:
        return self._solver.new_states(p, y0)

    def options_from(self, t: float, options: Any) -> Any:
        return self._solver.options_from(t, options)

    def new_lanes(self) -> list[Any]:
        return self._solver.new_lanes()

    def handle_status(self, workspace: list[Any], run: Any) -> tuple[int, list[SimulationError]]:
        return self._solver.handle_status(workspace, run)

    def warning_of(self, run: Any) -> SimulationError:
        return self._solver.warning_of(run)

    def advance(self, states: MemberStates, rows: Doubles, times: Doubles, *options: Any) -> BatchOutcomes:
        """Advance a batch, with the options of the other solver."""
        plan = self._plan(states.past_nodes, times, self._cell_width(options))
        values = len(plan.times) * (self.columns + (self.model.p_size if self._has_strata else 0))
        size = max(_GRID_VALUES_AT_ONCE // values // LANES, 1) * LANES
        starts = range(0, max(len(rows), 1), size)
        parts = [states.part(start, start + size) for start in starts]
        results = [
            self._advance_part(part, rows[start : start + size], plan, options)
            for part, start in zip(parts, starts, strict=True)
        ]
        states.rejoin(parts)
        return _join_outcomes(results)

    def _cell_width(self, options: Any) -> float:
        """Return the length of a cell. With binomial steps it is a whole number of them."""
        if self._method != "binomial":
            return self._width
        step = float(options[2])
        steps_in_four = round(4 * self._width / step)
        return step * next((k for k in range(steps_in_four // 4, 1, -1) if steps_in_four % k == 0), 1)

    def _plan(self, known: int, times: Doubles, width: float) -> GridPlan:
        """Return the rows that an advance through these times needs, after so many `known` nodes."""
        start, first_node = self.model.start, max(known - 1, 0)
        positions = (times - start) / width
        if (positions[-1] - first_node) * self.columns > _MOST_GRID_VALUES:
            cause = f"`{self.model.convolutions[0].text}` would need {positions[-1]:.3g} rows of the run"
            raise SimulationError("slow", cause, "end the run sooner, or give the spec a longer `step`")
        nodes = np.floor(positions + 1e-9).astype(np.int64)
        ratio = Fraction(width).limit_denominator(10**12)  # so that the third node of 0.1 is at 0.3
        node_times = start + np.arange(first_node, nodes[-1] + 1.0) * ratio.numerator / ratio.denominator
        is_on_node = (positions - nodes < 1e-9) & (nodes > first_node)
        node_times[nodes[is_on_node] - first_node] = times[is_on_node]
        if self.model.grid:
            node_times = self.checked_times(node_times)
        asked = np.union1d(node_times[1 if known else 0 :], times)
        all_times = np.append(node_times[0], asked)
        node_rows = np.append(0, 1 + np.searchsorted(asked, node_times[1:]))
        row_nodes = np.searchsorted(node_rows, np.arange(len(all_times)), side="right") - 1
        remainders = width * np.maximum((all_times - node_times[row_nodes]) / width, 0.0).round(10)
        wanted = 1 + np.searchsorted(asked, times)
        return GridPlan(width, first_node, all_times, node_rows, wanted, row_nodes, remainders)

    def _advance_part(
        self, states: MemberStates, rows: Doubles, plan: GridPlan, options: Any
    ) -> BatchOutcomes:
        """Advance some members, write their `rows`, and bring their past up to date."""
        solved_rows = np.empty((len(rows), len(plan.times) - 1, self.columns))
        solved = self._solver.advance(states, solved_rows, plan.times[1:], *options)
        is_new = not states.past_nodes
        on_grid = np.concatenate([solved_rows[:, :1] if is_new else states.past[0][:, None], solved_rows], 1)
        p = states.parameters if states.is_resumable else states.p[:, : self.model.p_size]
        past = []
        with np.errstate(all="ignore"):
            for k, item in enumerate(self.model.convolutions):
                if is_new:
                    earlier, before = self._start(item, states, on_grid[:, :1], p)
                else:
                    earlier, before = states.past[1 + 2 * k : 3 + 2 * k]
                arguments = self._arguments(item, p)
                is_valid = are_valid_delays(item.family, arguments)
                if not is_valid.all():
                    solved = _with_bad_delay(solved, states, k, item, arguments, is_valid)
                    arguments = np.where(is_valid[:, None], arguments, [1.0, 2.0])
                totals = self._totals(item, plan, on_grid, p, earlier[..., -1:])
                history = np.concatenate([earlier[..., :-1], totals[..., plan.node_rows]], axis=2)
                picks = np.arange(len(plan.times)) if item.is_nested else plan.wanted
                delayed, reach = self._convolved(item, plan, arguments, history, totals, picks)
                if item.family == "fixed":
                    is_early = plan.times[picks] < self.model.start + arguments[:, :1] - 1e-9 * plan.width
                    delayed = np.where(is_early.reshape(delayed.shape), before, delayed)
                on_grid[:, picks, item.column : item.column + item.size] = delayed.transpose(0, 2, 1)
                if self._is_smooth:
                    solved = _with_rough_flows(solved, states.first, k, item, plan, history)
                past += [history[..., -reach - 1 :], before]
        rows[:] = on_grid[:, plan.wanted]
        rows[solved.outcomes == FAILED] = np.nan
        if states.is_resumable:
            states.mark_lost(solved.outcomes == FAILED)
            rows[states.is_lost] = np.nan
            states.past = (on_grid[:, plan.node_rows[-1]].copy(), *past)
            states.past_nodes = plan.first_node + len(plan.node_rows)
        return solved

    def _source(self, item: Convolution, times: Doubles, rows: Doubles, p: Doubles) -> Doubles:
        """Return what is delayed, of shape (members, strata, times). A count is that since the row before."""
        members, count, width = rows.shape
        if not self._has_strata:
            value = item.source(times, rows.transpose(2, 0, 1), p.T[..., None])[0]
            return np.broadcast_to(value, (members, count))[:, None]
        # Strata leave one axis for members and times.
        value = item.source(np.tile(times, members), rows.reshape(-1, width).T, p.T.repeat(count, axis=1))[0]
        value = np.broadcast_to(value, (item.size, members * count))
        return value.reshape(item.size, members, count).transpose(1, 0, 2)

    def _arguments(self, item: Convolution, p: Doubles) -> Doubles:
        """Return the two arguments of the distribution, with a row for each stratum of each member."""
        return np.column_stack(
            [np.broadcast_to(x, (item.size, len(p))).T.ravel() for x in item.arguments(p.T)]
        )

    def _start(
        self, item: Convolution, states: MemberStates, rows: Doubles, p: Doubles
    ) -> tuple[Doubles, Doubles]:
        """Return the total in the `rows` of the start, and before any event there: (members, strata, 1)."""
        if item.is_count:
            return (np.zeros((len(p), item.size, 1)),) * 2
        model, start = self.model, np.array([self.model.start])
        origins = states.origins
        initial = rows.copy()
        initial[:, 0, : model.compartments] = states.y0[origins, : model.compartments]
        for column, position in enumerate(model.recorded_positions, len(model.labels)):
            if position < model.p_size:
                initial[:, 0, column] = states.p[origins, position]
        return self._source(item, start, rows, p), self._source(item, start, initial, p)

    def _totals(
        self, item: Convolution, plan: GridPlan, rows: Doubles, p: Doubles, known: Doubles
    ) -> Doubles:
        """Return the total in each row, of shape (members, strata, rows), given the `known` one of row 0.

        What is no count is its own total.
        """
        if not item.is_count:
            return np.concatenate([known, self._source(item, plan.times[1:], rows[:, 1:], p)], axis=2)
        amounts = self._amounts(item, plan, rows, p, plan.node_rows, slice(1, None))
        totals = np.cumsum(np.concatenate([known, amounts], axis=2), axis=2)[..., plan.nodes]
        between = np.flatnonzero(plan.remainders)
        if len(between):
            pairs = np.column_stack([plan.node_rows[plan.nodes[between]], between]).ravel()
            totals[..., between] += self._amounts(item, plan, rows, p, pairs, slice(1, None, 2))
        return totals

    def _amounts(
        self, item: Convolution, plan: GridPlan, rows: Doubles, p: Doubles, picks: Ints, ends: slice
    ) -> Doubles:
        """Return the count in each interval between picked rows. `ends` says which of the picks end one.

        A factor of the count is read at the interval's end; but in a smooth run, in the middle of each pair
        of cells. So there the second cell is taken backwards, which gives minus its count.
        """
        times, picked = plan.times[picks], rows[:, picks]
        amounts = self._source(item, times, picked, p)[..., ends]
        if not (self._is_smooth and item.has_factors):
            return amounts
        backwards = np.roll(self._source(item, times[::-1], picked[:, ::-1], p)[..., ::-1], 1, axis=2)
        is_second = (plan.first_node + np.roll(plan.nodes[picks], 1)[ends]) % 2 == 1
        return np.where(is_second, -backwards[..., ends], amounts)

    def _convolved(
        self,
        item: Convolution,
        plan: GridPlan,
        arguments: Doubles,
        history: Doubles,
        totals: Doubles,
        picks: Ints,
    ) -> tuple[Doubles, int]:
        """Return the delayed totals in the picked rows, (members, strata, picks), and the most cells needed.

        `history` has the totals at the nodes, up to the plan's last, and `totals` those in all its rows.
        """
        shape = (*history.shape[:2], len(picks))
        history, totals = history.reshape(len(arguments), -1), totals.reshape(len(arguments), -1)
        if (arguments == arguments[:1]).all():
            distinct, which = arguments[:1], np.zeros(len(arguments), dtype=np.int64)
        else:  # as complex numbers, pairs are sorted much faster
            _, firsts, which = np.unique(arguments @ [1, 1j], return_index=True, return_inverse=True)
            distinct = arguments[firsts]
        last_node = plan.first_node + len(plan.node_rows) - 1
        reaches = cells_reached(item.family, distinct, plan.width, last_node + 1, self._neglected)
        # Nothing flowed before the start. Each row's node is then at `nodes` of the longer history.
        history = np.pad(history, ((0, 0), (reaches.max(initial=0), 0)), mode="edge")
        nodes = plan.nodes[picks] + history.shape[1] - len(plan.node_rows)
        amounts = np.diff(history)
        unpaired = (plan.first_node + plan.nodes[picks]) % 2 * self._is_smooth
        phases = plan.remainders[picks] + 2 * plan.width * unpaired
        delayed = np.empty((len(arguments), len(picks)))
        for cells in np.unique(reaches).tolist():
            is_this_long = reaches == cells
            series = np.flatnonzero(is_this_long[which])
            own = (np.cumsum(is_this_long) - 1)[which[series]]
            windows = sliding_window_view(amounts, cells, axis=1)
            most = max(_GRID_VALUES_AT_ONCE // (len(series) * cells), 1)
            for phase in np.unique(phases):
                alike = np.flatnonzero(phases == phase)
                pairing = int(unpaired[alike[0]]) if self._is_smooth else None
                remainder = float(plan.remainders[picks[alike[0]]])
                shares = arrived_shares(
                    item.family, distinct[is_this_long], plan.width, remainder, cells, pairing
                )
                latest, oldest_first = shares[own, :1], shares[:, :0:-1].take(own, axis=0)
                for block in np.split(alike, range(most, len(alike), most)):
                    at, oldest = np.ix_(series, nodes[block]), np.ix_(series, nodes[block] - cells)
                    since_node = totals[np.ix_(series, picks[block])] - history[at]
                    recent = np.einsum("stk,sk->st", windows[oldest], oldest_first)
                    delayed[np.ix_(series, block)] = history[oldest] + recent + latest * since_node
        return delayed.reshape(shape), int(reaches.max(initial=0))


def _with_bad_delay(
    solved: BatchOutcomes, states: MemberStates, k: int, item: Convolution, arguments: Doubles, is_valid: Any
) -> BatchOutcomes:
    """Return the outcomes in which the members with impossible arguments of the k-th delay have failed."""
    is_bad = ~is_valid.reshape(-1, item.size).all(axis=1)
    if states.is_resumable:
        is_bad &= ~states.is_lost
    if not is_bad.any():
        return solved
    member = states.first + int(is_bad.argmax())
    first, last = arguments[~is_valid & is_bad.repeat(item.size)][0]
    given = f"a length of {first:g}" if item.family == "fixed" else f"{item.family}({first:g}, {last:g})"
    remedy = "a delay cannot be negative, and its distribution needs a spread above 0"
    error = SimulationError("distribution", f"`{item.text}` has {given}", remedy, ("convolution", k))
    examples = dict(solved.examples)
    if FAILED not in examples or member < examples[FAILED][0]:
        examples[FAILED] = member, [error]
    solved.outcomes[is_bad] = FAILED
    return solved._replace(examples=examples)


def _with_rough_flows(
    solved: BatchOutcomes, first: int, k: int, item: Convolution, plan: GridPlan, history: Doubles
) -> BatchOutcomes:
    """Return the outcomes with a warning for the members whose flow changes too much within a cell."""
    oldest_node = plan.first_node + len(plan.node_rows) - history.shape[2]
    amounts = np.diff(history[..., oldest_node % 2 :])
    pairs = amounts.shape[2] // 2
    if pairs < _PAIRS_TO_JUDGE:
        return solved
    earlier, later = amounts[..., 0 : 2 * pairs : 2], amounts[..., 1::2]
    is_rough = np.abs(later - earlier).sum(axis=(1, 2)) > _ROUGH_SHARE * np.abs(later + earlier).sum(
        axis=(1, 2)
    )
    is_rough &= solved.outcomes != FAILED
    if not is_rough.any():
        return solved
    cause = (
        f"`{item.text}` reads its flow every {plan.width:g} of time, and that changes faster, "
        "so the delayed counts may be off by more than 0.1%"
    )
    remedy = f"give the spec's `time` a step of {plan.width:g} or less"
    warning = SimulationError("coarse", cause, remedy, ("convolution", k))
    if WARNED in solved.examples:
        reasons = solved.examples[WARNED][1]
        if all(reason._kind != "coarse" for reason in reasons):
            reasons.append(warning)
        return solved
    examples = solved.examples | {WARNED: (first + int(is_rough.argmax()), [warning])}
    return BatchOutcomes(solved.outcomes, examples, is_rough)
