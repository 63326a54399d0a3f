"""The formulas of a small model. Each is worked out when first asked for, and checked by the numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from compartc.algebra import equilibria, reproduction
from compartc.algebra.characteristic import Block, linearisation
from compartc.algebra.disease_free import Formulas, disease_free
from compartc.algebra.expand import Expander
from compartc.algebra.field import Budget, NoFormula
from compartc.algebra.force import Force, in_force_of_infection
from compartc.algebra.frozen import Frozen
from compartc.algebra.totals import Bound, total_bounds
from compartc.analysis.idle import Basis, basis_of
from compartc.analysis.numerics import Numerics
from compartc.analysis.plain import is_beyond_doubt
from compartc.diagnostics import Diagnostic
from compartc.language import expressions as ex
from compartc.model.thresholds import thresholds_of
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed

T = TypeVar("T")

# The budget of each formula. Those for strata come at once, or are too long to read.
WORK, _WORK_WITH_STRATA = 3e6, 6e5
# The share of it for a formula that is worth having only if it is short.
SMALL_SHARE = 0.05
_MOST_ACTIVE = 120


class Derivation:
    def __init__(self, numerics: Numerics, symbols: dict[str, ex.Expr | str] | None = None) -> None:
        """`symbols` are the parameters that the spec lacks, with what each stands for."""
        self.numerics, self.frozen, self.symbols = numerics, numerics.frozen, symbols or {}
        self.graph, self.infection = numerics.graph, numerics.infection
        self._work = _WORK_WITH_STRATA if numerics.runner.outline.axes else WORK
        # What has no formula, in words.
        self.gave_up: dict[str, None] = {}
        self._at_endemic: dict[bytes, Formulas] = {}
        self._forces: dict[bytes, Force | None] = {}

    def attempt(self, what: str, derive: Callable[[Budget], T], share: float = 1.0) -> T | None:
        """With a share of the budget. Without `what`, no warning says that it was given up."""
        try:
            if len(self.infection.active) > _MOST_ACTIVE:
                raise NoFormula
            return derive(Budget(share * self._work))
        except (NoFormula, OverflowError, RecursionError):
            self.gave_up |= {what: None} if what else {}
            return None

    @cached_property
    def _basis(self) -> Basis:
        def derive(frozen: Frozen, numbers: Numerics) -> Formulas:
            found = self.attempt(what, lambda budget: disease_free(frozen, budget, numbers.near_dfe))
            return found or Formulas({})

        what = "the disease-free state"
        basis = basis_of(self.numerics, derive)
        if basis.dfe.values:
            self.gave_up.pop(what, None)
        return basis

    @cached_property
    def dfe_formulas(self) -> Formulas:
        return self._basis.dfe

    @property
    def proviso(self) -> str:
        """What the formulas at the disease-free state take for granted, if anything."""
        flows = self._basis.without
        return f"while {listed(flows)} {'is' if len(flows) == 1 else 'are'} 0" if flows else ""

    def expander_at_dfe(self, budget: Budget) -> Expander:
        return reproduction.at_disease_free(
            self._basis.frozen, budget, self.dfe_formulas.values, self.numerics.near_dfe
        )

    @cached_property
    def r0_formula(self) -> tuple[ex.Expr | None, list[reproduction.Part]]:
        return self.attempt(
            "R0", lambda budget: reproduction.Reproduction(self.expander_at_dfe(budget)).r0()
        ) or (None, [])

    @cached_property
    def matrix_formulas(self) -> dict[str, reproduction.FormulaMatrix]:
        """F, V and K = F V⁻¹, as far as they can be had."""
        derived = self.attempt(
            "F and V", lambda budget: reproduction.Reproduction(self.expander_at_dfe(budget))
        )
        if derived is None:
            return {}
        matrices = dict(zip("FV", self.attempt("F and V", lambda _: derived.matrices()) or (), strict=False))
        product = self.attempt("the next-generation matrix", lambda _: derived.next_generation())
        return matrices | ({"K": product} if product else {})

    def value_of(self, formula: ex.Expr) -> float:
        """A formula's value. It may use `dfe(X)`."""

        def known(node: ex.Expr) -> ex.Expr:
            if isinstance(node, ex.Summary) and node.subject:
                return ex.exact(self.numerics.named(self.numerics.dfe)[node.subject])
            return ex.map_operands(node, known)

        return self.frozen.point(known(formula))

    def in_parameters(self, formula: ex.Expr) -> ex.Expr:
        """With what each symbol stands for in its place."""
        while used := self.symbols.keys() & ex.names_in(formula):
            formula = ex.substitute(formula, {name: self.graph.parameters[name].default for name in used})
        return formula

    def refuse_if_undefined(self) -> None:
        """A formula already meets the assumptions, and is quick. Without one, the numbers decide."""
        formula = self.r0_formula[0]
        if formula is None or not self.value_of(formula) > 0:
            _ = self.r0

    @property
    def doubts(self) -> list[Diagnostic]:
        """Whoever wants only formulas is spared the module, where those leave no room for doubt."""
        formulas, numerics = self.dfe_formulas.values, self.numerics
        is_smooth = not (numerics.has_delays or thresholds_of(self.graph))
        is_plain = (
            not numerics.has_numbers and formulas and is_smooth and is_beyond_doubt(self.frozen, formulas)
        )
        return ([] if is_plain else numerics.doubts) + numerics.unseen.doubts

    @cached_property
    def r0(self) -> float:
        """The number, from the generated module. A formula that disagrees with it is withdrawn."""
        numerics = self.numerics
        formula = self.__dict__.get("r0_formula", (None,))[0]
        if (
            formula and not math.isclose(self.value_of(formula), numerics.r0, rel_tol=1e-7, abs_tol=1e-30)
        ) or not self._is_dfe_right():
            self.r0_formula, self.dfe_formulas, self.matrix_formulas = (None, []), Formulas({}), {}
            self.gave_up |= dict.fromkeys(["the disease-free state", "R0"])
        return numerics.r0

    def _is_dfe_right(self) -> bool:
        formulas, state = self.__dict__.get("dfe_formulas", Formulas({})).values, self.numerics.dfe
        values = self.numerics.named(state)
        slack = 1e-12 * np.abs(state).max()
        return all(
            math.isclose(self.frozen.point(f), values[x], rel_tol=1e-7, abs_tol=slack)
            for x, f in formulas.items()
        )

    @cached_property
    def bounds(self) -> list[Bound]:
        return (
            self.attempt("a bound on the population", lambda budget: total_bounds(self.frozen, budget)) or []
        )

    def strain_formula(self, infected: list[str], value: float) -> ex.Expr | None:
        """The reproduction number of these compartments by themselves."""
        if len(self.numerics.strains) == 1 or self.proviso:
            return None if self.proviso else self.r0_formula[0]
        found = self.attempt(
            "", lambda budget: reproduction.Reproduction(self.expander_at_dfe(budget), infected).r0()[0], 0.3
        )
        return found if found and math.isclose(self.value_of(found), value, rel_tol=1e-7) else None

    def endemic_formulas(self, state: Vector) -> Formulas:
        if (key := state.tobytes()) not in self._at_endemic:
            named = self.numerics.named(state)
            found = self.attempt("", lambda budget: equilibria.endemic_formulas(self.frozen, budget, named))
            self._at_endemic[key] = found if found and self._gives(found.values, named) else Formulas({})
            if not (self._at_endemic[key].values or self.force(state)):
                self.gave_up["an endemic state"] = None
        return self._at_endemic[key]

    def force(self, state: Vector) -> Force | None:
        """An endemic state through the force of infection, unless it has formulas outright."""
        outright, named = self.endemic_formulas(state), self.numerics.named(state)
        if outright.values and not outright.root:
            return None
        if (key := state.tobytes()) not in self._forces:
            found = self.attempt("", lambda budget: in_force_of_infection(self.frozen, budget, named), 0.3)
            is_right = found and self._gives(found.formulas, named | found.values)
            self._forces[key] = found if is_right else None
        return self._forces[key]

    def _gives(self, formulas: dict[str, ex.Expr], values: dict[str, float]) -> bool:
        point = self.frozen.at(values)
        return all(math.isclose(point(f), values[x], rel_tol=1e-5) for x, f in formulas.items())

    def linearisation(self, state: Vector | None) -> tuple[reproduction.FormulaMatrix, list[Block]] | None:
        """At an endemic state, in terms of its compartments; or with None, at the disease-free one."""

        def derive(budget: Budget) -> tuple[reproduction.FormulaMatrix, list[Block]]:
            if state is None:
                return linearisation(self.expander_at_dfe(budget))
            named = self.numerics.named(state)
            expand = Expander(self.frozen, budget, lambda: named)
            for name, value in named.items():
                expand.bind(
                    name, expand.field.generator(ex.Name(name), value) if value else expand.field.zero
                )
            return linearisation(expand)

        return self.attempt("a Jacobian", derive)
