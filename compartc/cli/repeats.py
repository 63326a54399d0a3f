"""Finds the options that a command line gives more than once, where only the last value can count."""

import copy
from typing import Any

from compartc.diagnostics import Diagnostic
from compartc.diagnostics.options import on_the_command_line
from compartc.spelling import canonical, listed, split_element


@on_the_command_line()
def repeat_warnings(command: Any, context: Any, arguments: list[str]) -> list[Diagnostic]:
    """Return a warning for each option whose earlier values a later one replaces.

    `command` is one of Typer's, and must already have accepted the `arguments`.
    """
    given = _all_values(command, context, arguments)
    warnings = []
    for option in command.params:
        values = given.get(option.name)
        if not _takes_values(option) or not values:
            continue
        flag = max(option.opts, key=len)
        if flag == "--set":
            warnings += _names_set_again(values)
        elif not option.multiple:
            warnings += _replaced(flag, values[:-1], values[-1])
    return warnings


def _takes_values(parameter: Any) -> bool:
    return parameter.param_type_name == "option" and not parameter.is_flag


def _all_values(command: Any, context: Any, arguments: list[str]) -> dict[str, Any]:
    """Parse the arguments as if every option could be repeated, and return the texts of each by its name."""
    lenient = copy.copy(command)
    lenient.params = [copy.copy(parameter) for parameter in command.params]
    for parameter in lenient.params:
        if _takes_values(parameter):
            parameter.multiple = True
    values, _, _ = lenient.make_parser(context).parse_args(list(arguments))
    return values


def _names_set_again(settings: list[str]) -> list[Diagnostic]:
    """Return a warning for each `--set` that replaces earlier ones: of its name, or of a stratum of it."""
    by_target: dict[tuple[str, ...], list[str]] = {}
    for setting in settings:
        name, labels = split_element(canonical(setting.rpartition("=")[0].strip().strip("`")))
        target = (name, *labels)
        covered = [x for x in by_target if x == target or (x[0] == name and not labels)]
        earlier = [text for x in covered for text in by_target.pop(x)]
        by_target[target] = [*earlier, setting]
    warnings = []
    for texts in by_target.values():
        warnings += _replaced("--set", texts[:-1], texts[-1])
    return warnings


def _replaced(flag: str, earlier: list[str], last: str) -> list[Diagnostic]:
    """Return the warning, unless the earlier values only repeat the last."""
    lost = [f"{flag} {value}" for value in dict.fromkeys(earlier) if value != last]
    if not lost:
        return []
    verb = "is" if len(lost) == 1 else "are"
    message = f"{listed(lost)} {verb} passed over, as `{flag} {last}` comes later"
    return [Diagnostic("W507", message, "give it once, or run the command once for each value")]
