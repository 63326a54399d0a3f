"""The split of an `observe`'s formulas into outputs of the model, and arithmetic on those and the data.

`incidence` is a total over a period, and anything else in a formula has a value at a moment. So in `share *
incidence(onset)`, a `share` that changes within the period cannot be read just once. That product is worked
out for each interval of the period, as a rule each day, and added up.

Here a "count" is a formula that holds an `incidence`, and a "level" is one that holds none.
"""

import dataclasses
import itertools
from collections.abc import Sequence

from compartc.language import expressions as ex
from compartc.model.distributions import WITH_TRIALS
from compartc.model.graph import Graph
from compartc.model.reporting_delays import is_proportional
from compartc.model.summary_states import has_incidence

# Formulas that the model must give, each with its axes.
Outputs = list[tuple[ex.Expr, tuple[str, ...]]]


@dataclasses.dataclass(frozen=True)
class OutputReference(ex.Expr):
    """An output of the model, by its position."""

    position: int


class PeriodSum(ex.Operation):
    """The sum of its operand over the intervals of a period."""


def data_columns(graph: Graph, *formulas: ex.Expr) -> list[str]:
    """Return the names in the formulas that the spec does not declare, which are columns of the data."""
    declared = {"t", *graph.names}
    return list(dict.fromkeys(name for x in formulas for name in ex.names_in(x) if name not in declared))


class FormulaSplitter:
    """A splitter of formulas. `outputs` collects what the model must give for them, with the axes."""

    def __init__(self, graph: Graph, outputs: Outputs) -> None:
        self._graph = graph
        self.outputs = outputs
        # The names whose values may change during a run. A scheduled parameter is not listed itself: its
        # default is a hidden parameter that a hidden event sets at each row (see `model/scheduling.py`).
        # That one is listed here, and `Graph.rests_on` reaches it through the default.
        self._changing = {"t", *graph.compartments, *graph.inputs}.union(*(x.changed for x in graph.events))
        self._axes: tuple[str, ...] = ()

    def arguments(
        self, family: str, arguments: Sequence[ex.Expr], axes: tuple[str, ...], is_sum_of_rows: bool
    ) -> tuple[ex.Expr, ...]:
        """Return the split arguments of a distribution.

        `is_sum_of_rows` says that each observation was made by adding up rows of the file that are one
        interval long, as `--sum-every 7` does with daily rows. The formula describes one such row, so the
        mean is the sum of the rows' means: `incidence(onset) + 5` gains 35 in a week, and not 5.
        """
        self._axes = axes
        first, *others = arguments
        if is_sum_of_rows and self._is_count(first) and not self.is_proportional(first):
            split = [self._sum_of(first)]
        else:
            split = [self._split(first)]
        for argument in others:
            if family in WITH_TRIALS and self._is_count(first) and not self._is_count(argument):
                split.append(self._mean_of(argument, weight=first))
            else:
                split.append(self._split(argument))
        return tuple(split)

    def is_proportional(self, formula: ex.Expr) -> bool:
        """Return whether the formula is a sum of incidences, each with factors that hold none."""
        return is_proportional(self._graph, formula)

    def levels_read_at_end(self, formula: ex.Expr) -> list[ex.Expr]:
        """Return the changing levels of which only the value at the end of a period is used.

        They meet a count other than as its factor, as `beds` does in `min(incidence(onset), beds)`.
        """
        levels = []
        for node in self._graph.nodes(formula):
            if isinstance(node, ex.Operation) and self._is_count(node) and not self._factors(node):
                levels += [x for x in node.operands if self._is_changing_level(x)]
        return levels

    def _is_count(self, formula: ex.Expr) -> bool:
        return has_incidence(self._graph, formula)

    def _has_data(self, formula: ex.Expr) -> bool:
        return bool(data_columns(self._graph, formula))

    def _is_changing_level(self, formula: ex.Expr) -> bool:
        """Return whether the formula holds no incidence, and may change during a run."""
        if self._is_count(formula):
            return False
        if self._graph.rests_on(formula) & self._changing:
            return True
        nodes = self._graph.nodes(formula)
        return any(isinstance(x, ex.Tally | ex.Summary) or ex.is_delay(x) for x in nodes)

    def _factors(self, node: ex.Expr) -> list[ex.Expr]:
        """Return the operands that change in time, and by which this node multiplies or chooses a count."""
        if isinstance(node, ex.Product) and any(map(self._is_count, node.numerators)):
            return [x for x in node.operands if self._is_changing_level(x)]
        if isinstance(node, ex.If) and self._is_count(node) and self._is_changing_level(node.operands[0]):
            return [node.operands[0]]
        return []

    def _has_factors(self, formula: ex.Expr) -> bool:
        """Return whether a count has a factor that changes. The run applies those within a distribution."""
        formula = self._graph.resolve_let(formula)
        if not isinstance(formula, ex.Operation) or ex.has_distribution(formula):
            return False
        return bool(self._factors(formula)) or any(
            map(self._has_factors, filter(self._is_count, formula.operands))
        )

    def _output(self, formula: ex.Expr) -> OutputReference:
        """Return a reference to the formula as an output, which is added if it is new."""
        if (formula, self._axes) not in self.outputs:
            self.outputs.append((formula, self._axes))
        return OutputReference(self.outputs.index((formula, self._axes)))

    def _split(self, formula: ex.Expr) -> ex.Expr:
        """Return the formula for a whole period, in terms of outputs, `PeriodSum` and columns of the data.

        A part with no column and no changing factor becomes one output, and a part that is proportional to
        its counts is summed over the intervals. Any other part is taken apart, and its operands are split.
        """
        if not self._has_data(formula):
            if not self._has_factors(formula):
                return self._output(formula)
            if self.is_proportional(formula):
                return self._sum_of(formula)
        formula = self._graph.resolve_let(formula)
        if ex.is_delay(formula):  # only the model knows the past
            return self._sum_of(formula)
        if isinstance(formula, ex.Total):
            return ex.add([self._split(term) for term in self._terms(formula)])
        if isinstance(formula, ex.Product) and self._factors(formula):
            return self._split_product(formula)
        if isinstance(formula, ex.If) and self._factors(formula):
            return self._split_choice(formula)
        return ex.map_operands(formula, self._split)

    def _split_choice(self, choice: ex.If) -> ex.Expr:
        """Return `if c then a else b` for a condition that may change within the period.

        Each branch contributes its value for the whole period, times the share of it that falls in the
        intervals in which that branch is chosen.
        """
        condition, then, otherwise = choice.operands
        terms = []
        for test, branch in ((condition, then), (ex.Not((condition,)), otherwise)):
            share = self._mean_of(ex.If((test, ex.ONE, ex.ZERO)), weight=branch)
            terms.append(ex.multiply([share, self._split(branch)]))
        return ex.add(terms)

    def _terms(self, total: ex.Total) -> list[ex.Expr]:
        """Return the terms of a sum over strata, one for each stratum."""
        strata = [
            [ex.Index(x.axis, None, k) for k in range(len(self._graph.axes[x.axis]))] for x in total.over
        ]
        variables = ex.variables_of(total.over)
        return [
            ex.reindex(total.operands[0], dict(zip(variables, indices, strict=True)))
            for indices in itertools.product(*strata)
        ]

    def _split_product(self, product: ex.Product) -> ex.Expr:
        """Return the product with the mean of its changing factors, weighted by its first count."""
        factors = self._factors(product)
        factor = ex.multiply(
            [x for x in product.numerators if x in factors], [x for x in product.denominators if x in factors]
        )
        mean = self._mean_of(factor, weight=next(filter(self._is_count, product.numerators)))
        return ex.multiply(
            [mean, *(self._split(x) for x in product.numerators if x not in factors)],
            [self._split(x) for x in product.denominators if x not in factors],
        )

    def _mean_of(self, factor: ex.Expr, weight: ex.Expr) -> ex.Expr:
        """Return sum(factor * weight) / sum(weight), with both sums over the intervals of a period.

        In a period whose weights add up to 0, as when it has no cases, that would be 0 / 0. The factor's
        value at the end of the period is used there.
        """
        if not self._is_changing_level(factor):
            return self._split(factor)
        total = self._sum_of(weight)
        mean = ex.multiply([self._sum_of(ex.multiply([factor, weight]))], [total])
        return ex.If((total, mean, self._split(factor)))

    def _sum_of(self, formula: ex.Expr) -> ex.Expr:
        """Return the sum of a formula over the intervals."""
        return PeriodSum((self._by_interval(formula),))

    def _by_interval(self, formula: ex.Expr) -> ex.Expr:
        """Return the formula for one interval, in which each part without a column is an output."""
        if not self._has_data(formula):
            return self._output(formula)
        if isinstance(formula, ex.Total):
            return ex.add([self._by_interval(term) for term in self._terms(formula)])
        return ex.map_operands(formula, self._by_interval)
