"""The formulas of a small model. Each is derived when first asked for, and checked by the numbers.

Each derivation has a budget of algebraic work, and is given up when that is spent. A formula that contradicts
its number is withheld: it is left out, with a warning.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from compartc.analysis.exact import equilibria
from compartc.analysis.exact.characteristic import JacobianBlock, linearisation
from compartc.analysis.exact.disease_free import EquilibriumFormulas, disease_free
from compartc.analysis.exact.expander import Expander
from compartc.analysis.exact.force_of_infection import ForceOfInfection, in_force_of_infection
from compartc.analysis.exact.idle_flows import DiseaseFreeModel, disease_free_model
from compartc.analysis.exact.linear_algebra import FormulaMatrix
from compartc.analysis.exact.next_generation import Subsystem, SymbolicNextGeneration, at_disease_free
from compartc.analysis.exact.population_bounds import SymbolicBound, total_bounds
from compartc.analysis.exact.rational_functions import Budget, NoFormula
from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.numeric.growth_rates import R0_RESULT
from compartc.analysis.numeric.model import NumericModel
from compartc.diagnostics.checks import Checks
from compartc.language import expressions as ex
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.omissions import omissions
from compartc.model.switching_conditions import thresholds_of
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed

T = TypeVar("T")

# The budget of each formula. Those for strata come at once, or are too long to read.
WORK, _WORK_WITH_STRATA = 3e6, 6e5
# The share of it for a formula that is worth having only if it is short.
SMALL_SHARE = 0.05
_MOST_ACTIVE = 120


class LabelledMatrix(NamedTuple):
    """A square matrix over the compartments `names`: its numbers, and its formulas if it has any."""

    names: list[str]
    values: Vector
    formulas: FormulaMatrix | None


class Derivation:
    """The formulas for R0, equilibria, bounds and Jacobians of one model, frozen at one time."""

    def __init__(
        self, numerics: NumericModel, symbols: dict[str, ex.Expr | str] | None = None, is_sought: bool = True
    ) -> None:
        """Set up the derivation. Unless formulas are sought, each result is empty or None, without a warning.

        `symbols` holds the parameters that the spec lacks, each with the formula or words that define it.
        """
        self.numerics = numerics
        self.frozen = numerics.frozen
        self.symbols = symbols or {}
        self.graph = numerics.graph
        self.infection = numerics.infection
        self._is_sought = is_sought
        self._work = _WORK_WITH_STRATA if numerics.runner.outline.axes else WORK
        # Descriptions of the results that have no formula, as an ordered set.
        self.gave_up: dict[str, None] = {}
        # Both are by the bytes of an endemic state.
        self._at_endemic: dict[bytes, EquilibriumFormulas] = {}
        self._forces: dict[bytes, ForceOfInfection | None] = {}

    @property
    def checks(self) -> Checks:
        return self.numerics.checks

    def attempt(self, derive: Callable[[Budget], T], result: str = "", share: float = 1.0) -> T | None:
        """Return `derive(budget)` for a share of the budget, or None if it finds no formula.

        If `result` describes what is derived, a failure is recorded in `gave_up`, for a warning.
        """
        if not self._is_sought:
            return None
        try:
            if len(self.infection.active) > _MOST_ACTIVE:
                raise NoFormula
            return derive(Budget(share * self._work))
        except (NoFormula, OverflowError, RecursionError):
            if result:
                self.gave_up[result] = None
            return None

    @cached_property
    def _dfe_model(self) -> DiseaseFreeModel:
        """Return the disease-free state's formulas, unchecked, and the model for which they hold."""
        if not self._is_sought:
            return DiseaseFreeModel(self.frozen, EquilibriumFormulas({}))
        result = "the disease-free state"

        def derive(model: FrozenModel, numbers_from: FrozenModel) -> EquilibriumFormulas:
            """Return a model's formulas, or empty ones. `disease_free_model` explains the arguments."""
            numerics = self.numerics
            if numbers_from is not self.frozen:
                numerics = NumericModel(numerics.runner, numbers_from)

            def state() -> dict[str, float]:
                # A rate that jumps at the first case has not jumped yet.
                return numerics.named(numerics.dfe) if numerics.jumps else numerics.near_dfe()

            formulas = self.attempt(lambda budget: disease_free(model, budget, state), result)
            return formulas or EquilibriumFormulas({})

        model = disease_free_model(self.frozen, derive)
        if model.dfe.values:
            self.gave_up.pop(result, None)
        return model

    @property
    def dfe_formulas(self) -> EquilibriumFormulas:
        """Return the formulas of the disease-free state, which are empty if there are none.

        They are checked only once there are numbers, so that whoever wants only formulas generates no module.
        """
        formulas = self._dfe_model.dfe
        if self.numerics.has_numbers and not self._is_dfe_formula_right:
            return EquilibriumFormulas({})
        return formulas

    @cached_property
    def _is_dfe_formula_right(self) -> bool:
        """Return whether each formula of the disease-free state gives its number."""
        state = self.numerics.dfe
        values = self.numerics.named(state)
        slack = 1e-12 * np.abs(state).max()
        return all(
            confirm_formula(
                self.checks, f"the disease-free `{x}`", self.frozen.point(f), values[x], atol=slack
            )
            for x, f in self._dfe_model.dfe.values.items()
        )

    @property
    def proviso(self) -> str:
        """Return the condition under which the disease-free formulas hold, or "" if they always do."""
        flows = self._dfe_model.without
        return f"while {listed(flows)} {'is' if len(flows) == 1 else 'are'} 0" if flows else ""

    def expander_at_dfe(self, budget: Budget) -> Expander:
        """Return an expander in which each compartment stands for its disease-free value."""
        return at_disease_free(
            self._dfe_model.frozen, budget, self.dfe_formulas.values, self.numerics.near_dfe
        )

    @property
    def r0_formula(self) -> ex.Expr | None:
        """Return the formula of R0, or None. Like `dfe_formulas`, it is checked once there are numbers."""
        formula, _ = self._unchecked_r0
        if self.numerics.has_numbers and not self._is_r0_formula_right:
            return None
        return formula

    @property
    def r0_parts(self) -> list[Subsystem]:
        """Return the routes of transmission that add up to R0, or the strains of which it is the largest."""
        return self._unchecked_r0[1] if self.r0_formula else []

    @cached_property
    def _is_r0_formula_right(self) -> bool:
        """Return whether R0 has a formula, and that gives its number."""
        formula = self._unchecked_r0[0]
        if formula is None or not (self.numerics.is_r0_confirmed and self._is_dfe_formula_right):
            return False
        value = self.value_of(formula)
        if not np.isfinite(value):
            self.gave_up["R0"] = None
        return confirm_formula(self.checks, "R0", value, self.numerics.r0, atol=1e-30)

    @cached_property
    def _unchecked_r0(self) -> tuple[ex.Expr | None, list[Subsystem]]:
        derived = self.attempt(lambda budget: self._next_generation(budget).r0(), "R0")
        return derived or (None, [])

    def _next_generation(self, budget: Budget, infected: Sequence[str] = ()) -> SymbolicNextGeneration:
        return SymbolicNextGeneration(self.expander_at_dfe(budget), infected)

    @cached_property
    def next_generation_matrices(self) -> dict[str, LabelledMatrix]:
        """Return F, V and K = F V⁻¹ by letter, with those formulas that agree with the numbers.

        Raise an error if R0 is withheld.
        """
        new, transfers = self.numerics.f_and_v
        if not self.numerics.is_r0_confirmed:
            raise self.checks.refusal(R0_RESULT)
        numbers = {"F": new, "V": transfers, "K": np.linalg.solve(transfers.T, new.T).T}
        unchecked = self._unchecked_matrices()
        matrices = {}
        for letter, values in numbers.items():
            formulas = unchecked.get(letter)
            rounding = 1e-12 * np.abs(values).max()
            if formulas and not _confirm_matrix(
                self.checks, letter, formulas, self.value_of, values, rounding
            ):
                formulas = None
            # Adding 0.0 turns -0.0 into 0.0.
            matrices[letter] = LabelledMatrix(self.infection.infected, values + 0.0, formulas)
        return matrices

    def _unchecked_matrices(self) -> dict[str, FormulaMatrix]:
        """Return those formulas of F, V and K that fit the budget, by letter."""
        method = self.attempt(self._next_generation, "F and V")
        if method is None:
            return {}
        matrices = {}
        if factors := self.attempt(lambda _: method.matrices(), "F and V"):
            matrices["F"], matrices["V"] = factors
        if product := self.attempt(lambda _: method.next_generation(), "the next-generation matrix"):
            matrices["K"] = product
        return matrices

    def value_of(self, formula: ex.Expr) -> float:
        """Return a formula's value at the parameters' values. It may use `dfe(X)`."""

        def known(node: ex.Expr) -> ex.Expr:
            if isinstance(node, ex.Summary) and node.subject:
                return ex.exact(self.numerics.named(self.numerics.dfe)[node.subject])
            return ex.map_operands(node, known)

        return self.frozen.point(known(formula))

    def in_parameters(self, formula: ex.Expr) -> ex.Expr:
        """Return the formula with each of `symbols` replaced by its definition."""
        while used := self.symbols.keys() & ex.names_in(formula):
            formula = ex.substitute(formula, {name: self.graph.parameters[name].default for name in used})
        return formula

    @property
    def shows_r0_defined(self) -> bool:
        """Return whether the formula alone shows that the model has an R0, so that no module is needed.

        A formula is found only where F and V meet the method's assumptions.
        """
        formula = self.r0_formula
        return formula is not None and self.value_of(formula) > 0 and not self._may_lack_threshold

    @property
    def _may_lack_threshold(self) -> bool:
        """Return whether R0 and the growth rate may disagree although F and V have the right signs.

        Only delays and discrete steps can cause that.
        """
        return self.numerics.has_delays or self.graph.clock.discrete

    @property
    def shows_assumptions_hold(self) -> bool:
        """Return True only if the formulas alone show that no warning about R0's assumptions applies."""
        formulas = self.dfe_formulas.values
        if not formulas or self._may_lack_threshold or thresholds_of(self.graph):
            return False
        return _assumptions_surely_hold(self.frozen, formulas)

    @cached_property
    def bounds(self) -> list[SymbolicBound]:
        """Return the upper bounds on totals of compartments that agree with the numbers."""
        bounds = self.attempt(lambda budget: total_bounds(self.frozen, budget), "a bound on the population")
        return [bound for bound in bounds or [] if self._is_bound_right(bound)]

    def _is_bound_right(self, bound: SymbolicBound) -> bool:
        """Return whether the bound's formula gives its value, and the disease-free state obeys it."""
        numerics = self.numerics
        subject = f"the bound on `{' + '.join(bound.compartments)}`"
        if not confirm_formula(self.checks, subject, self.frozen.point(bound.formula), bound.value):
            return False
        if not numerics.is_dfe_at_rest:
            return True
        total = numerics.dfe[numerics.mask_of(bound.compartments)].sum()
        return self.checks.confirm(
            total <= bound.value * (1 + 1e-7),
            subject,
            f"it comes out as {bound.value:.7g}",
            f"the disease-free equilibrium has {total:.7g}",
        )

    def strain_formula(self, infected: list[str], value: float) -> ex.Expr | None:
        """Return the formula of these compartments' own reproduction number, if it gives `value`."""
        if self.proviso:
            return None
        if len(self.numerics.strains) == 1:
            return self.r0_formula
        formula = self.attempt(lambda budget: self._next_generation(budget, infected).r0()[0], share=0.3)
        subject = f"the reproduction number of `{infected[0]}`"
        if formula and confirm_formula(self.checks, subject, self.value_of(formula), value):
            return formula
        return None

    def endemic_formulas(self, state: Vector) -> EquilibriumFormulas:
        """Return the formulas of an endemic equilibrium, which are empty if there are none."""
        if (key := state.tobytes()) not in self._at_endemic:
            named = self.numerics.named(state)
            formulas = self.attempt(lambda budget: equilibria.endemic_formulas(self.frozen, budget, named))
            self._at_endemic[key] = (
                formulas
                if formulas and self._confirm_endemic(formulas.values, formulas.polynomial, named)
                else EquilibriumFormulas({})
            )
            if not (self._at_endemic[key].values or self.force(state)):
                self.gave_up["an endemic state"] = None
        return self._at_endemic[key]

    def force(self, state: Vector) -> ForceOfInfection | None:
        """Return an endemic state's formulas in terms of the force of infection.

        The result is None if none are found, or if the state has explicit formulas.
        """
        explicit = self.endemic_formulas(state)
        named = self.numerics.named(state)
        if explicit.values and not explicit.root:
            return None
        if (key := state.tobytes()) not in self._forces:
            force = self.attempt(lambda budget: in_force_of_infection(self.frozen, budget, named), share=0.3)
            is_right = force and self._confirm_endemic(force.formulas, force.polynomial, named | force.values)
            self._forces[key] = force if is_right else None
        return self._forces[key]

    def _confirm_endemic(
        self, formulas: dict[str, ex.Expr], polynomial: ex.Expr | None, values: dict[str, float]
    ) -> bool:
        """Return whether the formulas of an endemic state give its values, and its polynomial is 0 there."""
        point = self.frozen.at(values)
        # The formula of an empty compartment may be a difference of equal terms.
        rounding = 1e-13 * max(values.values())
        if polynomial is not None:
            terms = polynomial.operands if isinstance(polynomial, ex.Sum) else ()
            slack = 1e-5 * sum(abs(point(term)) for term in terms) or np.inf
            if not confirm_formula(self.checks, "an endemic polynomial", point(polynomial), 0.0, atol=slack):
                return False
        return all(
            confirm_formula(self.checks, f"the endemic `{x}`", point(f), values[x], 1e-5, rounding)
            for x, f in formulas.items()
        )

    def linearisation(self, state: Vector | None) -> tuple[FormulaMatrix, list[JacobianBlock]] | None:
        """Return the Jacobian's formulas and its diagonal blocks, or None.

        At an endemic `state` they are in terms of its compartments. With None, they are at the disease-free
        state.
        """

        def derive(budget: Budget) -> tuple[FormulaMatrix, list[JacobianBlock]]:
            """Expand the rates about the state, with a symbol for each compartment that is not empty."""
            if state is None:
                return linearisation(self.expander_at_dfe(budget))
            named = self.numerics.named(state)
            expander = Expander(self.frozen, budget, lambda: named)
            for name, value in named.items():
                expander.bind(
                    name, expander.field.generator(ex.Name(name), value) if value else expander.field.zero
                )
            return linearisation(expander)

        derived = self.attempt(derive, "a Jacobian")
        if derived is None:
            return None
        numerics, clock = self.numerics, self.graph.clock
        numbers = numerics.jacobian(numerics.dfe if state is None else state)
        if clock.discrete:
            numbers = np.eye(len(numbers)) + clock.step * numbers
        value_of = self.value_of if state is None else self.frozen.at(numerics.named(state))
        slack = 1e-9 * np.abs(numbers).max()
        return (
            derived
            if _confirm_matrix(self.checks, "a Jacobian", derived[0], value_of, numbers, slack)
            else None
        )


def confirm_formula(
    checks: Checks, subject: str, value: float, number: float, rtol: float = 1e-7, atol: float = 0.0
) -> bool:
    """Return whether the formula of `subject`, whose value is given, may be shown beside `number`.

    A formula without a value here, such as 0 / 0 where a rate is 0, contradicts nothing. It is not shown.
    """
    if not math.isfinite(value):
        return False
    agree = math.isclose(value, number, rel_tol=rtol, abs_tol=atol)
    return checks.confirm(
        agree, f"the formula of {subject}", f"it gives {value:.7g}", f"the equations give {number:.7g}"
    )


def _confirm_matrix(
    checks: Checks,
    subject: str,
    formulas: Sequence[Sequence[ex.Expr]],
    value_of: Callable[[ex.Expr], float],
    numbers: Vector,
    atol: Vector | float,
) -> bool:
    """Return whether each formula of a matrix agrees with its entry in `numbers`.

    `atol` allows for rounding. It is one number, or one for each entry.
    """
    tolerances = np.broadcast_to(atol, numbers.shape)
    return all(
        confirm_formula(
            checks,
            subject,
            0.0 if entry == ex.ZERO else value_of(entry),
            numbers[i, j],
            1e-6,
            tolerances[i, j],
        )
        for i, row in enumerate(formulas)
        for j, entry in enumerate(row)
        if entry != ex.ZERO or numbers[i, j]
    )


def _assumptions_surely_hold(frozen: FrozenModel, dfe: Mapping[str, ex.Expr]) -> bool:
    """Return True only if no warning about R0's assumptions can apply.

    `dfe` holds the disease-free state's formulas. They solve linear equations, whose stable equilibrium they
    are.
    """
    graph = frozen.graph
    infection = frozen.infection
    recovered = infection.returned.keys() - infection.infected
    if graph.dfe or infection.has_idle_flows or any(map(frozen.initial.get, recovered)):
        return False
    state = {name: frozen.point(dfe.get(name, ex.ZERO)) for name in graph.compartments}
    point = frozen.at({name: value or 1e-30 * max(state.values()) for name, value in state.items()})
    uninfected = ConstantFolder(graph, infection.infected)
    entering = (x for x in graph.flows if any(x.changes.get(name, 0) > 0 for name in infection.infected))
    return (
        all(state[name] > 0 for name in infection.susceptible)
        and all(uninfected.is_zero(flow.rate) for flow in entering)
        and all(point(flow.rate) >= 0 for flow in graph.flows)
        and not any(omissions(graph, infection.active, infection.infected))
    )


def flow_gradients(numerics: NumericModel) -> Iterator[tuple[int, Vector, Vector]]:
    """Yield `(index, changes, gradient)` for each flow that changes an infected compartment.

    `changes` is what one unit of the flow adds to each infected compartment. `gradient` is the derivative of
    its rate by each, at the disease-free state.
    """
    names = numerics.infection.infected
    expander = Expander(numerics.frozen, Budget(WORK), numerics.near_dfe, as_numbers=True)
    for name, value in numerics.named(numerics.dfe).items():
        expander.bind(name, expander.field.number(value), varies=name in names)
    for k, flow in enumerate(numerics.graph.flows):
        changes = np.array([flow.changes.get(name, 0.0) for name in names])
        if changes.any():
            partials = expander.dual(flow.rate).partials
            yield k, changes, np.array([float(partials.get(name, expander.field.zero)) for name in names])
