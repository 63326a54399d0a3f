"""Cost-effectiveness: no control, the best constants, each control alone, and all together."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.optimize.control.runs import ScheduleRun
from compartc.optimize.control.search import ControlSearch


class Strategy(NamedTuple):
    """One row of the cost-effectiveness table.

    `acer` and `icer` are the average and the incremental cost per infection averted: against no control, and
    against the next cheaper strategy that is not dominated. NaN means that there is none.
    """

    strategy: str
    objective: float
    feasible: bool
    infections: float
    averted: float
    cost: float
    acer: float
    icer: float = math.nan
    dominated: str | None = None


class Strategies:
    """The comparison of strategies, which solves the problem again for each.

    `rows` begin with no control, and then rise in cost. `cost` says what was counted as that. For the
    strategies in `unsure`, the optimiser did not converge. The `rivals` are the other strategies' runs that
    lie within the controls' ranges, so that none should beat all controls together.
    """

    def __init__(self, search: ControlSearch, together: ScheduleRun, without: ScheduleRun) -> None:
        self._search, self._without = search, without
        problem = search.problem
        self.constants = search.constants.outcome
        results = {"best constants": search.constants}
        if len(problem.groups) > 1:
            for group in problem.groups:
                bounds = np.where([x.group == group for x in problem.controls], search.bounds, search.off)
                results[f"{group} alone"] = search.best(bounds)
        self.unsure = [name for name, result in results.items() if not result.solution.ipopt.has_converged]
        outcomes = {"no control": without} | {name: result.outcome for name, result in results.items()}
        self.rivals = {
            name: outcome
            for name, outcome in outcomes.items()
            if ((problem.low <= outcome.schedule.values) & (outcome.schedule.values <= problem.high)).all()
        }
        outcomes["all together" if len(problem.groups) > 1 else "best schedule"] = together
        self.cost, self._cost = self._find_cost(together)
        first, *others = (self._row(*item) for item in outcomes.items())
        self.rows = with_increments([first, *sorted(others, key=lambda x: (x.cost, -x.averted))])

    def _value(self, formula: ex.Expr | None, outcome: ScheduleRun) -> float:
        return math.nan if formula is None else self._search.runs.value(formula, outcome.summaries) + 0.0

    def _find_cost(self, together: ScheduleRun) -> tuple[str | None, ex.Expr | None]:
        """Return the text and the formula of the cost, or None twice.

        It is the user's cost; or else the objective's terms that are 0 without control or read no state; or
        else the left side of a constraint that looks like a budget.
        """
        problem = self._search.problem
        if problem.cost:
            return problem.cost
        terms = self._search.runs.terms
        if problem.sign < 0:
            terms = [x.operands[0] if isinstance(x, ex.Minus) else ex.Minus((x,)) for x in terms]
        spent = [x for x in terms if self._is_cost(x, together)]
        if spent:
            is_one = len(spent) > 1 and all(isinstance(x, ex.Summary) and x.kind == "integral" for x in spent)
            inside = [y for x in spent for y in getattr(x, "operands", ())]
            return show(ex.Summary((ex.add(inside),), "integral") if is_one else ex.add(spent)), ex.add(spent)
        for subject, constraint in zip(problem.subjects, problem.constraints, strict=True):
            kinds = {x.kind for x in problem.graph.summaries(constraint.left)}
            if (
                constraint.sign >= 0
                and "peak" not in kinds
                and self._value(constraint.left, self._without) == 0
            ):
                return subject, constraint.left
        return None, None

    def _is_cost(self, term: ex.Expr, together: ScheduleRun) -> bool:
        """Return whether a term is a cost: control does not lower it, and only control causes it."""
        graph, without = self._search.problem.graph, self._value(term, self._without)
        is_of_controls = (
            graph.reads(term).isdisjoint(graph.compartments)
            and not graph.counted_flows(term)
            and graph.summaries(term)
        )
        return self._value(term, together) >= without and bool(without == 0 or is_of_controls)

    def _row(self, name: str, outcome: ScheduleRun) -> Strategy:
        infections, cost = (self._value(x, outcome) for x in (self._search.runs.infections, self._cost))
        averted = self._value(self._search.runs.infections, self._without) - infections
        averted = 0.0 if abs(averted) < 1e-8 * abs(infections) else averted
        acer = (cost - self._value(self._cost, self._without)) / averted if averted > 0 else math.nan
        return Strategy(
            name, outcome.objective, bool(self._search.holds(outcome).all()), infections, averted, cost, acer
        )


def with_increments(rows: list[Strategy]) -> list[Strategy]:
    """Return the rows with their incremental ratios, and with those that are dominated marked.

    One is dominated `strongly` if another averts as much for no more, and `weakly` if a mix of two does. The
    first row is the one compared with. Others that break a constraint are no options, and are left as they
    are.
    """
    options = [k for k, x in enumerate(rows) if (x.feasible or k == 0) and math.isfinite(x.cost + x.averted)]
    rows = list(rows)
    frontier: list[int] = []  # the rows that are not dominated so far, by rising cost
    slack = 1e-6 * max((abs(rows[k].cost) for k in options), default=0)

    def ratio(k: int, cheaper: int) -> float:
        return (rows[k].cost - rows[cheaper].cost) / (rows[k].averted - rows[cheaper].averted)

    for k in sorted(options, key=lambda k: (rows[k].cost, -rows[k].averted)):
        if frontier and rows[k].averted <= rows[frontier[-1]].averted * (1 + 1e-6):
            last = rows[frontier[-1]]
            is_twin = rows[k].cost - last.cost <= slack and math.isclose(
                rows[k].averted, last.averted, rel_tol=1e-6
            )
            rows[k] = rows[k]._replace(dominated=None if is_twin else "strongly")
            continue
        while frontier:
            is_dearer = rows[k].cost - rows[frontier[-1]].cost > slack
            if is_dearer and (
                len(frontier) < 2 or ratio(k, frontier[-1]) >= ratio(frontier[-1], frontier[-2])
            ):
                break
            last_k = frontier.pop()
            rows[last_k] = rows[last_k]._replace(dominated="weakly" if is_dearer else "strongly")
        frontier.append(k)
    for cheaper, k in itertools.pairwise(frontier):
        rows[k] = rows[k]._replace(icer=ratio(k, cheaper))
    return rows
