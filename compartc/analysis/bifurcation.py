"""The transcritical bifurcation at R0 = 1, where endemic equilibria leave the disease-free one.

It is forward if they lie where R0 > 1, and backward if they lie where R0 < 1. This file chooses the parameter
to vary, and checks the direction against the equilibria nearby. The centre manifold's coefficients come from
`numeric/centre_manifold.py`, and their formulas from `exact/centre_manifold.py`.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from compartc.analysis.exact.centre_manifold import NormalFormFormulas, normal_form_formulas
from compartc.analysis.formulas import SMALL_SHARE, Derivation, confirm_formula
from compartc.analysis.numeric import centre_manifold
from compartc.analysis.numeric.bifurcation_diagram import points_near_bifurcation
from compartc.analysis.sensitivity import critical_value_label
from compartc.diagnostics import CompartcError
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.evaluate import evaluate
from compartc.model.graph import Flow, Graph
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.infection.population import InfectionStructure

if TYPE_CHECKING:
    from compartc.analysis.model_analysis import ModelAnalysis


class CriticalPoint(NamedTuple):
    """A parameter, and its value at which a reproduction number is 1."""

    parameter: str
    value: float
    # The infected states of the strain whose own reproduction number is 1 there, if R0 is not.
    strain: tuple[str, ...] = ()


class ThresholdBifurcation:
    """The bifurcation at the epidemic threshold: its parameter, its place and its direction."""

    def __init__(
        self, analysis: ModelAnalysis, parameter: str | None, strain: list[int] | None = None
    ) -> None:
        """Vary `parameter`, or with None a transmission parameter.

        `strain` holds positions among the infected states. Without it, the threshold is R0 = 1 if it can be.
        """
        self._analysis = analysis
        self._numerics = analysis.numerics
        self._chosen_parameter = parameter
        self._strain = strain
        # Why there is no bifurcation, once that has been sought.
        self.reason = ""
        self.is_withheld = False
        self._formulas: dict[Derivation, NormalFormFormulas | None] = {}

    @cached_property
    def _candidates(self) -> list[str]:
        """Return the parameters to try: the chosen one, or those of transmission, the strongest first."""
        if self._chosen_parameter:
            return [self._chosen_parameter]
        analysis, strains = self._analysis, self._numerics.strains
        _ = analysis.r0  # raises if the model has none
        names = self._numerics.infected_names
        leading = [names[k] for k in self._strain or strains[0]] if strains else names

        def rank(name: str) -> tuple[float, bool]:
            strength = round(np.nan_to_num(analysis.sensitivity.elasticities.get(name, 0.0)), 6)
            return -strength, not name.lower().startswith(("beta", "β"))

        groups = transmission_parameters(analysis.graph, analysis.infection, leading)
        return [name for group in groups for name in sorted(group, key=rank)[:8]]

    @cached_property
    def threshold(self) -> CriticalPoint | None:
        """Return the first candidate parameter that can make R0 equal 1, with that value; or None.

        Where another strain keeps R0 above 1, it is the threshold of the strain in question.
        """
        if not self._analysis.has_r0:
            return None
        strains = self._numerics.strains
        if self._strain:
            single_strains = [self._strain]
        elif len(strains) <= 1:
            single_strains = []
        elif self._chosen_parameter:
            single_strains = strains
        else:
            single_strains = strains[:1]
        for name in self._candidates:
            if not self._strain and (value := self._analysis.sensitivity.critical_value(name)) is not None:
                return CriticalPoint(name, value)
            for strain in single_strains:
                if (value := self._analysis.sensitivity.checked_critical_value(name, strain)) is not None:
                    return CriticalPoint(name, value, tuple(self._numerics.infected_names[k] for k in strain))
        return None

    @property
    def parameter(self) -> str | None:
        """Return the parameter that the bifurcation varies, or None if there is no candidate."""
        return self.threshold.parameter if self.threshold else next(iter(self._candidates), None)

    @cached_property
    def normal_form(self) -> centre_manifold.NormalForm | None:
        """Return the centre manifold's coefficients at the threshold, or None. `reason` then says why."""
        name, numerics = self.parameter, self._numerics
        try:
            if not self._analysis.has_r0:
                self.is_withheld = True
                raise centre_manifold.NoBranch("R0 is withheld")
            if name is None:
                raise centre_manifold.NoBranch(
                    "no parameter belongs to transmission alone: "
                    f"give `analyze` one to vary with {option('parameter')}"
                )
            if self.threshold is None and numerics.checks.is_withheld(critical_value_label(name)):
                self.is_withheld = True
                raise centre_manifold.NoBranch(f"{critical_value_label(name)} is withheld")
            if self.threshold is None:
                others = " alone" if len(self._candidates) > 1 else ""
                raise centre_manifold.NoBranch(
                    f"no value of `{name}`{others} gives R0 = 1: "
                    f"choose another parameter, with {option('parameter')} of `analyze`"
                )
            if numerics.has_imports:
                raise centre_manifold.NoBranch(
                    "cases arise without infection, so R0 = 1 is not a sharp threshold"
                )
            if numerics.jumps:
                raise centre_manifold.NoBranch("a rate jumps at the first case, so R0 = 1 is no threshold")
            if not numerics.is_at_rest:
                raise centre_manifold.NoBranch("the population does not come to rest")
            normal_form = centre_manifold.normal_form_at(
                numerics.with_parameter(name, self.threshold.value), name
            )
            if not self._is_direction_right(normal_form, self.threshold):
                self.is_withheld = True
                raise centre_manifold.NoBranch("its direction is withheld")
            return normal_form
        except centre_manifold.NotReplenished as reason:
            self.is_withheld = not self._confirm_not_replenished()
            self.reason = "an endemic equilibrium contradicts it" if self.is_withheld else str(reason)
        except centre_manifold.NoBranch as reason:
            self.reason = str(reason)
        except CompartcError:
            self.reason = f"the disease-free state does not persist as `{name}` changes"
        return None

    def _confirm_not_replenished(self) -> bool:
        """Return False if the infection persists at an equilibrium without using up any susceptible group."""
        numerics = self._numerics
        strain = self._strain or next(iter(numerics.strains), [])
        needed = numerics.dfe > 0
        needed[numerics.infected[strain]] = True
        persists = any((state[needed] > 1e-9 * state.max()).all() for state in self._analysis.endemic)
        return self._analysis.checks.confirm(
            not persists,
            "the bifurcation at R0 = 1",
            "no endemic state seems to branch off this disease-free state",
            "there is an endemic equilibrium",
            "it may branch off another disease-free state: give that one with `dfe`",
        )

    def _is_direction_right(self, normal_form: centre_manifold.NormalForm, threshold: CriticalPoint) -> bool:
        """Return whether the endemic equilibria next to the threshold lie on the side that is predicted."""
        name = threshold.parameter
        evidence = ""
        for value, _ in points_near_bifurcation(self._numerics, name, threshold.value, normal_form):
            r0 = self._numerics.with_parameter(name, value).r0_or_nan(normal_form.strain)
            if not abs(r0 - 1) > 1e-11:
                continue
            if (r0 < 1) == (normal_form.direction == "backward"):
                return True
            # A fold may lie closer still, so a nearer point can overrule this one.
            evidence = f"the endemic equilibria next to it have R0 {'below' if r0 < 1 else 'above'} 1"
        result = f"the bifurcation at {name} = {threshold.value:.7g}"
        return self._analysis.checks.confirm(
            not evidence, result, f"it comes out {normal_form.direction}", evidence
        )

    def formulas(self, derivation: Derivation) -> NormalFormFormulas | None:
        """Return formulas for the coefficient a and for the condition on its sign.

        The result is None unless they are short and agree with the numbers.
        """
        normal_form = self.normal_form
        threshold = self.threshold if normal_form else None
        if not (normal_form and threshold):
            return None
        if derivation.proviso or normal_form.negative or normal_form.direction == "degenerate":
            return None
        if derivation not in self._formulas:
            name = threshold.parameter
            strain = [self._numerics.infected_names[k] for k in normal_form.strain]
            formulas = derivation.attempt(
                lambda budget: normal_form_formulas(derivation.expander_at_dfe(budget), name, strain),
                share=SMALL_SHARE,
            )
            is_right = formulas and _confirm_formulas(derivation, formulas, normal_form, threshold)
            self._formulas[derivation] = formulas if is_right else None
        return self._formulas[derivation]


def _confirm_formulas(
    derivation: Derivation,
    formulas: NormalFormFormulas,
    normal_form: centre_manifold.NormalForm,
    threshold: CriticalPoint,
) -> bool:
    """Return whether the formulas give the numerical coefficient a and the same direction.

    They are evaluated as a reader would: at the spec's values, not at the critical one.
    """

    def value_of(formula: ex.Expr) -> float:
        return evaluate(formula, derivation.frozen.point.values.__getitem__, lambda _: threshold.value)

    where = f"at {threshold.parameter} = {threshold.value:.7g}"
    if not confirm_formula(
        derivation.checks, f"the coefficient a {where}", value_of(formulas.a), normal_form.a, 1e-3
    ):
        return False
    if formulas.condition is None:
        return True
    left, right = map(value_of, formulas.condition.operands)
    return derivation.checks.confirm(
        (left > right) == (normal_form.direction == "backward"),
        f"the condition for a backward bifurcation {where}",
        f"`{show(formulas.condition)}` reads {left:.6g} > {right:.6g}",
        f"the bifurcation is {normal_form.direction}",
    )


def transmission_parameters(
    graph: Graph, infection: InfectionStructure, strain: Collection[str]
) -> list[list[str]]:
    """Return two lists: the parameters of a strain's new infections, and those of its shedding.

    None of them sets a death, a recovery or an initial value too.
    """
    uninfected = ConstantFolder(graph, infection.infected)

    def needs_contact(flow: Flow) -> bool:
        sources = [x for x in flow.ends(-1) if x in infection.infected]
        is_spontaneous = sources and not ConstantFolder(graph, graph.compartments.keys() - sources).is_zero(
            flow.rate
        )
        return uninfected.is_zero(flow.rate) and not is_spontaneous

    new = infection.new_flows
    flows = dict(enumerate(graph.flows))
    # A flow from nowhere may be shedding; or births, if they go to the healthy.
    shedding = [
        k
        for k, x in flows.items()
        if not x.sources and k not in new and set(x.changes) <= set(infection.infected)
    ]
    others = [
        name
        for k, flow in flows.items()
        if k not in (*new, *shedding) and not needs_contact(flow)
        for name in _first_order_names(graph, uninfected, flow.rate)
    ]
    elsewhere = graph.rests_on(*others, *(item.initial for item in graph.compartments.values()))
    groups = []
    for indices in (new, shedding):
        rates = [flows[k].rate for k in indices if any(flows[k].changes.get(x, 0) > 0 for x in strain)]
        read = graph.reads(*rates)
        groups.append([name for name in graph.parameters if name in read and name not in elsewhere])
    return groups


def _first_order_names(graph: Graph, uninfected: ConstantFolder, rate: ex.Expr) -> list[ex.Expr]:
    """Return the names in a rate, without those of terms that are of second order in the infected.

    In `E * (k + p * beta * I)`, the reinfection `p * beta * I` has no part in R0, so `beta` is left out.
    """
    names: list[ex.Expr] = []
    opened: set[tuple[str, bool]] = set()
    # Each formula comes with whether it is multiplied by something that vanishes without infection.
    pending = [(rate, False)]
    while pending:
        formula, has_small_factor = pending.pop()
        if has_small_factor and uninfected.is_zero(formula):
            continue
        if isinstance(formula, ex.Name):
            if formula.name not in graph.lets:
                names.append(formula)
            elif (formula.name, has_small_factor) not in opened:
                opened.add((formula.name, has_small_factor))
                pending.append((graph.lets[formula.name].value, has_small_factor))
        elif isinstance(formula, ex.Product):
            small = [x for x in formula.numerators if uninfected.is_zero(x)]
            if sum(map(uninfected.is_zero, formula.operands)) > len(small):  # 0 / 0 may be of any order
                pending += [(x, False) for x in formula.operands]
            elif len(small) < 2:
                pending += [
                    (x, has_small_factor or (bool(small) and x not in small)) for x in formula.operands
                ]
        elif isinstance(formula, ex.Operation):
            pending += [(x, has_small_factor) for x in formula.operands]
    return names
