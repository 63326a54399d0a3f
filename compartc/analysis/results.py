"""The parts of an analysis, as users hold them. Formulas are SymPy expressions, or None."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc.analysis import records
from compartc.analysis.exact.characteristic import JacobianBlock
from compartc.analysis.exact.disease_free import EquilibriumFormulas
from compartc.analysis.exact.linear_algebra import FormulaMatrix
from compartc.analysis.formulas import Derivation
from compartc.analysis.global_stability import ProofResult
from compartc.analysis.matrices import coupled
from compartc.analysis.model_analysis import FullAnalysis
from compartc.analysis.numeric import stability
from compartc.analysis.numeric.critical_delay import critical_delays
from compartc.analysis.numeric.growth_rates import R0_RESULT
from compartc.analysis.numeric.routh_hurwitz import (
    EIGENVALUE,
    CharacteristicFactor,
    confirm_factors,
    factors_of,
)
from compartc.analysis.r0_analysis import R0Analysis
from compartc.analysis.records import Record
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.simulate.trajectory import Vector

if TYPE_CHECKING:
    import sympy


def as_sympy(formula: ex.Expr | None) -> sympy.Expr | None:
    from compartc.analysis.exact.export import to_sympy

    return None if formula is None else to_sympy(formula)


def as_text(formula: ex.Expr | None) -> str | None:
    return None if formula is None else show(formula)


def in_full(examined: FullAnalysis | R0Analysis, what: str) -> FullAnalysis:
    """Return the full analysis, or raise an error that the model is too large for `what`."""
    if isinstance(examined, R0Analysis):
        raise examined.refusal(what)
    return examined


class Matrix:
    """A square matrix over the compartments `names`, as `values` and perhaps as a `formula`."""

    def __init__(self, names: list[str], values: Vector, formulas: FormulaMatrix | None) -> None:
        self.names = tuple(names)
        self.values = values + 0.0  # turns -0.0 into 0.0
        self._formulas = formulas

    @property
    def formula(self) -> sympy.Matrix | None:
        import sympy

        return sympy.Matrix([list(map(as_sympy, row)) for row in self._formulas]) if self._formulas else None

    def _to_dict(self) -> dict[str, Any]:
        formulas = [list(map(show, row)) for row in self._formulas] if self._formulas else None
        return {"names": list(self.names), "values": self.values.tolist(), "formulas": formulas}


class Reproduction:
    """The basic reproduction number, and the matrices of the next-generation method."""

    def __init__(self, examined: FullAnalysis | R0Analysis, is_printed: bool = False) -> None:
        """Give the formulas as they are displayed if `is_printed`, or else in the spec's parameters."""
        self._examined, self._is_printed = examined, is_printed

    def __repr__(self) -> str:
        return f"<R0 = {self.value:.6g}: {as_text(self._formula) or 'no formula'}>"

    @property
    def _study(self) -> FullAnalysis:
        return in_full(self._examined, "the next-generation matrix")

    @property
    def _formula(self) -> ex.Expr | None:
        return self._derived.r0_formula[0] if isinstance(self._examined, FullAnalysis) else None

    @property
    def _derived(self) -> Derivation:
        return self._study.printed if self._is_printed else self._study

    @property
    def value(self) -> float:
        """Return R0, or NaN if it is withheld because the growth rate contradicts it."""
        return self._examined.r0

    @property
    def formula(self) -> sympy.Expr | None:
        return as_sympy(self._formula)

    @property
    def new_infections(self) -> list[str]:
        """Return the labels of the flows that count as new infections."""
        study = self._examined
        return list(dict.fromkeys(study.graph.flows[k].label for k in study.infection.new_flows))

    @property
    def F(self) -> Matrix:
        """Return the Jacobian of new infections in the infected states, at the disease-free state."""
        return self._matrix("F", self._study.numerics.generation[0])

    @property
    def V(self) -> Matrix:
        """Return the Jacobian of all other net outflows from the infected states, at the disease-free
        state.
        """
        return self._matrix("V", self._study.numerics.generation[1])

    @property
    def next_generation(self) -> Matrix:
        """Return K = F V⁻¹, whose spectral radius is R0."""
        new, transfers = self._study.numerics.generation
        return self._matrix("K", np.linalg.solve(transfers.T, new.T).T)

    def _matrix(self, symbol: str, values: Vector) -> Matrix:
        if not self._study.has_r0:
            raise self._study.checks.refusal(R0_RESULT)
        return Matrix(self._study.infection.infected, values, self._derived.matrix_formulas.get(symbol))

    def _to_dict(self) -> dict[str, Any]:
        study = self._examined
        document = {
            "value": self.value,
            "formula": as_text(self._formula),
            "printed": as_text(Reproduction(study, is_printed=True)._formula),
            "new_infections": self.new_infections,
        }
        if isinstance(study, R0Analysis) or not study.has_r0:
            return document | {"parts": [], "F": None, "V": None, "next_generation": None}
        return document | {
            "parts": [
                {"compartments": names, "value": study.value_of(formula), "formula": show(formula)}
                for names, formula in study.r0_formula[1]
            ],
            "F": self.F._to_dict(),
            "V": self.V._to_dict(),
            "next_generation": self.next_generation._to_dict(),
        }


class Equilibrium:
    """A disease-free or endemic equilibrium, with its formulas and its stability."""

    def __init__(
        self, examined: FullAnalysis | R0Analysis, state: Vector | None = None, is_printed: bool = False
    ) -> None:
        """Wrap an endemic `state`, or with None the disease-free one.

        `is_printed` asks for the formulas as they are displayed.
        """
        self._examined = examined
        self._endemic_state = state
        self._is_printed = is_printed
        self._state = examined.numerics.dfe if state is None else state

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.totals.items())
        if self.stable is None:
            return f"<State without infection: {values}>"
        return f"<{'Stable' if self.stable else 'Unstable'} equilibrium: {values}>"

    @property
    def _study(self) -> FullAnalysis:
        return in_full(self._examined, "the Jacobian's spectrum")

    @cached_property
    def _spectrum(self) -> stability.Spectrum:
        study, state = self._study, self._endemic_state
        return study.dfe_spectrum if state is None else stability.spectrum(study.numerics, state)

    @property
    def values(self) -> dict[str, float]:
        """Return the size of each compartment, stratum by stratum."""
        return self._examined.numerics.named(self._state)

    @property
    def totals(self) -> dict[str, float]:
        """Return the size of each compartment, summed over its strata."""
        return self._examined.numerics.totals(self._state)

    @property
    def stable(self) -> bool | None:
        """Return whether it is locally stable.

        It is None where the disease-free state is no equilibrium, or the verdict is withheld.
        """
        return self._examined.is_dfe_stable if self._endemic_state is None else self._spectrum.is_stable

    @property
    def eigenvalues(self) -> list[complex]:
        return self._spectrum.eigenvalues.tolist()

    @cached_property
    def _formulas(self) -> EquilibriumFormulas:
        study, state = self._examined, self._endemic_state
        if isinstance(study, R0Analysis):
            return EquilibriumFormulas({})
        return self._derived.dfe_formulas if state is None else self._derived.endemic_formulas(state)

    @property
    def _derived(self) -> Derivation:
        return self._study.printed if self._is_printed else self._study

    @property
    def _verdict(self) -> ProofResult:
        verdicts = self._study.verdicts
        return verdicts.disease_free if self._endemic_state is None else verdicts.endemic(self._endemic_state)

    @property
    def global_stability(self) -> Record:
        """Return whether it is proved to attract all solutions.

        The record has `verdict`, `condition`, `lyapunov`, `reason` and `argument`.
        """
        return records.for_python(records.proof(self._study, self._verdict))

    @property
    def invasion(self) -> list[Record]:
        """Return `infected`, `value` and `formula` for each strain that an endemic equilibrium lacks."""
        state = self._endemic_state
        return [] if state is None else records.for_python(records.invasion(self._study, state))

    @cached_property
    def critical_delays(self) -> list[Record]:
        """Return the lengths of the delays at which stability changes.

        Each record has `delay`, `value`, `period`, `stable_below` and `searched`.
        """
        if self.stable is None:
            return []
        return [Record(**x._asdict()) for x in critical_delays(self._study.numerics, self._endemic_state)]

    @property
    def force(self) -> Record | None:
        """Return an endemic equilibrium in terms of the force of infection, or None.

        It is None too if the equilibrium has explicit formulas.
        """
        state = self._endemic_state
        return None if state is None else records.for_python(records.force(self._study, state))

    @property
    def formulas(self) -> dict[str, sympy.Expr | None]:
        """Return the formula of each compartment, or None for one that has none."""
        return {name: as_sympy(self._formulas.values.get(name)) for name in self.values}

    @property
    def polynomial(self) -> tuple[str, sympy.Expr] | None:
        """Return a compartment without a formula and the polynomial that it is a root of, or None."""
        root, polynomial = self._formulas.root, self._formulas.polynomial
        return (root, as_sympy(polynomial)) if root else None

    @cached_property
    def _linearisation(self) -> tuple[FormulaMatrix | None, list[JacobianBlock]]:
        """Return the Jacobian's formulas, or None, and its diagonal blocks."""
        if kind := self._spectrum.kind:
            cause = "the model has delays" if kind == "delayed" else "a rate jumps"
            message = f"no Jacobian decides the stability here, since {cause}"
            raise CompartcError(
                self._study.graph.fault("E307", None, message, "`eigenvalues` and `stable` allow for that")
            )
        numeric = [JacobianBlock(members, None) for members in coupled(self._spectrum.matrix)]
        return self._derived.linearisation(self._endemic_state) or (None, numeric)

    @property
    def jacobian(self) -> Matrix:
        return Matrix(self._study.numerics.names, self._spectrum.matrix, self._linearisation[0])

    @cached_property
    def _factors(self) -> list[CharacteristicFactor]:
        """Return the characteristic polynomial's factors, or none if they are withheld."""
        found = factors_of(self._spectrum, self._linearisation[1], self._study.graph.clock.discrete)
        return (
            found if confirm_factors(self._study.checks, self._polynomial_name, found, self._spectrum) else []
        )

    @property
    def _polynomial_name(self) -> str:
        if self._endemic_state is None:
            return "the characteristic polynomial of the disease-free state"
        cases = self._state[self._study.numerics.infected].sum()
        return f"the characteristic polynomial of the endemic state with {cases:.6g} infected"

    @property
    def characteristic_polynomial(self) -> sympy.Expr:
        """Return it factored, in the symbol λ, with a prime added if the spec has a λ of its own."""
        import sympy

        if not self._factors:
            raise self._study.checks.refusal(self._polynomial_name)
        graph, name = self._study.graph, EIGENVALUE.name
        while name in graph.parameters or name in graph.compartments:
            name += "'"
        return sympy.Mul(*(as_sympy(factor.polynomial(ex.Name(name))) for factor in self._factors))

    def _to_dict(self) -> dict[str, Any]:
        formulas = self._formulas
        document: dict[str, Any] = {
            "values": self.values,
            "totals": self.totals,
            "formulas": {name: as_text(formulas.values.get(name)) for name in self.values},
            "polynomial": formulas.root
            and {"variable": formulas.root, "formula": as_text(formulas.polynomial)},
            "stable": self.stable,
        }
        if isinstance(self._examined, R0Analysis):
            return document | dict.fromkeys(
                ["eigenvalues", "jacobian", "characteristic_factors", "global", "critical_delays"]
            )
        study, state = self._examined, self._endemic_state
        further: dict[str, Any] = {
            "global": records.proof(study, self._verdict),
            "critical_delays": self.critical_delays,
        }
        has_jacobian = not self._spectrum.kind
        if state is not None:
            further |= {"invasion": records.invasion(study, state), "force": records.force(study, state)}
        return (
            document
            | records.for_json(further)
            | {
                "eigenvalues": [[value.real + 0.0, value.imag + 0.0] for value in self.eigenvalues],
                "jacobian": self.jacobian._to_dict() if has_jacobian else None,
                "characteristic_factors": [
                    {
                        "coefficients": factor.coefficients,
                        "formulas": list(map(show, factor.formulas)) if factor.formulas else None,
                        "conditions": {text: bool(holds) for text, holds in factor.conditions},
                    }
                    for factor in (self._factors if has_jacobian else ())
                ],
            }
        )


@dataclass(frozen=True)
class Bifurcation:
    """The bifurcation at R0 = 1, with the coefficients a and b of Castillo-Chavez and Song (2004).

    `backward_if` is the condition on the parameters under which its `direction` is backward.
    """

    parameter: str
    critical_value: float
    a: float
    b: float
    direction: str
    a_formula: sympy.Expr | None = None
    backward_if: sympy.Basic | None = None


@dataclass(frozen=True)
class Bound:
    """An upper bound on the total of some compartments."""

    compartments: list[str]
    value: float
    formula: sympy.Expr
