"""Messages name an option as its reader would give it: as a flag in a command, or else as an argument.

Write the flag in backticks, perhaps with a value, as in `--at 30`, and give it a line in `ARGUMENTS`.
"""

import json
import re
from collections.abc import Callable

from compartc.diagnostics import options


def _text(value: str) -> str:
    """Return a flag's value as a quoted string."""
    return json.dumps(value, ensure_ascii=False)


def _scalar(value: str) -> str:
    """Return a flag's value as it is if it is a number or a placeholder such as `N`, and else quoted."""
    return value if re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?|[HNT…]", value) else _text(value)


def _list(value: str) -> str:
    """Return `a,b` as the list `["a", "b"]`."""
    return f"[{', '.join(map(_text, value.split(',')))}]"


def _pair(form: Callable[[str], str]) -> Callable[[str], str]:
    """Return a function that writes `name=value` as a dict, with the value written by `form`."""

    def written(value: str) -> str:
        name, equals, rest = value.partition("=")
        return f"{{{_text(name)}: {form(rest)}}}" if equals else _text(value)

    return written


_SAME_NAME = (
    "add ahead at atol backend boundary capacity defaults design doses draws "
    "every level maximize method minimize parameter "
    "certainty cost data dt origins params period population rtol runs samples "
    "scenario schedule seed starts step threads until "
    "varying window"
)
_OF_READING = (
    "dates",
    "decimal",
    "encoding",
    "sheet",
    "where",
    "weeks",
    "dated",
    "cumulative",
    "count",
    "sum-over",
    "sum-every",
    "missing",
)
_SWITCHES = ("backtest", "least-squares", "strata", "weighted")
# For each flag: the argument, and how its value is written there.
ARGUMENTS: dict[str, tuple[str, Callable[[str], str]]] = {
    **{name: (name, _scalar) for name in _SAME_NAME.split()},
    "infected": ("infected", _list),
    "estimate": ("estimate", lambda value: _pair(_text)(value) if "=" in value else _list(value)),
    **dict.fromkeys(_OF_READING, ("reading", _text)),
    "where": ("reading", _pair(_text)),
    "sum-every": ("reading", _scalar),
    **{name: (name.replace("-", "_"), _text) for name in _SWITCHES},
    "column": ("columns", _pair(_text)),
    "from": ("since", _scalar),
    "measure": ("measures", _text),
    "scheduler": ("client", _text),
    "set": ("params", _pair(_scalar)),
    "subject-to": ("subject_to", _text),
    "vary": ("vary", _pair(_text)),
}
_QUOTED = re.compile(r"`([^`\n]+)`")
# A header or a label that a shell would take apart.
_WITH_HEADER = re.compile(
    r'`(--(?:column|count|cumulative|sum-over|where)) (?!")((?:(?! --)[^`"])*?[ ()<>&;|*\'](?!--)[^`"]*)`'
)
# Whole commands.
_CALLS = {"analyze --strata": "analyze().to_dict()"}
_FLAG_OF = {name: name for name in ARGUMENTS} | {"client": "scheduler", "since": "from"}
# The codes whose messages may name an option by its bare word.
_OF_OPTIONS = ("E505", "E507")


def worded(text: str, code: str) -> str:
    """Return a message or hint with its options written as flags in a command, or else as arguments."""
    if not options._is_command_line:
        return _QUOTED.sub(_as_argument, text)
    return re.sub(r"(?<=depend on )`(\w+)`", r"`--\1`", text)


def _as_argument(quoted: re.Match[str]) -> str:
    """Return quoted flags as Python arguments: `--at 30` becomes `at=30`. Other text is kept."""
    first, *flags = re.split(r"(?:^| )--(?=[a-z])", quoted[1])
    pairs = [flag.partition(" ")[::2] for flag in flags]
    if first or not all(flag in ARGUMENTS for flag, _ in pairs):
        return f"`{_CALLS.get(quoted[1], quoted[1])}`"
    return f"`{', '.join(_argument(*pair) for pair in pairs)}`"


def _argument(flag: str, value: str) -> str:
    """Return the keyword argument that stands for one flag. `value` is empty if the flag has none."""
    name, form = ARGUMENTS[flag]
    if flag in _OF_READING:
        return f"{name}={{{_text(flag.replace('-', '_'))}: {form(value) if value else '…'}}}"
    if flag in _SWITCHES:
        return f"{name}=True"
    return f"{name}={form(value) if value else ''}"
