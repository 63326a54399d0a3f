"""Checks the `time` statement."""

import math

from compartc.diagnostics import Findings
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.model.evaluate import evaluate
from compartc.model.graph import Clock
from compartc.timegrid import is_on_grid


def build_clock(time: st.Time | None, findings: Findings) -> Clock:
    """Return the clock of the `time` statement, or the default one, and report its faults."""
    if time is None:
        return Clock()
    origin = time.origin or (time.start if isinstance(time.start, ex.Date) else None)
    calendar = Clock(first_day=origin.value if origin else None)

    def number(expr: ex.Expr, fallback: float) -> float:
        """Return a date or a constant as a time. For anything else, report it and return `fallback`."""
        if isinstance(expr, ex.Date) and expr is not time.step:
            if calendar.first_day:
                return calendar.time_of(expr.value)
            findings.add("E207", expr.span, "this date has nothing to count from", "add `from YYYY-MM-DD`")
        elif not ex.names_in(expr) and math.isfinite(value := evaluate(expr)):
            return value
        else:
            hint = f"write a number; {option('until')} and {option('step')} change the times of one run"
            findings.add("E207", expr.span, "this is not a plain, finite number", hint)
        return fallback

    start = number(time.start, 0.0)
    if isinstance(time.start, ex.Date):
        calendar = Clock(first_day=time.start.value)
    calendar = calendar.model_copy(update={"start": start})
    step = number(time.step, 1.0) if time.step else 1.0
    end = number(time.end, start + abs(step) or 1.0)
    if time.step and step <= 0:
        findings.add("E207", time.step.span, "the step must be positive", "write, say, `step 1`")
        step = 1.0
    elif end <= start:
        findings.add("E207", time.end.span, "the end must come after the start", "write `time START to END`")
    elif time.discrete and not is_on_grid(end, start, step):
        hint = f"end a whole number of steps of {step:g} after {start:g}"
        findings.add("E207", time.end.span, "the end falls between two steps", hint)
    return calendar.model_copy(update={"end": end, "step": step, "discrete": time.discrete})
