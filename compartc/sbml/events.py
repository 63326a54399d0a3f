"""Import of SBML's events, as the `at` and `when` lines of a spec."""

from typing import Any, NamedTuple

from compartc.diagnostics import CompartcError, printable
from compartc.language import expressions as ex
from compartc.language.printer import show, show_name
from compartc.model.evaluate import evaluate
from compartc.model.graph import Graph, Let
from compartc.sbml.maths import as_condition
from compartc.sbml.quantities import TIME, Quantities


class _ImportedEvent(NamedTuple):
    """An SBML event, with its formulas converted. `element` is libSBML's object."""

    element: Any
    condition: ex.Expr
    # By the name that is set, its value as formulas read it.
    values: dict[str, ex.Expr]
    delay: ex.Expr | None

    @property
    def timing(self) -> tuple[str, float] | None:
        """Return the relation and the time, if the trigger is the passing of a fixed time after 0; or
        None.
        """
        if not isinstance(self.condition, ex.Compare):
            return None
        left, right = self.condition.operands
        relation = self.condition.relation
        if right == TIME:
            left, right = right, left
            relation = ex.MIRRORED[relation]
        is_timed = (
            left == TIME and ex.is_literal(right) and relation in (">", ">=", "==") and evaluate(right) > 0
        )
        return (relation, evaluate(right)) if is_timed else None


def event_lines(quantities: Quantities, formulas: dict[str, ex.Expr]) -> list[str]:
    """Return the spec's lines for all events, after those of the parameters that they need.

    `formulas` are the model's named formulas, through which an event may read other names.

    Simultaneous events of a spec each see what those before them did. Where SBML wants the values from the
    moment of the trigger instead, one event stores them, and a later one applies them.
    """
    # The spec is not checked yet, so its graph has these formulas and nothing else.
    reads = Graph.model_construct(lets={x: Let.model_construct(value=y) for x, y in formulas.items()}).reads
    events = [event for x in quantities.events if (event := _convert_event(quantities, x)).values]
    memory: list[str] = []  # declarations of the parameters that store values
    first: list[str] = []  # events that store values
    last: list[str] = []  # events that change the model
    for k, event in enumerate(events):
        timing = event.timing
        trigger = event.element.getTrigger()
        values = event.values
        # These earlier events may fire at the same moment.
        simultaneous = [
            x for x in events[:k] if x.delay or not (timing and x.timing and x.timing[1] != timing[1])
        ]
        changed = {
            quantities.by_concentration.get(x, quantities.names[x])
            for other in simultaneous
            for x in other.values
        }
        if timing and timing[0] != ">":
            head = f"at {show(ex.exact(timing[1]))}"
        elif trigger.getInitialValue() and not timing:
            head = f"when {show(event.condition)} after start"
        else:
            head = f"when {show(event.condition)}"
        extra: list[str] = []
        if event.delay:
            head, values, extra = _delayed_event(quantities, event, k + 1, head, memory, first)
        elif event.element.getUseValuesFromTriggerTime() and changed & reads(*values.values()):
            due = quantities.fresh(f"due_{k + 1}")
            held = {x: quantities.fresh(f"next_{x}") for x in values}
            memory.append(f"param {', '.join(f'{name} = 0' for name in (due, *held.values()))}")
            first.append(
                f"{head}: {due} = 1; {'; '.join(f'{held[x]} = {show(value)}' for x, value in values.items())}"
            )
            head = f"when {due} == 1"
            values = {x: ex.Name(name) for x, name in held.items()}
            extra = [f"{due} = 0"]
        if not (trigger.getPersistent() or event.delay) and changed & reads(event.condition):
            values = {x: ex.If((event.condition, value, quantities.now(x))) for x, value in values.items()}
        note = printable(" ".join((event.element.getName() or event.element.getId()).split()))
        line = f"{head}: {'; '.join([*_actions(quantities, values), *extra])}"
        last.append(f"{line}  # {note}" if note else line)
    return memory + first + last


def _delayed_event(
    quantities: Quantities, event: _ImportedEvent, number: int, head: str, memory: list[str], first: list[str]
) -> tuple[str, dict[str, ex.Expr], list[str]]:
    """Return the head, the values and the further actions of an event that has a delay.

    The trigger only counts, and the event follows the delayed count, so any number of its occurrences can
    wait at once. The lines for that are appended to `memory` and `first`.
    """

    def earlier(name: str) -> ex.Expr:
        assert event.delay
        return ex.Call((ex.Name(name), event.delay), "delay")

    count, done = (quantities.fresh(f"{x}_{number}") for x in ("triggered", "done"))
    values = event.values
    noted = {count: f"{count} + 1"}
    names = [done]
    if event.element.getUseValuesFromTriggerTime():
        held = {x: quantities.fresh(f"next_{x}") for x in values}
        noted = noted | {held[x]: show(value) for x, value in values.items()}
        values = {x: earlier(held[x]) for x in values}
    if not event.element.getTrigger().getPersistent():
        lapses, then = (quantities.fresh(f"{x}_{number}") for x in ("lapses", "lapses_then"))
        first.append(f"when not ({show(event.condition)}) after start: {lapses} = {lapses} + 1")
        has_lasted = ex.Compare((earlier(then), ex.Name(lapses)), "==")
        values = {x: ex.If((has_lasted, value, quantities.now(x))) for x, value in values.items()}
        noted[then] = lapses
        names.append(lapses)
    memory.append(f"param {', '.join(f'{name} = 0' for name in (*noted, *names))}")
    first.append(f"{head}: {'; '.join(f'{name} = {value}' for name, value in noted.items())}")
    return f"when {show(earlier(count))} > {done}", values, [f"{done} = {show(earlier(count))}"]


def _convert_event(quantities: Quantities, event: Any) -> _ImportedEvent:
    """Return libSBML's event with its formulas converted. A delay that changes is refused."""
    element = event.getDelay()
    delay = quantities.formula(element) if element and element.isSetMath() else None
    if delay and not quantities.is_fixed(delay):
        raise CompartcError(quantities.document.refusal(event.getDelay(), "an event's delay that changes"))
    values = {x.getVariable(): quantities.formula(x) for x in event.event_assignments if x.isSetMath()}
    return _ImportedEvent(
        event,
        as_condition(quantities.formula(event.getTrigger())),
        values,
        None if delay == ex.ZERO else delay,
    )


def _actions(quantities: Quantities, values: dict[str, ex.Expr]) -> list[str]:
    """Return the spec's assignments for these values, with concentrations turned into amounts as needed."""
    actions = []
    for name, value in values.items():
        target = quantities.by_concentration.get(name, quantities.names[name])
        amount = value if name in quantities.by_concentration else quantities.as_amount(name, value)
        actions.append(f"{show_name(target)} = {show(amount)}")
    return actions
