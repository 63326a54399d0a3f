"""SBML's events as the language's."""

from typing import Any, NamedTuple

from compartc.diagnostics import CompartcError, printable
from compartc.language import expressions as ex
from compartc.language.printer import show, show_name
from compartc.model.evaluate import evaluate
from compartc.model.graph import Graph, Let
from compartc.sbml.maths import truth
from compartc.sbml.quantities import TIME, Quantities


class _Event(NamedTuple):
    element: Any
    condition: ex.Expr
    # By the name that is set, its value as formulas read it.
    values: dict[str, ex.Expr]
    delay: ex.Expr | None

    @property
    def timing(self) -> tuple[str, float] | None:
        """The relation and the time, if it is the passing of a fixed time."""
        if not isinstance(self.condition, ex.Compare):
            return None
        (left, right), relation = self.condition.operands, self.condition.relation
        left, right, relation = (
            (right, left, ex.MIRRORED[relation]) if right == TIME else (left, right, relation)
        )
        is_timed = (
            left == TIME and ex.is_literal(right) and relation in (">", ">=", "==") and evaluate(right) > 0
        )
        return (relation, evaluate(right)) if is_timed else None


def event_lines(quantities: Quantities, formulas: dict[str, ex.Expr]) -> list[str]:
    """`formulas` are those of the lets, and of the parameters that follow others.

    Simultaneous events of a spec each see what those before them did. Where SBML wants the values from the
    moment of the trigger instead, one event takes them down, and a later one applies them.
    """
    # The spec is not checked yet, so its graph has these formulas and nothing else.
    reads = Graph.model_construct(lets={x: Let.model_construct(value=y) for x, y in formulas.items()}).reads
    events = [event for x in quantities.events if (event := _read(quantities, x)).values]
    memory, first, last = list[str](), list[str](), list[str]()
    for k, event in enumerate(events):
        timing, trigger, values = event.timing, event.element.getTrigger(), event.values
        rivals = [x for x in events[:k] if x.delay or not (timing and x.timing and x.timing[1] != timing[1])]
        changed = {
            quantities.by_concentration.get(x, quantities.names[x]) for rival in rivals for x in rival.values
        }
        head = f"when {show(event.condition)}" + " after start" * (trigger.getInitialValue() and not timing)
        head = f"at {show(ex.exact(timing[1]))}" if timing and timing[0] != ">" else head
        extra: list[str] = []
        if event.delay:
            head, values, extra = _delayed(quantities, event, k + 1, head, memory, first)
        elif event.element.getUseValuesFromTriggerTime() and changed & reads(*values.values()):
            due, held = quantities.fresh(f"due_{k + 1}"), {x: quantities.fresh(f"next_{x}") for x in values}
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
        last.append(
            f"{head}: {'; '.join([*_actions(quantities, values), *extra])}" + f"  # {note}" * bool(note)
        )
    return memory + first + last


def _delayed(
    quantities: Quantities, event: _Event, number: int, head: str, memory: list[str], first: list[str]
) -> tuple[str, dict[str, ex.Expr], list[str]]:
    """Its head, values and further actions. The trigger only counts, and the event follows the count.

    So any number of its occurrences can wait at once. `memory` and `first` gain the lines for that.
    """

    def earlier(name: str) -> ex.Expr:
        assert event.delay
        return ex.Call((ex.Name(name), event.delay), "delay")

    count, done = (quantities.fresh(f"{x}_{number}") for x in ("triggered", "done"))
    values, noted = event.values, {count: f"{count} + 1"}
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
        noted[then], names = lapses, [*names, lapses]
    memory.append(f"param {', '.join(f'{name} = 0' for name in (*noted, *names))}")
    first.append(f"{head}: {'; '.join(f'{name} = {value}' for name, value in noted.items())}")
    return f"when {show(earlier(count))} > {done}", values, [f"{done} = {show(earlier(count))}"]


def _read(quantities: Quantities, event: Any) -> _Event:
    delay = quantities.formula(x) if (x := event.getDelay()) and x.isSetMath() else None
    if delay and not quantities.is_fixed(delay):
        raise CompartcError(quantities.document.refusal(event.getDelay(), "an event's delay that changes"))
    values = {x.getVariable(): quantities.formula(x) for x in event.event_assignments if x.isSetMath()}
    return _Event(
        event, truth(quantities.formula(event.getTrigger())), values, None if delay == ex.ZERO else delay
    )


def _actions(quantities: Quantities, values: dict[str, ex.Expr]) -> list[str]:
    actions = []
    for name, value in values.items():
        target = quantities.by_concentration.get(name, quantities.names[name])
        amount = value if name in quantities.by_concentration else quantities.as_amount(name, value)
        actions.append(f"{show_name(target)} = {show(amount)}")
    return actions
