"""Proofs that solutions stay non-negative, and bounded.

The first is Nagumo's (1942) condition that the vector field points inwards on the boundary. The second
compares each population's total with a linear differential inequality.
"""

from collections.abc import Iterator

from compartc.analysis.exact.elimination import coefficients_in, substituted
from compartc.analysis.exact.proofs.enclosures import EnclosingExpander
from compartc.analysis.exact.proofs.theorem import ProofObstacle, Theorem
from compartc.analysis.exact.rational_functions import Budget, NoFormula, RationalFunction, depends_on
from compartc.analysis.exact.statements import Display, Passage, names
from compartc.analysis.exact.symbols import total_name
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.model.graph import Event, Flow
from compartc.model.infection.roles import pools


def _net_inflows(expander: EnclosingExpander, group: list[str]) -> Iterator[tuple[Flow, RationalFunction]]:
    """Yield each flow that changes the total of these compartments, and the rate at which it adds to it."""
    for flow in expander.graph.flows:
        if net := sum(change for name, change in flow.changes.items() if name in group):
            try:
                yield flow, expander.field.number(net) * expander(flow.rate)
            except NoFormula:
                if expander.field.budget.is_spent:
                    raise
                raise ProofObstacle("the sign of ", flow.rate, " is not known") from None


def non_negative(frozen: FrozenModel, budget: Budget, as_numbers: bool) -> Theorem:
    """Prove that no compartment falls while it is empty and the others are not negative."""
    graph = frozen.graph
    enclosure = EnclosingExpander(frozen, budget, as_numbers)
    for name in graph.compartments:
        expander = EnclosingExpander(frozen, budget, as_numbers, empty=name)
        gains = list(_net_inflows(expander, [name]))
        doubtful = [flow for flow, gain in gains if not expander.signs.is_nonnegative(gain)]
        if doubtful and not expander.signs.is_nonnegative(
            sum((gain for _, gain in gains), expander.field.zero)
        ):
            raise ProofObstacle(
                "the term ", doubtful[0].rate, " may lower ", ex.Name(name), " while that is 0"
            )
    start = ex.exact(graph.clock.start)
    later_events = [x for x in graph.events if not (x.timed and not x.period and x.trigger == start)]
    for event in later_events:
        remaining = {
            x.target: enclosure(x.value) for x in event.assignments if x.target in graph.compartments
        }
        for move in event.moves:
            if move.source:
                remaining[move.source.name] = remaining.get(
                    move.source.name, enclosure(move.source)
                ) - enclosure(move.amount)
        amounts = [*remaining.values(), *(enclosure(move.amount) for move in event.moves)]
        if not all(map(enclosure.signs.is_nonnegative, amounts)):
            raise ProofObstacle(
                f"`{graph.source.excerpt(event.span)}` may ask for more than a compartment contains"
            )
    summary = ("no compartment can fall while it is empty and the others are not negative",)
    seeding: Passage = [("This holds from any non-negative state after the events at the start.",)]
    return Theorem(
        summary, seeding if len(later_events) < len(graph.events) else [], enclosure.parameter_conditions
    )


def bounded(frozen: FrozenModel, budget: Budget, as_numbers: bool) -> Theorem:
    """Prove, pool by pool, that each total N never grows or obeys N' <= gain - loss * N."""
    expander = EnclosingExpander(frozen, budget, as_numbers)
    graph = frozen.graph
    pending = pools(graph, frozen.infection.active)
    argument = Passage()
    for event in graph.events:
        if _may_add(event, pending):
            raise ProofObstacle(f"`{graph.source.excerpt(event.span)}` may add to the population without end")
    while pending:
        obstacles = []
        unbounded_so_far = [name for pool in pending for name in pool]
        for pool in list(pending):
            try:
                argument += _bound_argument(expander, pool, unbounded_so_far)
                pending.remove(pool)
            except ProofObstacle as obstacle:
                obstacles.append(obstacle)
        if pending and len(unbounded_so_far) == sum(map(len, pending)):
            raise obstacles[0]
    if left_out := [name for name in graph.compartments if name not in frozen.infection.active]:
        argument.append(("This leaves out what only accumulates: ", *names(left_out), "."))
    return Theorem(
        ("adding up the equations bounds each population",), argument, expander.parameter_conditions
    )


def _may_add(event: Event, groups: list[list[str]]) -> bool:
    """Return whether an event may add to one of these pools, other than once at a literal time."""
    if event.timed and not event.period and ex.is_literal(event.trigger):
        return False
    ends = [(move.source and move.source.name, move.target and move.target.name) for move in event.moves]
    ends += [(None, setting.target) for setting in event.assignments]
    return any(target in pool and source not in pool for source, target in ends for pool in groups)


def _bound_argument(expander: EnclosingExpander, pool: list[str], unbounded_so_far: list[str]) -> Passage:
    """Return the argument that a pool's total N is bounded, or raise ProofObstacle.

    It shows that N' <= supply - loss × N, with a bounded supply and a positive, constant loss.
    `unbounded_so_far` lists the compartments that have no bound yet, on which the supply may not depend.
    """
    field = expander.field
    inflows = list(_net_inflows(expander, pool))
    signs = expander.signs  # read after the inflows, which may add generators
    change = sum((inflow for _, inflow in inflows), field.zero)
    total = ex.add([ex.Name(name) for name in pool])
    sign = signs(change)
    if sign in (0, -1):
        return [(total, " never grows." if sign else " is constant.")]

    empty_pool = {field.index_of(ex.Name(name)): field.zero for name in pool}
    polynomial_part = sum(
        (x for _, x in inflows if not depends_on(x.denominator, expander.unknowns)), field.zero
    )
    supply = substituted(polynomial_part, empty_pool)
    # The terms that the argument keeps. It must then be shown that the others only lower N'.
    kept_terms = supply
    losses = []
    for name in pool:
        x = expander(ex.Name(name))
        linear, quadratic = _own_coefficients(expander, polynomial_part, name)
        kept_terms += linear * x
        loss = -linear
        if signs(linear) == 1 and signs(quadratic) == -1:
            # Logistic growth: a x - b x² is at most a² / b - a x.
            loss = linear
            supply -= linear * linear / quadratic
            kept_terms += quadratic * x * x
        if not depends_on(loss.denominator, expander.varying):
            # A loss that comes and goes, such as a campaign, only helps.
            steady = substituted(loss, dict.fromkeys(expander.varying, field.zero))
            if signs.is_nonnegative(loss - steady):
                loss = steady
        if loss.depends_on(expander.varying) or signs(loss) != 1 or not float(loss):
            raise ProofObstacle("the total ", total, " loses no fixed share of ", ex.Name(name))
        losses.append(loss)

    unlimited = [*expander.unbounded, *(field.index_of(ex.Name(name)) for name in unbounded_so_far)]
    is_supply_bounded = not (supply.depends_on(unlimited) or depends_on(supply.denominator, expander.varying))
    if not (is_supply_bounded and signs.is_nonnegative(kept_terms - change)):
        suspects = (flow.rate for flow, x in inflows if x.depends_on(expander.varying) and signs(x) != -1)
        raise ProofObstacle("no bound is known for ", next(suspects, total), ", which adds to ", total)

    smallest = [x for x in losses if not any(signs(x - other) == 1 for other in losses)]
    loss_formulas = tuple(dict.fromkeys(map(field.formula, smallest)))
    loss_formula = loss_formulas[0] if len(loss_formulas) == 1 else ex.Call(loss_formulas, "min")
    enclosures = expander.varying[len(expander.unknowns) :]
    if supply.depends_on(enclosures):  # those generators have no formula to show
        supply_formula = ex.add(
            [flow.rate for flow, x in inflows if substituted(field.from_polynomial(x.numerator), empty_pool)]
        )
    else:
        supply_formula = field.formula(supply)
    symbol = total_name(expander.graph, pool)
    argument: Passage = []
    if len(pool) > 1:
        argument.append(("With ", ex.Compare((ex.Name(symbol), total), "=="), ","))
    upper = ex.subtract(supply_formula, ex.multiply([loss_formula, ex.Name(symbol)]))
    argument.append(Display(ex.Name(f"{symbol}'"), "<=", upper))
    return argument


def _own_coefficients(
    expander: EnclosingExpander, rate: RationalFunction, name: str
) -> tuple[RationalFunction, RationalFunction]:
    """Return the coefficients of x and x² in a rate, for the compartment x with all the others empty."""
    field = expander.field
    x = field.index_of(ex.Name(name))
    alone = substituted(rate, {other: field.zero for other in expander.unknowns if other != x})
    denominator = field.from_polynomial(alone.denominator)
    by_power = [field.from_polynomial(part) / denominator for part in coefficients_in(alone.numerator, x)]
    by_power += [field.zero, field.zero]
    return by_power[1], by_power[2]
