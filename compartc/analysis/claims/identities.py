"""Decides whether two formulas are equal for all values of the parameters.

Exact algebra is tried first. Where it cannot tell, the formulas are compared at trial values: all over the
declared ranges, at zeros, and on each side of each switch.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from compartc.analysis.exact.elimination import coefficients_in
from compartc.analysis.exact.expander import Dual, Expander, no_state
from compartc.analysis.exact.rational_functions import Budget, NoFormula, RationalFunction
from compartc.analysis.formulas import WORK
from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.analysis.summaries.evaluator import SummaryEvaluator
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.graph import Graph
from compartc.model.infection.population import NO_INFECTION

Overrides = dict[str, Any]
_MOST_MOVED_ALONE, _MOVED_TOGETHER = 30, 24
_SEARCHES, _ON_EACH_SIDE = 120, 3


def prove_identity(
    left: ex.Expr, right: ex.Expr, evaluator: SummaryEvaluator, fixed: set[str]
) -> bool | None:
    """Return whether two formulas are identically equal, or None if algebra cannot tell.

    The sides must already agree in sign, since their squares are compared. Parameters in `fixed` count as
    numbers.
    """
    graph = evaluator.graph
    if graph.axes:
        return None
    frozen = FrozenModel(graph, NO_INFECTION, evaluator.given, evaluator.time)
    try:
        expander = Expander(frozen, Budget(WORK), no_state)
        for name in graph.order:
            default = graph.parameters[name].default if name in graph.parameters else ex.ZERO
            if name in fixed and name not in frozen.changed:
                expander.bind(name, expander.field.number(frozen.parameters[name]))
            elif ex.names_in(default) and name not in frozen.settings:
                expander.bind(name, expander(default))
        for summary in graph.summaries(left, right):
            expander.bindings[summary] = Dual(expander(_formula_of_summary(summary, evaluator)), {})
        a, b = expander(left), expander(right)
        if a == b:
            return True
        difference = _without_roots(expander, a * a - b * b)
        if not difference:
            return True
        opaque = [i for i, meaning in enumerate(expander.field.meanings) if not isinstance(meaning, ex.Name)]
        return None if difference.depends_on(opaque) else False
    except (NoFormula, OverflowError, RecursionError):
        return None


def _formula_of_summary(summary: ex.Summary, evaluator: SummaryEvaluator) -> ex.Expr:
    """Return the formula of a summary, or raise `NoFormula`."""
    derivation = evaluator.analysis.formulas
    formula = None
    if summary.kind == "R0":
        formula = derivation.r0_formula
    elif summary.kind == "dfe":
        formula = derivation.dfe_formulas.values.get(summary.subject or "")
    elif summary.kind == "strain_R0":
        strain = evaluator.of_analysis.strain(summary)
        formula = derivation.strain_formula(strain.infected, strain.r0)
    elif summary.kind == "total_bound":
        formula = derivation.bounds[0].formula
    elif summary.kind == "endemic":
        formulas = derivation.endemic_formulas(evaluator.of_analysis.endemic_state(summary))
        formula = None if formulas.root else formulas.values.get(summary.subject or "")
    if formula is None:
        raise NoFormula
    return formula


def _without_roots(expander: Expander, value: RationalFunction) -> RationalFunction:
    """Return the numerator with each square root's square replaced by its radicand.

    A value without square roots comes back unchanged.
    """
    field = expander.field
    for i, meaning in reversed(list(enumerate(field.meanings))):
        if isinstance(meaning, ex.Call) and meaning.function == "sqrt":
            radicand = expander(meaning.operands[0])
            root = field.generator(meaning)
            parts = enumerate(coefficients_in(value.numerator, i))
            value = sum(
                (field.from_polynomial(part) * radicand ** (k // 2) * root ** (k % 2) for k, part in parts),
                field.zero,
            )
    return value


def switches_in(graph: Graph, formulas: Sequence[ex.Expr]) -> list[ex.Operation]:
    """Return the switches of the model and of these formulas whose side does not depend on time."""
    defaults = [item.default for item in graph.parameters.values()]
    initial = [item.initial for item in graph.compartments.values()]
    disease_free = [setting.value for setting in graph.dfe]
    nodes = graph.nodes(*defaults, *initial, *graph.rates, *disease_free, *formulas)
    switches = (node for node in nodes if ex.is_switch(node) and isinstance(node, ex.Operation))
    return [x for x in dict.fromkeys(switches) if (read := graph.reads(x)) and "t" not in read]


def _timing_parameters(graph: Graph) -> set[str]:
    """Return the parameters that say when things happen.

    A claim at one time is about one side of those, so they are not varied.
    """
    nodes = graph.nodes(*graph.dynamic_formulas())
    times: list[ex.Expr] = [
        node for node in nodes if isinstance(node, ex.Compare) and "t" in graph.reads(node)
    ]
    times += [x for event in graph.events if event.timed for x in (event.trigger, event.period) if x]
    return graph.rests_on(*times)


class IdentityTrials:
    """The sets of parameter values at which identities are tried, apart from those in `fixed`.

    All claims at one time and under one scenario share them, so that each set is analysed once.
    """

    def __init__(self, base: SummaryEvaluator, fixed: set[str]) -> None:
        self._base = base
        self._graph = graph = base.graph
        self._start = Point(graph, graph.clock.start, base.given).values
        held = fixed | _timing_parameters(graph)
        self._varied = [
            name
            for name, item in graph.parameters.items()
            if name not in held and (name in base.given or not ex.names_in(item.default))
        ]

    def for_claim(self, formulas: Sequence[ex.Expr]) -> Iterator[tuple[Overrides, SummaryEvaluator]]:
        """Yield each trial's changed values, and an evaluator at those values."""
        yield from self._common
        for overrides in self._across_switches(switches_in(self._graph, formulas)):
            yield overrides, self._at(overrides)

    def _at(self, overrides: Overrides) -> SummaryEvaluator:
        return SummaryEvaluator(self._base.runner, self._base.given | overrides, self._base.time, [])

    @functools.cached_property
    def _common(self) -> list[tuple[Overrides, SummaryEvaluator]]:
        """Return the trials that all claims share.

        Parameters move one at a time, since moving all can break a balance such as births = deaths; then
        together.
        """
        generator = np.random.default_rng(0)
        varied = self._varied
        alone = [varied[k] for k in sorted(generator.permutation(len(varied))[:_MOST_MOVED_ALONE])]
        sets = [{name: value} for name in alone for value in self._special_values(name)]
        for trial in range(_MOVED_TOGETHER):
            names = varied if trial % 2 == 0 else [x for x in varied if generator.random() < 0.4]
            sets.append(
                {name: self._draw(name, 2 * trial / _MOVED_TOGETHER + 0.1, generator) for name in names}
            )
        return [(overrides, self._at(overrides)) for overrides in sets if overrides]

    def _special_values(self, name: str) -> list[Any]:
        """Return values to try for one parameter: its range's ends, one within, and 0 if that is.

        Without a range they are 0, one far to each side, and one near 1 if it looks like a share.
        """
        value = self._start[name]
        bounds = self._graph.parameters[name].bounds
        values: list[Any]
        if bounds:
            low, high = bounds
            values = [low, high, low + 0.618 * (high - low)]
            if low < 0 < high:
                values.append(0.0)
        else:
            size = np.where(value == 0, 0.037, value)
            values = [0.0, size / 31, size * 29]
            if np.all((value >= 0) & (value <= 1)):
                values.append(0.87)
        return [_broadcast_like(value, special) for special in values if np.any(special != value)]

    def _draw(self, name: str, decades: float, generator: np.random.Generator) -> Any:
        """Return a random value within `decades` powers of ten of the present one.

        From one decade on, or if that leaves a declared range, it is drawn from anywhere in the range.
        """
        value = self._start[name]
        bounds = self._graph.parameters[name].bounds
        shares = generator.uniform(-1, 1, np.shape(value))
        drawn = np.where(value == 0, 0.1, value) * 10 ** (decades * shares)
        if bounds and (decades >= 1 or np.any((drawn < bounds[0]) | (drawn > bounds[1]))):
            drawn = bounds[0] + (bounds[1] - bounds[0]) * np.abs(shares) ** generator.choice([1, 4])
        return _broadcast_like(value, drawn)

    def _across_switches(self, switches: list[ex.Operation]) -> Iterator[Overrides]:
        """Yield values on each side of each switch.

        The search goes ever further out, so that the first values found on a side are likely to make sense.
        """
        graph = self._graph
        generator = np.random.default_rng(1)
        for switch in (x for x in switches if not graph.summaries(x)):
            read = graph.rests_on(switch)
            initial = (item.initial for name, item in graph.compartments.items() if name in read)
            relevant = read | graph.rests_on(*initial)
            names = [name for name in self._varied if name in relevant]
            if not names:
                continue
            sides: dict[tuple[int, ...], list[Overrides]] = {}
            for search in range(_SEARCHES):
                chosen = [x for x in names if generator.random() < 0.6] or names
                overrides = {
                    x: self._draw(x, 15 * ((search + 8) / _SEARCHES) ** 2, generator) for x in chosen
                }
                sides.setdefault(self._side(switch, overrides), []).append(overrides)
            for on_one_side in sides.values():
                yield from on_one_side[:_ON_EACH_SIDE]
            for near, far in itertools.pairwise(on_one_side[0] for on_one_side in sides.values()):
                yield from self._bisect_switch(switch, near, far)

    def _bisect_switch(
        self, switch: ex.Operation, near: Overrides, far: Overrides
    ) -> tuple[Overrides, Overrides]:
        """Return values just on each side of a switch, to meet any narrow window between two."""
        near, far = ({x: overrides.get(x, self._start[x]) for x in near | far} for overrides in (near, far))
        side = self._side(switch, near)
        for _ in range(16):
            middle = {x: (near[x] + far[x]) / 2 for x in near}
            if self._side(switch, middle) == side:
                near = middle
            else:
                far = middle
        return near, far

    def _side(self, switch: ex.Operation, overrides: Overrides) -> tuple[int, ...]:
        """Return the branches that the switch takes in any of its strata, at the initial state."""
        frozen = FrozenModel(self._graph, NO_INFECTION, self._base.given | overrides, self._base.time)
        point = frozen.at(frozen.initial)
        over = ex.free_variables(switch)
        if not isinstance(switch, ex.Call):
            return tuple(np.unique(point.everywhere(switch, over)).tolist())
        options = (*switch.operands, ex.ZERO) if switch.function == "abs" else switch.operands
        values = [point.everywhere(x, over) for x in options]
        choose = np.argmin if switch.function == "min" else np.argmax
        return tuple(np.unique(choose(values, axis=0)).tolist())

    def is_comparable(self, trial: SummaryEvaluator, formulas: Sequence[ex.Expr]) -> bool:
        """Return whether the claim still speaks of the same thing at a trial's values.

        Raise `CompartcError` if it has no value there.
        """
        graph = self._graph
        products = (x for x in graph.nodes(*formulas) if isinstance(x, ex.Product))
        divisors = (x for product in products for x in product.denominators if not ex.free_variables(x))
        if any(trial(x) == 0 for x in divisors if not graph.reads(x) & graph.compartments.keys()):
            return False
        kinds = {summary.kind for summary in graph.summaries(*formulas)}
        if not kinds:
            return True
        here, there = self._base.analysis, trial.analysis
        codes, trial_codes = ({caveat.code for caveat in x.warnings(*formulas)} for x in (self._base, trial))
        return (
            trial_codes - {"W305", "W306"} <= codes
            and there.numerics.negative_parts <= here.numerics.negative_parts
            and bool(there.r0 or kinds <= {"R0", "dfe"})
            and there.infection.returned.keys() <= here.infection.returned.keys()
            and _degrees_of_freedom(there) <= _degrees_of_freedom(here)
        )


def _broadcast_like(value: Any, mark: Any) -> Any:
    return np.broadcast_to(mark, np.shape(value)).astype(float) if np.ndim(value) else float(mark)


def _degrees_of_freedom(analysis: ModelAnalysis) -> int:
    """Return how many parts of the disease-free state the initial values decide.

    A rate of 0 can add to that.
    """
    numerics, infection = analysis.numerics, analysis.infection
    staying = sum(x not in infection.returned and bool(np.any(y)) for x, y in analysis.frozen.initial.items())
    free = numerics.mask_of(infection.free)
    if not free.any():
        return staying
    matrix = numerics.jacobian_among(numerics.dfe, free)
    modes = np.abs(np.linalg.eigvals(matrix) if analysis.has(AnalysisPart.EIGENVALUES) else matrix.diagonal())
    return staying + int((modes <= 1e-13 * modes.max()).sum())
