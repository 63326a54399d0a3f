"""Index variables that are used as numbers, where they cannot mean what they seem to.

In a formula, a variable is its label only if all labels are whole numbers. Otherwise it is its position,
from 1. So with age bands, `a >= 65` and `0.001 * a` say nothing about ages.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from compartc.diagnostics import Diagnostic, Span
from compartc.language import expressions as ex
from compartc.model.arrays import value_of_index
from compartc.model.evaluate import Point
from compartc.model.graph import Graph
from compartc.tables.bands import Band, bands_of

_ARITHMETIC = (ex.Sum, ex.Minus, ex.Product)


def misread_indices(graph: Graph, formulas: Iterable[ex.Expr] | None = None) -> list[Diagnostic]:
    """Return the warnings for these formulas, or else for all of the spec's. Each place gets one."""
    if not graph.axes:
        return []
    if formulas is None:
        formulas = _formulas(graph)
    uses = _IndexUseChecker(graph)
    warnings = [warning for formula in formulas for warning in uses.faults(formula, ())]
    return list({warning.place or warning.message: warning for warning in warnings}.values())


def _formulas(graph: Graph) -> Iterator[ex.Expr]:
    """Yield every formula of the spec: equations as typed, and not the flows recovered from them."""
    yield from (item.default for item in graph.parameters.values())
    yield from (item.initial for item in graph.compartments.values())
    yield from (let.value for let in graph.lets.values())
    yield from (flow.rate for flow in graph.flows if not flow.from_equation)
    yield from (x.value for some in (graph.equations, graph.dfe, *graph.scenarios.values()) for x in some)
    yield from (formula for event in graph.events for formula in event.formulas())
    yield from (formula for claim in graph.claims for formula in claim.formulas())
    yield from (argument for item in graph.observations for argument in item.arguments)
    yield from (argument for item in graph.noises.values() for argument in item.arguments)


class _Axis:
    """An axis, with the `values` that its variables take in a formula.

    `bands` are the numbers that the labels seem to stand for. It is empty if they are mere names.
    """

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        self.name, self.labels = name, labels
        self.is_whole = all(label.lstrip("-").isdecimal() for label in labels)
        self.bands: list[Band] = []
        with contextlib.suppress(ValueError):
            self.bands = [Band(float(label), float(label)) for label in labels]
        if not self.bands and len(found := bands_of(labels)) >= max(len(labels) - 1, 2):
            self.bands = [found.get(label, Band(np.inf, np.inf)) for label in labels]  # one may be "unknown"
        self.values = np.array([x.low for x in self.bands]) if self.is_whole else np.arange(len(labels)) + 1.0

    @property
    def is_misleading(self) -> bool:
        """Return whether its labels look like numbers, other than the positions that a formula gets."""
        return bool(self.bands) and [band.low for band in self.bands] != self.values.tolist()

    def typed(self, position: int) -> str:
        """Return the label at a position, in quotes unless it is a word."""
        label = self.labels[position]
        return label if label.isidentifier() else f'"{label}"'


class _IndexUseChecker:
    """Finds the doubtful uses of index variables in one graph's formulas."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._axes: dict[str, _Axis] = {}
        self._point: Point | None = None

    def faults(self, node: ex.Expr, parents: tuple[ex.Expr, ...]) -> Iterator[Diagnostic]:
        """Yield the warnings within `node`. `parents` are the nodes around it, the nearest first."""
        if index := self._variable_in(node):
            if fault := self._of_number(index, node, parents):
                yield fault
        elif isinstance(node, ex.Compare) and all(isinstance(x, ex.Index) for x in node.operands):
            if fault := self._of_order(node):
                yield fault
        elif isinstance(node, ex.Operation):
            for operand in node.operands:
                yield from self.faults(operand, (node, *parents))

    def _axis(self, name: str) -> _Axis:
        if name not in self._axes:
            self._axes[name] = _Axis(name, self._graph.axes[name])
        return self._axes[name]

    def _variable_in(self, node: ex.Expr) -> ex.Index | None:
        """Return the index variable, if the node is what the checker made of one in a formula."""
        first = node.operands[0] if isinstance(node, ex.Sum) else node
        index = first.indices[0] if isinstance(first, ex.ArrayEntry) and len(first.indices) == 1 else first
        if not isinstance(index, ex.Index) or not index.variable:
            return None
        return index if node == value_of_index(index, self._graph.axes[index.axis]) else None

    def _values(self, formula: ex.Expr) -> np.ndarray:
        """Return its value in each stratum, at the defaults. It is NaN where it needs a run."""
        self._point = self._point or Point(self._graph, np.nan, {})
        return self._point.everywhere(formula)

    def _warning(self, span: Span, message: str, hint: str) -> Diagnostic:
        return self._graph.fault("W211", span, message, hint)

    def _of_number(self, index: ex.Index, node: ex.Expr, parents: tuple[ex.Expr, ...]) -> Diagnostic | None:
        """Return a warning if the variable at `node` is a position but seems meant as its label."""
        axis, parent = self._axis(index.axis), parents[0] if parents else None
        if len(axis.labels) < 2:
            return None
        if isinstance(parent, ex.Compare):
            other = parent.operands[1] if parent.operands[0] is node else parent.operands[0]
            return self._of_comparison(index, parent, other)
        if not axis.is_misleading or self._is_meant_as_position(axis, node, parents):
            return None
        message = (
            f"`{index.word}` is a position in `{axis.name}`, from 1 to {len(axis.labels)}, "
            "not the number in its label"
        )
        lows = [f"{band.low:g}" for band in axis.bands[:3]] + (["…"] if len(axis.bands) > 3 else [])
        hint = (
            f"give each stratum its number, as in `param x[{axis.name}] = [{', '.join(lows)}]`, and write "
            f"`x[{index.word}]`"
        )
        return self._warning(index.span, message, hint)

    def _is_meant_as_position(self, axis: _Axis, node: ex.Expr, parents: tuple[ex.Expr, ...]) -> bool:
        """Return whether it is counted from 0, is part of a distance, or is scaled to the labels."""
        for parent in parents:
            if not isinstance(parent, _ARITHMETIC):
                break
            positions = [x for x in ex.walk(parent) if self._variable_in(x)]
            if isinstance(parent, ex.Sum) and (len(positions) > 1 or parent == ex.subtract(node, ex.ONE)):
                return True
            values = self._values(parent)
            if values.shape == (len(axis.bands),) and all(
                band.low <= x <= band.high for band, x in zip(axis.bands, values, strict=True)
            ):
                return True
        return False

    def _of_comparison(self, index: ex.Index, comparison: ex.Compare, other: ex.Expr) -> Diagnostic | None:
        """Return a warning if the number that the variable is compared with seems misplaced.

        It may lie far off the axis, choose no stratum, or be the number in a label where a position is
        compared.
        """
        axis = self._axis(index.axis)
        bounds = self._values(other)
        if bounds.size != 1 or not np.isfinite(bound := bounds.item()):
            return None
        holds = self._values(comparison) != 0
        first, last = axis.values.min(), axis.values.max()
        is_far = not first - 1 <= bound <= last + 1
        # A parameter may be set so as to choose all strata or none.
        is_idle = (is_far and not axis.is_whole) or (ex.is_literal(other) and (is_far or not holds.any()))
        is_ambiguous = axis.is_misleading and bound > 1 and any(bound == band.low for band in axis.bands)
        if not is_idle and not is_ambiguous:
            return None
        meaning = "a label of" if axis.is_whole else "a position in"
        outcome = "every stratum" if holds.all() else "no stratum"
        if holds.any() and not holds.all():
            chosen = np.flatnonzero(holds)
            outcome = f"{len(chosen)} of them, from `{axis.labels[chosen[0]]}`"
        message = (
            f"`{index.word}` is {meaning} `{axis.name}`, from {first:g} to {last:g}, "
            f"so this holds for {outcome}"
        )
        if axis.is_whole:
            hint = (
                f"compare with one of the labels; or keep each stratum's number in a `param x[{axis.name}]`"
            )
        else:
            is_left = comparison.operands[1] is other
            relation = comparison.relation if is_left else ex.MIRRORED[comparison.relation]
            reached = [k for k, band in enumerate(axis.bands) if band.low <= bound]
            label = axis.typed(max(reached, key=lambda k: axis.bands[k].low, default=len(axis.labels) - 1))
            hint = f"compare with a label, as in `{index.word} {relation} {label}`"
        return self._warning(comparison.span if comparison.span != ex.NOWHERE else index.span, message, hint)

    def _of_order(self, comparison: ex.Compare) -> Diagnostic | None:
        """Return a warning if an inequality of indices is on an axis whose labels do not rise.

        A comparison with a label or another variable goes by the order in which the labels are listed.
        """
        axis = self._axis(ex.indices_of(comparison.operands[0])[0].axis)
        lows = [band.low for band in axis.bands]
        if comparison.relation in ("==", "!=") or lows == sorted(lows):
            return None
        k = next(k for k in range(len(lows) - 1) if lows[k] > lows[k + 1])
        message = (
            f"this compares positions in `{axis.name}`, where `{axis.labels[k]}` comes before "
            f"`{axis.labels[k + 1]}`"
        )
        return self._warning(comparison.span, message, "list the labels in rising order")
