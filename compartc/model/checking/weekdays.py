"""Declares what `observe cases ~ … with weekdays` stands for: seven parameters, and a let that picks one.

They are `cases_monday` to `cases_sunday`, and `cases_weekday`. So that their mean is 1, one day's default is
what the others leave of 7. That day is Wednesday, which is the least likely to be a day without reports.
"""

from compartc.diagnostics import Findings, Span
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.language.parser import Spec
from compartc.model.graph import DAY_NAMES, REMAINING_DAY

_WEEK = ex.exact(7)


def factor_names(series: str) -> tuple[str, ...]:
    """Return the names of a series' seven factors, from Monday's on."""
    return tuple(f"{series}_{day.lower()}" for day in DAY_NAMES)


def todays_factor(series: str, span: Span) -> ex.Name:
    """Return the name of the let that has the series' factor at the time `t`."""
    return ex.Name(f"{series}_weekday", span=span)


def with_weekday_declarations(spec: Spec, findings: Findings) -> Spec:
    """Return the spec with the declarations for each `with weekdays`. After an error, that is dropped."""
    has_dates = any(isinstance(x, st.Time) and x.origin for x in spec.statements)
    declared = {x.target.name: x for x in spec.statements if isinstance(x, st.Declaration)}
    statements: list[st.Statement] = []
    added: dict[str, list[st.Statement]] = {}
    for item in spec.statements:
        if isinstance(item, st.Observe) and item.weekdays:
            series, span = item.target.name, item.weekdays
            taken = [x for x in (*factor_names(series), todays_factor(series, span).name) if x in declared]
            if not has_dates:
                hint = "give the spec a first day, as in `time 0 to 100 from 2020-03-01`"
                findings.add("E219", span, "without dates, no row has a day of the week", hint)
            elif taken:
                message = f"`with weekdays` declares `{taken[0]}`, and so does the spec"
                findings.add("E219", declared[taken[0]].target.span, message, "remove this, or rename it")
            else:
                added[series] = _declarations(series, span)
            if series not in added:
                item = item._replace(weekdays=None)
        statements.append(item)
    return spec._replace(statements=statements + [x for group in added.values() for x in group])


def _declarations(series: str, span: Span) -> list[st.Statement]:
    """Return the statements that declare a series' factors and its let."""
    names = [ex.Name(name, span=span) for name in factor_names(series)]
    free = [name for k, name in enumerate(names) if k != REMAINING_DAY]
    rest = ex.Call((ex.subtract(_WEEK, *free), ex.ZERO), "max", span=span)
    statements: list[st.Statement] = [
        st.Param(name, ex.ONE if name in free else rest, (ex.ZERO, _WEEK), f"factor of {series} on {day}s")
        for name, day in zip(names, DAY_NAMES, strict=True)
    ]
    weekday = ex.Call((ex.Name("t", span=span),), "weekday", span=span)
    factor: ex.Expr = names[-1]
    for number in range(6, 0, -1):
        is_today = ex.Compare((weekday, ex.exact(number)), "==", span=span)
        factor = ex.If((is_today, names[number - 1], factor), span=span)
    # Dividing by the mean keeps it at 1 where a user sets all seven, or the six exceed 7.
    scaled = ex.multiply([_WEEK, factor], [ex.add([*names], span)], span)
    return [*statements, st.Let(todays_factor(series, span), scaled, is_output=False)]
