"""The equations as exact ratios, with the limits that they set to each population."""

from functools import cached_property
from typing import NamedTuple

from compartc.analysis.exact.elimination import substituted
from compartc.analysis.exact.expander import Dual, Expander, no_state
from compartc.analysis.exact.linear_algebra import RationalMatrix
from compartc.analysis.exact.proofs.theorem import ProofObstacle
from compartc.analysis.exact.rational_functions import Budget, NoFormula, RationalFunction
from compartc.analysis.exact.signs import SignProver, Simplex, proportion_conditions, proportion_simplices
from compartc.analysis.exact.statements import names
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.model.infection.roles import pools


class TotalBound(NamedTuple):
    """An upper bound `size` on the total of `members`. If it `is_attained`, the total settles exactly there.

    Solutions that keep to it go on doing so, and all others approach it.
    """

    members: list[str]
    size: RationalFunction
    is_attained: bool = False


class RationalSystem(Expander):
    """A model's equations as rational functions of its active compartments, for proofs of stability.

    A parameter that is not positive keeps its value. The others are symbols, unless `as_numbers`.
    `generator_of` gives the generator of each compartment.
    """

    def __init__(
        self, frozen: FrozenModel, budget: Budget, as_numbers: bool, dfe: dict[str, ex.Expr]
    ) -> None:
        super().__init__(frozen, budget, no_state, as_numbers)
        self._dfe_formulas = dfe
        self._settled_totals: list[TotalBound] = []
        self.active = frozen.infection.active
        self.is_general = not as_numbers
        read = self.graph.reads(*self.graph.rates)
        self._kept = {name: value for name, value in frozen.parameters.items() if value <= 0 and name in read}
        for name, value in self._kept.items():
            self.bind(name, self.field.number(value))
        for name in self.active:
            self.unknown(name)
        self.generator_of = dict(zip(self.active, self.unknowns, strict=True))
        self._proportions = proportion_simplices(self)
        self.signs = SignProver(self.field, self._proportions)

    @property
    def parameter_conditions(self) -> list[ex.Expr] | None:
        """Return the conditions on the parameters that proofs assume, or None if they are numbers."""
        kept = (ex.Compare((ex.Name(name), ex.exact(value)), "==") for name, value in self._kept.items())
        return None if self.as_numbers else [*proportion_conditions(self.field, self._proportions), *kept]

    def dual(self, expr: ex.Expr) -> Dual:
        """Expand an expression, replacing a total that has been fixed by its settled value."""
        expanded = super().dual(expr)
        if isinstance(expr, ex.Sum):
            for bound in self._settled_totals:
                if expanded.value == self.total(bound.members):
                    return Dual(bound.size, {})
        return expanded

    def total(self, members: list[str]) -> RationalFunction:
        return sum((self(ex.Name(name)) for name in members), self.field.zero)

    def rate_of(self, formula: ex.Expr) -> RationalFunction:
        """Return a formula as a rational function, or raise ProofObstacle if it is none."""
        try:
            return self(formula)
        except NoFormula:
            if self.field.budget.is_spent:
                raise
            raise ProofObstacle(
                "the term ", formula, " is not a ratio of polynomials in the compartments"
            ) from None

    @cached_property
    def equations(self) -> dict[str, RationalFunction]:
        """Return the rate of change of each active compartment."""
        rates = dict.fromkeys(self.active, self.field.zero)
        for flow in self.graph.flows:
            for name, change in flow.changes.items():
                if name in rates:
                    rates[name] += self.field.number(change) * self.rate_of(flow.rate)
        return rates

    @cached_property
    def dfe(self) -> dict[int, RationalFunction]:
        """Return the disease-free state, by generator, having checked that it is an equilibrium."""
        if self._dfe_formulas.keys() >= set(self.active):
            state = {i: self.rate_of(self._dfe_formulas[name]) for name, i in self.generator_of.items()}
            is_plain = all(
                self.signs.is_nonnegative(x) and not x.depends_on(self.unknowns) for x in state.values()
            )
            if is_plain and not any(substituted(rate, state) for rate in self.equations.values()):
                return state
        raise ProofObstacle("the disease-free state has no exact formula")

    @cached_property
    def totals(self) -> list[TotalBound]:
        """Return a bound N0 for each pool whose total N is constant, or obeys N' <= m * (N0 - N)."""
        bounds = []
        zero = self.field.zero
        for pool in pools(self.graph, self.active):
            size = sum((self.dfe[self.generator_of[x]] for x in pool), zero)
            change = sum((self.equations[x] for x in pool), zero)
            if not size:
                continue
            for name in pool:
                loss = -change.derivative(self.generator_of[name])
                if not change or (not loss.depends_on(self.unknowns) and self.signs(loss) == 1):
                    slack = loss * (size - self.total(pool)) - change
                    if self.signs.is_nonnegative(slack):
                        bounds.append(TotalBound(pool, size, is_attained=not slack))
                        break
        return bounds

    def fix_settled_totals(self) -> list[TotalBound]:
        """Fix each total that settles exactly at its value from here on, and return those bounds."""
        self._settled_totals = [bound for bound in self.totals if bound.is_attained]
        self.forget_lets()
        del self.equations
        return self._settled_totals

    def simplex(self, bound: TotalBound) -> Simplex:
        return Simplex([self.generator_of[name] for name in bound.members], bound.size, bound.is_attained)

    def stated(self, bound: TotalBound) -> ex.Expr:
        """Return a bound as an equation or inequality."""
        total = ex.add(list(map(ex.Name, bound.members)))
        return ex.Compare((total, self.field.formula(bound.size)), "==" if bound.is_attained else "<=")

    def require_convergence(self, rates: dict[str, RationalFunction]) -> None:
        """Raise ProofObstacle unless these rates are linear, and converge to one equilibrium."""
        members = list(rates)
        zero = self.field.zero
        outflow = [[-rate.derivative(self.generator_of[name]) for name in members] for rate in rates.values()]
        for name, row in zip(members, outflow, strict=True):
            if any(entry.depends_on(self.unknowns) for entry in row):
                raise ProofObstacle(
                    "the equation of ",
                    ex.Name(name),
                    " keeps the nonlinear term ",
                    self.field.formula(rates[name]),
                )
        # In a closed pool, it is enough that everyone can reach its first compartment.
        shared = ([name for name in bound.members if name in rates] for bound in self._settled_totals)
        firsts = {
            members.index(pool[0]) for pool in shared if pool and not sum((rates[x] for x in pool), zero)
        }
        others = [k for k in range(len(members)) if k not in firsts]
        among_others = [[outflow[i][j] for j in others] for i in others]
        if not (_is_z_matrix(outflow, self.signs) and is_m_matrix(among_others, self.signs)):
            raise ProofObstacle("the linear equations of ", *names(members), " are not shown to come to rest")


def _is_z_matrix(rows: RationalMatrix, signs: SignProver) -> bool:
    """Return whether it is proved that no entry off the diagonal is positive."""
    return all(signs.is_nonnegative(-x) for i, row in enumerate(rows) for j, x in enumerate(row) if i != j)


def is_m_matrix(matrix: RationalMatrix, signs: SignProver) -> bool:
    """Return whether it is proved to be a Z-matrix with positive pivots, so that -matrix is stable."""
    rows = [list(row) for row in matrix]
    if not _is_z_matrix(rows, signs):
        return False
    for k, pivot in enumerate(rows):
        if signs(pivot[k]) != 1:
            return False
        for row in rows[k + 1 :]:
            if row[k]:
                multiple = row[k] / pivot[k]
                row[:] = [a - multiple * b for a, b in zip(row, pivot, strict=True)]
    return True
