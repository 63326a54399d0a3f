"""All that the analysis knows of one equilibrium: its values, formulas, Jacobian and stability."""

from functools import cached_property

from compartc.analysis.exact.characteristic import JacobianBlock
from compartc.analysis.exact.disease_free import EquilibriumFormulas
from compartc.analysis.exact.force_of_infection import ForceOfInfection
from compartc.analysis.exact.linear_algebra import FormulaMatrix
from compartc.analysis.formulas import Derivation, LabelledMatrix
from compartc.analysis.global_stability import ProofResult
from compartc.analysis.matrices import irreducible_blocks
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.analysis.numeric.critical_delay import CriticalDelay, critical_delays
from compartc.analysis.numeric.routh_hurwitz import (
    CharacteristicFactor,
    characteristic_factors_of,
    confirm_factors,
)
from compartc.analysis.numeric.stability import Spectrum, spectrum
from compartc.diagnostics import CompartcError
from compartc.simulate.trajectory import Vector


class EquilibriumAnalysis:
    """The disease-free equilibrium, or an endemic one. Each result is worked out when it is first read."""

    def __init__(
        self, analysis: ModelAnalysis, derivation: Derivation, endemic_state: Vector | None = None
    ) -> None:
        """Take one of `analysis.endemic`, or None for the disease-free state.

        `derivation` is the analysis's `formulas` or its `printed_formulas`, and gives the formulas' symbols.
        """
        self.analysis = analysis
        self.endemic_state = endemic_state
        self.state = analysis.numerics.dfe if endemic_state is None else endemic_state
        self._derivation = derivation

    @property
    def values(self) -> dict[str, float]:
        """Return the size of each compartment, stratum by stratum."""
        return self.analysis.numerics.named(self.state)

    @property
    def totals(self) -> dict[str, float]:
        """Return the size of each compartment, summed over its strata."""
        return self.analysis.numerics.totals(self.state)

    @cached_property
    def formulas(self) -> EquilibriumFormulas:
        """Return the formulas of the compartments, which are empty if there are none."""
        if self.endemic_state is None:
            return self._derivation.dfe_formulas
        return self._derivation.endemic_formulas(self.state)

    @property
    def force_of_infection(self) -> ForceOfInfection | None:
        """Return an endemic state in terms of the force of infection, if it has no explicit formulas."""
        if self.endemic_state is None:
            return None
        return self._derivation.force(self.state)

    @cached_property
    def spectrum(self) -> Spectrum:
        """Return the eigenvalues, or with delays the rightmost characteristic roots."""
        if self.endemic_state is None:
            return self.analysis.dfe_spectrum
        return spectrum(self.analysis.numerics, self.state)

    @property
    def is_stable(self) -> bool | None:
        """Return whether it is locally stable; or None if it is no equilibrium, or that is withheld."""
        if self.endemic_state is None:
            return self.analysis.is_dfe_stable
        return self.spectrum.is_stable

    @property
    def global_stability(self) -> ProofResult:
        """Return whether it is proved to attract all solutions."""
        if self.endemic_state is None:
            return self.analysis.proofs.disease_free
        return self.analysis.proofs.endemic(self.state)

    @cached_property
    def critical_delays(self) -> list[CriticalDelay]:
        """Return the lengths of the delays at which its stability changes."""
        if self.is_stable is None:
            return []
        self.analysis.require(AnalysisPart.EIGENVALUES)
        return critical_delays(self.analysis.numerics, self.endemic_state)

    @property
    def has_jacobian(self) -> bool:
        """Return whether there is one Jacobian that decides its stability."""
        return self.analysis.has(AnalysisPart.JACOBIAN) and self.spectrum.kind != "jump"

    @cached_property
    def _linearisation(self) -> tuple[FormulaMatrix | None, list[JacobianBlock]]:
        """Return the Jacobian's formulas, or None, and its irreducible diagonal blocks."""
        self.analysis.require(AnalysisPart.JACOBIAN)
        if not self.has_jacobian:
            message = "no Jacobian decides the stability here, since a rate jumps"
            hint = "`eigenvalues` and `stable` allow for that"
            raise CompartcError(self.analysis.graph.fault("E307", None, message, hint))
        if derived := self._derivation.linearisation(self.endemic_state):
            return derived
        return None, [JacobianBlock(members, None) for members in irreducible_blocks(self.spectrum.matrix)]

    @property
    def jacobian(self) -> LabelledMatrix:
        """Return the Jacobian. In discrete time it is that of one step."""
        formulas, _ = self._linearisation
        # Adding 0.0 turns -0.0 into 0.0.
        return LabelledMatrix(self.analysis.numerics.names, self.spectrum.matrix + 0.0, formulas)

    @cached_property
    def characteristic_factors(self) -> list[CharacteristicFactor]:
        """Return the factors of the characteristic polynomial, or none if they are withheld."""
        _, blocks = self._linearisation
        factors = characteristic_factors_of(self.spectrum, blocks, self.analysis.graph.clock.discrete)
        if confirm_factors(self.analysis.checks, self.polynomial_description, factors, self.spectrum):
            return factors
        return []

    @property
    def polynomial_description(self) -> str:
        """Return what a warning calls the characteristic polynomial."""
        if self.endemic_state is None:
            return "the characteristic polynomial of the disease-free state"
        cases = self.state[self.analysis.numerics.infected].sum()
        return f"the characteristic polynomial of the endemic state with {cases:.6g} infected"
