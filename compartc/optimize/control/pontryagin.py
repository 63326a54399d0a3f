"""Pontryagin's necessary conditions, as formulas in the spec's own names. The Hamiltonian is minimised."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import sympy

from compartc.analysis.exact.export import to_sympy
from compartc.analysis.exact.symbols import unused
from compartc.language import expressions as ex
from compartc.language.from_sympy import from_sympy
from compartc.model.functions import FUNCTIONS
from compartc.optimize.control.dynamics import Dynamics, is_stepped
from compartc.spelling import split_element

# A weight that is held fixed, and the formula that it multiplies.
Weighted = tuple[sympy.Expr, sympy.Expr]


class ControlRule(NamedTuple):
    """The Hamiltonian's first and second derivatives in one control.

    `stationary` is the control at which the slope is 0, if the slope is linear in it. `is_linear` says that
    the Hamiltonian itself is, so that the slope is a switching function.
    """

    slope: ex.Expr
    curvature: ex.Expr
    stationary: ex.Expr | None
    is_linear: bool = False


class OptimalityConditions:
    """The Hamiltonian, and the conditions that are derived from it.

    By state, `adjoints` has the adjoint's rate of change and `ends` its final value. `rules` are by control.
    The multipliers are named in `adjoint_names` by state, in `constraint_multiplier_names` by constraint, and
    in `peak_names` by the index of the summary.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._leaves = dict[sympy.Symbol, ex.Expr]()
        self._symbols = dict[ex.Expr, sympy.Symbol]()
        self._taken = [*dynamics.graph.names, *dynamics.states]
        problem = dynamics.problem
        self.name = self._fresh("H")
        self.adjoint_names = self._adjoint_names()
        self.constraint_multiplier_names = self._numbered("nu", len(problem.constraints))
        peaks = [k for k, x in enumerate(dynamics.summaries) if x.kind == "peak"]
        self.peak_names = dict(zip(peaks, self._numbered("eta", len(peaks)), strict=True))
        self._definitions = {
            self._symbol(ex.Name(x)): self._to_sympy(value)
            for x, value in dynamics.definitions.items()
            if x in dynamics.varying
        }
        self._derivative = functools.cache(self._derivative_of)
        objective, *sides = map(self._to_sympy, dynamics.formulas)
        lagrangian = int(problem.sign) * objective + sum(
            self._symbol(ex.Name(name)) * int(constraint.sign or 1) * (left - right)
            for name, constraint, left, right in zip(
                self.constraint_multiplier_names, problem.constraints, sides[::2], sides[1::2], strict=True
            )
        )
        self._weights = [lagrangian.diff(self._symbol(x)) for x in dynamics.summaries]
        terms = self._weighted("integral")
        terms += [
            (self._symbol(ex.Name(x)), self._to_sympy(dynamics.summaries[k].operands[0]))
            for k, x in self.peak_names.items()
        ]
        for rate, changes in dynamics.flows:
            gain = sum(
                to_sympy(ex.exact(c)) * self._symbol(ex.Name(self.adjoint_names[x]))
                for x, c in changes.items()
            )
            terms.append((gain, self._to_sympy(rate)))
        self.hamiltonian = self._to_formula(terms)
        self.adjoints = {x: self._to_formula(self._slopes(terms, x), -1) for x in dynamics.states}
        self.ends = {x: self._to_formula(self._slopes(self._weighted("final"), x)) for x in dynamics.states}
        self.rules = {x: self._rule(self._slopes(terms, x), x) for x in dynamics.controls}

    def _fresh(self, stem: str) -> str:
        """Reserve and return a name like `stem` that is not yet in use."""
        name = unused(stem, self._taken)
        self._taken.append(name)
        return name

    def _numbered(self, stem: str, count: int) -> list[str]:
        """Return names for `count` multipliers, under a letter that the spec does not use."""
        letters = (stem, "kappa", "omega", "zeta", "xi", "chi")
        stem = next((x for x in letters if unused(x, self._taken) == x), stem)
        if count > 1:
            self._taken.append(stem)
        return [self._fresh(stem if count == 1 else f"{stem}_{k}") for k in range(1, count + 1)]

    def _adjoint_names(self) -> dict[str, str]:
        """Return the name of each state's adjoint, such as `lambda_S`, unlike the spec's names."""
        wholes = dict.fromkeys(split_element(x)[0] for x in self.dynamics.states)
        letters = (
            x
            for x in ("lambda", "p", "psi")
            if all(unused(f"{x}_{y}", self._taken) == f"{x}_{y}" for y in wholes)
        )
        letter = next(letters, "adjoint")
        return {x: f"{letter}_{x}" for x in self.dynamics.states}

    def _symbol(self, leaf: ex.Expr) -> sympy.Symbol:
        """Return the SymPy symbol that stands for a name, a summary or a switch.

        The symbols' names sort switches first, then parameters, controls and states, as papers do.
        """
        if leaf not in self._symbols:
            name, dynamics = getattr(leaf, "name", None), self.dynamics
            kinds = (
                name is None,
                name in dynamics.point.values and name not in dynamics.varying,
                name in dynamics.varying and name not in dynamics.states,
                name in dynamics.states,
                True,
            )
            place = dynamics.states.index(name) if name in dynamics.states else len(self._symbols)
            self._symbols[leaf] = symbol = sympy.Symbol(f"x{kinds.index(True)}_{place:06}")
            self._leaves[symbol] = leaf
        return self._symbols[leaf]

    def _to_sympy(self, formula: ex.Expr) -> sympy.Expr:
        """Return a formula in SymPy, in a form that can be differentiated."""
        return to_sympy(self._with_switch_symbols(formula))

    def _with_switch_symbols(self, formula: ex.Expr) -> ex.Expr:
        """Return a formula in the symbols' names, with each condition as a factor of 0 or 1.

        Such a factor has the slope 0 almost everywhere.
        """
        is_kinked = isinstance(formula, ex.If) or ex.is_switch(formula)
        is_fixed = not (
            self.dynamics.varies(formula) or any(isinstance(x, ex.Summary) for x in ex.walk(formula))
        )
        if (
            isinstance(formula, ex.Name | ex.Summary | ex.And | ex.Or | ex.Not)
            or is_stepped(formula)
            or (is_kinked and is_fixed)
        ):
            return ex.Name(self._symbol(formula).name)
        match formula:
            case ex.Call((x,), "abs"):
                return self._with_switch_symbols(ex.If((ex.Compare((x, ex.ZERO), ">="), x, ex.Minus((x,)))))
            case ex.Call((first, *rest), "min" | "max" as function):
                other = ex.Call(tuple(rest), function) if rest[1:] else rest[0]
                return self._with_switch_symbols(
                    ex.If((ex.Compare((first, other), "<=" if function == "min" else ">="), first, other))
                )
            case ex.Call(operands, name) if name in FUNCTIONS and not FUNCTIONS[name].name_in("sympy"):
                return self._with_switch_symbols(FUNCTIONS[name].written_out(*operands))
            case ex.If((condition, then, otherwise)):
                if not isinstance(condition, ex.Compare | ex.And | ex.Or | ex.Not):
                    condition = ex.Compare((condition, ex.ZERO), "!=")
                holds = self._with_switch_symbols(condition)
                fails = ex.subtract(ex.ONE, holds)
                return ex.add(
                    [
                        ex.multiply([holds, self._with_switch_symbols(then)]),
                        ex.multiply([fails, self._with_switch_symbols(otherwise)]),
                    ]
                )
        return ex.map_operands(formula, self._with_switch_symbols)

    def _weighted(self, kind: str) -> list[Weighted]:
        """Return the operand of each summary of this kind, weighted by the Lagrangian's slope."""
        pairs = zip(self._weights, self.dynamics.summaries, strict=True)
        return [(weight, self._to_sympy(x.operands[0])) for weight, x in pairs if x.kind == kind]

    def _derivative_of(self, formula: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
        """Return a derivative, by the chain rule through lets, which stay names."""
        if formula in self._definitions:
            return self._derivative(self._definitions[formula], variable)
        if formula.is_Add:
            return sympy.Add(*(self._derivative(x, variable) for x in formula.args))
        symbols = formula.free_symbols
        inner = {x: self._derivative(x, variable) for x in symbols & self._definitions.keys()} | {variable: 1}
        return sympy.Add(
            *(formula.diff(x) * slope for x, slope in inner.items() if slope != 0 and x in symbols)
        )

    def _slopes(self, terms: Sequence[Weighted], name: str) -> list[Weighted]:
        """Return the terms' non-zero derivatives with respect to a name, with the same weights."""
        slopes = []
        for weight, formula in terms:
            slope = self._derivative(formula, self._symbol(ex.Name(name)))
            if slope != 0:
                slopes.append((weight, slope))
        return slopes

    def _to_formula(self, terms: Sequence[Weighted], sign: int = 1) -> ex.Expr:
        """Return `sign` times the sum of the terms, as a formula in the spec's names.

        Terms of one weight go together. A difference of adjoints takes the sign of its term.
        """
        groups: dict[sympy.Expr, sympy.Expr] = defaultdict(int)
        for weight, formula in terms:
            turn = -1 if weight.could_extract_minus_sign() else 1
            groups[turn * weight] += turn * sign * formula
        parts: list[ex.Expr] = []
        for weight, formula in groups.items():
            formula = formula if weight == 1 else _factored(formula)
            turn = -1 if weight.is_Add and formula.could_extract_minus_sign() else 1
            if weight.is_Add and formula != 0:
                factors = [from_sympy(x, self._leaves) for x in (turn * formula, turn * weight) if x != 1]
                parts.append(ex.multiply(factors))
            elif (product := formula * weight) != 0:
                parts.append(from_sympy(product, self._leaves))
        return ex.add([x for part in parts for x in (part.operands if isinstance(part, ex.Sum) else (part,))])

    def _rule(self, slopes: list[Weighted], name: str) -> ControlRule:
        """Return the rule for a control, given the terms of the Hamiltonian's slope in it."""
        control, curvatures = self._symbol(ex.Name(name)), self._slopes(slopes, name)
        slope, curvature = self._to_formula(slopes), self._to_formula(curvatures)
        if curvature == ex.ZERO or name in self.dynamics.reads(curvature):
            is_linear = curvature == ex.ZERO and name not in self.dynamics.reads(slope)
            return ControlRule(slope, curvature, None, is_linear)
        at_zero = {control: sympy.S.Zero}
        for symbol, formula in self._definitions.items():
            if formula.free_symbols & at_zero.keys():
                at_zero[symbol] = formula.xreplace(at_zero)
        rest = self._to_formula([(weight, x.xreplace(at_zero)) for weight, x in slopes], -1)
        if name in self.dynamics.reads(rest):
            return ControlRule(slope, curvature, None)
        divisors = [] if curvature == ex.ONE else [curvature]
        return ControlRule(slope, curvature, ex.multiply([rest], divisors))


def _factored(formula: sympy.Expr) -> sympy.Expr:
    """Return a short sum with its common factors taken out, if that makes it shorter."""
    if not (formula.is_Add and len(formula.args) < 7):
        return formula
    return min(formula, sympy.factor_terms(formula, clear=False), key=sympy.count_ops)
