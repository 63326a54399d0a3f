"""Cost-effectiveness: no control, the best constants, each control alone, and all together."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.optimize.control.runs import Outcome
from compartc.optimize.control.search import Search


class Strategy(NamedTuple):
    """Ratios are costs per infection averted: on average, and over the next cheaper one not dominated."""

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
    """`rows` begin with no control, and rise in cost. `cost` says what was counted as that.

    For those in `unsure`, the optimiser did not converge. The `rivals` are the schedules of the
    others that lie within the controls' ranges, so that none should beat all controls together.
    """

    def __init__(self, search: Search, together: Outcome, without: Outcome) -> None:
        self._search, self._without, problem = search, without, search.problem
        self.constants, plans = search.constants.outcome, {"best constants": search.constants}
        for group in problem.groups if len(problem.groups) > 1 else ():
            bounds = np.where([x.group == group for x in problem.controls], search.bounds, search.off)
            plans[f"{group} alone"] = search.best(bounds)
        self.unsure = [name for name, plan in plans.items() if not plan.solution.answer.has_converged]
        outcomes = {"no control": without} | {name: plan.outcome for name, plan in plans.items()}
        self.rivals = {
            name: outcome
            for name, outcome in outcomes.items()
            if ((problem.low <= outcome.schedule.values) & (outcome.schedule.values <= problem.high)).all()
        }
        outcomes["all together" if len(problem.groups) > 1 else "best schedule"] = together
        self.cost, self._cost = self._find_cost(together)
        first, *others = (self._row(*item) for item in outcomes.items())
        self.rows = with_increments([first, *sorted(others, key=lambda x: (x.cost, -x.averted))])

    def _value(self, formula: ex.Expr | None, outcome: Outcome) -> float:
        return math.nan if formula is None else self._search.runs.value(formula, outcome.summaries) + 0.0

    def _find_cost(self, together: Outcome) -> tuple[str | None, ex.Expr | None]:
        """The user's; or the objective's terms that are 0 without control or read no state; or a budget."""
        problem = self._search.problem
        if problem.cost:
            return problem.cost
        terms = [
            x if problem.sign > 0 else x.operands[0] if isinstance(x, ex.Minus) else ex.Minus((x,))
            for x in self._search.runs.terms
        ]
        spent = [x for x in terms if self._is_cost(x, together)]
        if spent:
            is_one = len(spent) > 1 and all(isinstance(x, ex.Summary) and x.kind == "integral" for x in spent)
            inside = [y for x in spent for y in getattr(x, "operands", ())]
            return show(ex.Summary((ex.add(inside),), "integral") if is_one else ex.add(spent)), ex.add(spent)
        for subject, limit in zip(problem.subjects, problem.limits, strict=True):
            kinds = {x.kind for x in problem.graph.summaries(limit.left)}
            if limit.sign >= 0 and "peak" not in kinds and self._value(limit.left, self._without) == 0:
                return subject, limit.left
        return None, None

    def _is_cost(self, term: ex.Expr, together: Outcome) -> bool:
        graph, without = self._search.problem.graph, self._value(term, self._without)
        is_of_controls = (
            graph.reads(term).isdisjoint(graph.compartments)
            and not graph.tallied(term)
            and graph.summaries(term)
        )
        return self._value(term, together) >= without and bool(without == 0 or is_of_controls)

    def _row(self, name: str, outcome: Outcome) -> Strategy:
        infections, cost = (self._value(x, outcome) for x in (self._search.runs.infections, self._cost))
        averted = self._value(self._search.runs.infections, self._without) - infections
        averted = 0.0 if abs(averted) < 1e-8 * abs(infections) else averted
        acer = (cost - self._value(self._cost, self._without)) / averted if averted > 0 else math.nan
        return Strategy(
            name, outcome.objective, bool(self._search.holds(outcome).all()), infections, averted, cost, acer
        )


def with_increments(rows: list[Strategy]) -> list[Strategy]:
    """One is dominated `strongly` if another averts as much for no more, and `weakly` if a mix of two does.

    The first row is the one compared with. Others that break a constraint are no options, and are left out.
    """
    options = [k for k, x in enumerate(rows) if (x.feasible or k == 0) and math.isfinite(x.cost + x.averted)]
    rows, frontier = list(rows), list[int]()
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
            if is_dearer and (len(frontier) < 2 or ratio(k, frontier[-1]) >= ratio(*frontier[:-3:-1])):
                break
            last_k = frontier.pop()
            rows[last_k] = rows[last_k]._replace(dominated="weakly" if is_dearer else "strongly")
        frontier.append(k)
    for cheaper, k in itertools.pairwise(frontier):
        rows[k] = rows[k]._replace(icer=ratio(k, cheaper))
    return rows
