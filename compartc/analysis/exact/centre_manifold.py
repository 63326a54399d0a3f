"""The coefficient a of Castillo-Chavez and Song (2004, theorem 4.1) as a formula, and when it is positive.

With the left and right null vectors v and w of the disease-free Jacobian at R0 = 1, a = v · D²f(w, w). They
are scaled so that v · w = 1, and so that the infected entries of w add up to 1.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar, cast

from compartc.analysis.exact.elimination import coefficients_in, conservation_laws, substituted
from compartc.analysis.exact.expander import Dual, Expander
from compartc.analysis.exact.factored import length
from compartc.analysis.exact.linear_algebra import solve_linear
from compartc.analysis.exact.rational_functions import NoFormula, RationalFunction, to_fraction
from compartc.analysis.exact.signs import SignProver, proportion_conditions, proportion_simplices
from compartc.language import expressions as ex

Formula = TypeVar("Formula", bound=ex.Expr)

_LONGEST = 90
_STEP = ex.Name("`step")


class NormalFormFormulas(NamedTuple):
    """The coefficient a, whose sign says whether the bifurcation at R0 = 1 is forward or backward.

    The bifurcation parameter p is replaced by its critical value: a formula, or else `critical(p)`.
    """

    a: ex.Expr
    # The bifurcation is backward exactly if this holds. With None, a has one sign for all positive values
    # of the parameters that keep to `parameter_conditions`.
    condition: ex.Compare | None
    parameter_conditions: list[ex.Expr]


class _SecondOrderExpander(Expander):
    """An Expander that replaces `exp` by its second-order series about the disease-free state."""

    is_general = True

    def _call(self, call: ex.Call) -> Dual:
        """Expand a call. exp(x0 + h) becomes exp(x0) (1 + h + h² / 2), where x0 is its value at step = 0."""
        if call.function != "exp":
            return super()._call(call)
        field = self.field
        exponent = self(call.operands[0])
        at_rest = substituted(exponent, {field.index_of(_STEP): field.zero})
        size = self._as_generator(ex.Call((ex.Name("x"),), "exp"), {"x": at_rest})
        change = exponent - at_rest
        return Dual(size * (field.one + change + change * change / field.number(2)), {})


def normal_form_formulas(at_dfe: Expander, parameter: str, strain: list[str]) -> NormalFormFormulas:
    """Return the direction of the bifurcation at which `strain` invades as `parameter` varies.

    `at_dfe` is bound to the disease-free state, and `strain` lists the invader's infected compartments.
    """
    expander = _SecondOrderExpander(at_dfe.frozen, at_dfe.field.budget, at_dfe.state)
    _bind_dependent_parameters(expander, parameter)
    field = expander.field
    a, threshold = _coefficient_a(expander, at_dfe, parameter, strain)

    # Solve `threshold` = 0 for the parameter, where that is linear or a pure square.
    varied = field.index_of(ex.Name(parameter))
    by_power = [field.from_polynomial(part) for part in coefficients_in(threshold.numerator, varied)]
    # The parameter may also stand within a function, as in exp(-p * tau), where no polynomial shows it.
    is_hidden = any(parameter in ex.names_in(field.formula(part)) for part in by_power)
    forms_of_a = [a]
    critical: ex.Expr = ex.Summary((), "critical", parameter)
    if len(by_power) == 2 and not is_hidden:
        root = -by_power[0] / by_power[1]
        forms_of_a.insert(0, substituted(a, {varied: root}))
        critical = field.formula(root)
    elif (
        len(by_power) == 3 and not by_power[1] and not is_hidden and expander.frozen.parameters[parameter] > 0
    ):
        critical = ex.Call((field.formula(-by_power[0] / by_power[2]),), "sqrt")
    formulas = [field.formula(form) for form in forms_of_a]
    if min(map(length, formulas)) > _LONGEST:
        raise NoFormula

    def shortest_at_threshold(candidates: Iterable[Formula]) -> Formula:
        return min((cast(Formula, ex.substitute(x, {parameter: critical})) for x in candidates), key=length)

    proportions = proportion_simplices(expander)
    conditions = [_positive_if(form, SignProver(field, proportions)) for form in forms_of_a]
    condition = shortest_at_threshold(filter(None, conditions)) if all(conditions) else None
    return NormalFormFormulas(
        shortest_at_threshold(formulas), condition, proportion_conditions(field, proportions)
    )


def _coefficient_a(
    expander: Expander, at_dfe: Expander, parameter: str, strain: list[str]
) -> tuple[RationalFunction, RationalFunction]:
    """Return the coefficient a, and a function of the parameters that is 0 at the threshold."""
    field = expander.field
    active, infected = at_dfe.frozen.infection.active, at_dfe.frozen.infection.infected
    # The rates are expanded in powers of `step`, at the state dfe + step * direction.
    dfe = [expander(at_dfe.field.formula(at_dfe(ex.Name(name)))) for name in active]
    step = field.index_of(_STEP, 0.0)
    direction = [field.index_of(ex.Name(f"`{name}")) for name in active]
    expander.unknowns += [step, *direction]
    for name, value in zip(active, dfe, strict=True):
        expander.bind(name, value + field.generator(_STEP) * field.generator(ex.Name(f"`{name}")))
    series = [_taylor_coefficients(rate.value, step) for rate in expander.rates(active)]
    linear_terms = [first for first, _ in series]
    quadratic_terms = [second for _, second in series]
    jacobian = [[term.derivative(j) for j in direction] for term in linear_terms]
    laws = [
        [field.number(to_fraction(weight)) for weight in law]
        for law in conservation_laws(direction, linear_terms, quadratic_terms)
    ]

    # At the threshold, one of the strain's equations follows from the others. So the null vectors leave out
    # one row and one column, with the parameter in them if it can be. That row then gives the threshold.
    members = [active.index(name) for name in strain]
    varied = [field.index_of(ex.Name(parameter))]
    row = next((i for i in members if any(entry.depends_on(varied) for entry in jacobian[i])), members[0])
    column = next((j for j in members if jacobian[row][j].depends_on(varied)), members[-1])
    right = _null_vector([*jacobian[:row], *jacobian[row + 1 :], *laws], column, len(active), field.one)
    other_columns = [[jacobian[i][j] for i in members] for j in members if j != column]
    left = _null_vector(other_columns, members.index(row), len(members), field.one)

    curvature = sum((v * quadratic_terms[i] for v, i in zip(left, members, strict=True)), field.zero)
    left_dot_right = sum((v * right[i] for v, i in zip(left, members, strict=True)), field.zero)
    cases = sum((right[active.index(name)] for name in infected), field.zero)
    a = (
        field.number(2)
        * substituted(curvature, dict(zip(direction, right, strict=True)))
        / left_dot_right
        / cases
    )
    threshold = sum((entry * w for entry, w in zip(jacobian[row], right, strict=True)), field.zero)
    return a, threshold


def _bind_dependent_parameters(expander: Expander, parameter: str) -> None:
    """Write out each parameter whose default follows the varied one, so that it takes its critical value."""
    graph = expander.graph
    moving = {parameter}
    for name in graph.order:
        if name in graph.parameters and name != parameter and name not in expander.frozen.settings:
            default = graph.parameters[name].default
            if not moving.isdisjoint(graph.reads(default)):
                expander.bind(name, expander(default))
                moving.add(name)


def _taylor_coefficients(rate: RationalFunction, step: int) -> tuple[RationalFunction, RationalFunction]:
    """Return the coefficients of step and step² in a rate, which must vanish at step = 0."""
    field = rate.field
    numerator, denominator = (
        [*map(field.from_polynomial, coefficients_in(x, step)), field.zero, field.zero]
        for x in (rate.numerator, rate.denominator)
    )
    if numerator[0]:
        raise NoFormula
    first = numerator[1] / denominator[0]
    return first, (numerator[2] - first * denominator[1]) / denominator[0]


def _null_vector(
    rows: list[list[RationalFunction]], unit: int, count: int, one: RationalFunction
) -> list[RationalFunction]:
    """Return a null vector of `rows`, with `count` entries, of which entry `unit` is 1."""
    zero = one.field.zero
    normalisation = [*(one if j == unit else zero for j in range(count)), -one]
    return solve_linear([normalisation, *([*row, zero] for row in rows)])


def _positive_if(value: RationalFunction, signs: SignProver) -> ex.Compare | None:
    """Return the condition under which a value is positive, or None if its sign is fixed."""
    field = value.field
    if signs(value) is not None:
        return None
    of_known_sign = value
    of_unknown_sign = []
    for side, polynomial in ((1, value.numerator), (-1, value.denominator)):
        for factor, power in polynomial.factor()[1]:
            if signs(field.from_polynomial(factor)) is None:
                of_known_sign /= field.from_polynomial(factor) ** (side * int(power))
                if int(power) % 2:  # an even power cannot change the sign
                    of_unknown_sign.append(field.from_polynomial(factor))
    deciding = math.prod(of_unknown_sign, start=field.number(signs(of_known_sign) or 0))
    if len(of_unknown_sign) != 1:
        return ex.Compare((field.formula(deciding), ex.ZERO), ">") if of_unknown_sign else None
    terms = list(deciding.numerator.terms())
    gains, losses = (
        field.from_polynomial(field.ring.from_dict({powers: side * x for powers, x in terms if side * x > 0}))
        for side in (1, -1)
    )
    return ex.Compare((field.formula(gains), field.formula(losses)), ">")
