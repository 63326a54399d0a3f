"""The coefficient a of Castillo-Chavez and Song (2004) as a formula, and the condition for its sign."""

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar, cast

from compartc.analysis.exact.elimination import coefficients, conservation_laws, substituted
from compartc.analysis.exact.expand import Dual, Expander
from compartc.analysis.exact.factored import length
from compartc.analysis.exact.field import NoFormula, Rational, fraction
from compartc.analysis.exact.linear_algebra import solve_linear
from compartc.analysis.exact.signs import SignProver, share_limits, shares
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
    # of the parameters that keep to `limits`.
    condition: ex.Compare | None
    limits: list[ex.Expr]


class _SecondOrderExpander(Expander):
    """An Expander that replaces `exp` by its second-order series about the disease-free state."""

    is_general = True

    def _call(self, call: ex.Call) -> Dual:
        if call.function != "exp":
            return super()._call(call)
        field, exponent = self.field, self(call.operands[0])
        at_rest = substituted(exponent, {field.position(_STEP): field.zero})
        size = self._opaque(ex.Call((ex.Name("x"),), "exp"), {"x": at_rest})
        change = exponent - at_rest
        return Dual(size * (field.one + change + change * change / field.number(2)), {})


def normal_form_formulas(at_dfe: Expander, parameter: str, strain: list[str]) -> NormalFormFormulas:
    """Return the direction of the bifurcation at which `strain` invades as `parameter` varies.

    `at_dfe` is bound to the disease-free state, and `strain` lists the invader's infected compartments.
    """
    active, infected = at_dfe.frozen.infection.active, at_dfe.frozen.infection.infected
    expand = _SecondOrderExpander(at_dfe.frozen, at_dfe.field.budget, at_dfe.state)
    _bind_dependent_parameters(expand, parameter)
    field = expand.field
    dfe = [expand(at_dfe.field.formula(at_dfe(ex.Name(x)))) for x in active]
    # The rates are expanded in powers of `step`, at the state dfe + step * along.
    step = field.position(_STEP, 0.0)
    along = [field.position(ex.Name(f"`{name}")) for name in active]
    expand.unknowns += [step, *along]
    for name, value in zip(active, dfe, strict=True):
        expand.bind(name, value + field.generator(_STEP) * field.generator(ex.Name(f"`{name}")))
    first, second = zip(
        *(_taylor_coefficients(rate.value, step) for rate in expand.rates(active)), strict=True
    )
    jacobian = [[rate.slope(j) for j in along] for rate in first]
    laws = [
        [field.number(fraction(w)) for w in law]
        for law in conservation_laws(along, list(first), list(second))
    ]

    # One of the strain's equations follows from the others at the threshold, and says where that is.
    own = list(map(active.index, strain))
    varied = field.position(ex.Name(parameter))
    entry = next((i for i in own if any(x.reads([varied]) for x in jacobian[i])), own[0])
    exit_ = next((j for j in own if jacobian[entry][j].reads([varied])), own[-1])
    right = _null_vector([*jacobian[:entry], *jacobian[entry + 1 :], *laws], exit_, len(active), field.one)
    columns = [[jacobian[i][j] for i in own] for j in own if j != exit_]
    left = _null_vector(columns, own.index(entry), len(own), field.one)

    curved = sum((v * second[i] for v, i in zip(left, own, strict=True)), field.zero)
    overlap = sum((v * right[i] for v, i in zip(left, own, strict=True)), field.zero)
    cases = sum((right[active.index(name)] for name in infected), field.zero)
    a = field.number(2) * substituted(curved, dict(zip(along, right, strict=True))) / overlap / cases
    threshold = sum((x * w for x, w in zip(jacobian[entry], right, strict=True)), field.zero)
    forms = [a]
    critical: ex.Expr = ex.Summary((), "critical", parameter)
    parts = [field.of(part) for part in coefficients(threshold.top, varied)]
    # The parameter may also stand within a function, as in exp(-p * tau), where no polynomial shows it.
    is_hidden = any(parameter in ex.names_in(field.formula(part)) for part in parts)
    if len(parts) == 2 and not is_hidden:
        forms.insert(0, substituted(a, {varied: -parts[0] / parts[1]}))
        critical = field.formula(-parts[0] / parts[1])
    elif len(parts) == 3 and not parts[1] and not is_hidden and expand.frozen.parameters[parameter] > 0:
        critical = ex.Call((field.formula(-parts[0] / parts[2]),), "sqrt")
    formulas = [field.formula(form) for form in forms]
    if min(map(length, formulas)) > _LONGEST:
        raise NoFormula

    def shortest_at_threshold(candidates: Iterable[Formula]) -> Formula:
        return min((cast(Formula, ex.substitute(x, {parameter: critical})) for x in candidates), key=length)

    limits = shares(expand)
    conditions = [_positive_if(form, SignProver(field, limits)) for form in forms]
    condition = shortest_at_threshold(filter(None, conditions)) if all(conditions) else None
    return NormalFormFormulas(shortest_at_threshold(formulas), condition, share_limits(field, limits))


def _bind_dependent_parameters(expand: Expander, parameter: str) -> None:
    """Write out each parameter whose default follows the varied one, so that it takes its critical value."""
    graph, moving = expand.graph, {parameter}
    for name in graph.order:
        if name in graph.parameters and name != parameter and name not in expand.frozen.settings:
            default = graph.parameters[name].default
            if not moving.isdisjoint(graph.reads(default)):
                expand.bind(name, expand(default))
                moving.add(name)


def _taylor_coefficients(rate: Rational, step: int) -> tuple[Rational, Rational]:
    """Return the coefficients of step and step² in a rate, which must vanish at step = 0."""
    field = rate.field
    top, bottom = (
        [*map(field.of, coefficients(x, step)), field.zero, field.zero] for x in (rate.top, rate.bottom)
    )
    if top[0]:
        raise NoFormula
    first = top[1] / bottom[0]
    return first, (top[2] - first * bottom[1]) / bottom[0]


def _null_vector(rows: list[list[Rational]], unit: int, count: int, one: Rational) -> list[Rational]:
    """Return a null vector of `rows`, with `count` entries, of which entry `unit` is 1."""
    zero = one.field.zero
    scale = [*(one if j == unit else zero for j in range(count)), -one]
    return solve_linear([scale, *([*row, zero] for row in rows)])


def _positive_if(value: Rational, signs: SignProver) -> ex.Compare | None:
    """Return the condition under which a value is positive, or None if its sign is fixed."""
    field = value.field
    if signs(value) is not None:
        return None
    rest, of_unknown_sign = value, []
    for side, polynomial in ((1, value.top), (-1, value.bottom)):
        for factor, power in polynomial.factor()[1]:
            if signs(field.of(factor)) is None:
                rest /= field.of(factor) ** (side * int(power))
                if int(power) % 2:  # an even power cannot change the sign
                    of_unknown_sign.append(field.of(factor))
    deciding = math.prod(of_unknown_sign, start=field.number(signs(rest) or 0))
    if len(of_unknown_sign) != 1:
        return ex.Compare((field.formula(deciding), ex.ZERO), ">") if of_unknown_sign else None
    terms = list(deciding.top.terms())
    gains, losses = (
        field.of(field.ring.from_dict({powers: side * x for powers, x in terms if side * x > 0}))
        for side in (1, -1)
    )
    return ex.Compare((field.formula(gains), field.formula(losses)), ">")
