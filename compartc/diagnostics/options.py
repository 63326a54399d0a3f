"""Names an option in a message as its reader would give it: as a flag in a command, or else as a keyword.

    hint = f"give {option('period', 'previous')}"

That hint has `--period previous` on the command line, and `period="previous"` in Python. The text is made at
once, so call `option` where the message is built, and never in a module's constant.
"""

import contextlib
import json
import numbers
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

_SAME_NAME = (
    "add ahead at atol backend backtest boundary capacity certainty cost data defaults design doses draws dt "
    "estimate every filter infected least_squares level maximize method minimize only origins parameter "
    "params particles period population rtol runs samples scenario schedule seed starts step subject_to "
    "hub hub_samples hub_series hub_task threads until vary varying weighted window"
)
# In Python these are keys of the argument `reading`.
READING_OPTIONS = (
    "dates",
    "decimal",
    "encoding",
    "sheet",
    "where",
    "weeks",
    "dated",
    "cumulative",
    "count",
    "sum_over",
    "sum_every",
    "missing",
    "as_of",
    "revisions",
)
# The flag of each option, by its name in Python.
FLAGS = {name: "--" + name.replace("_", "-") for name in (*_SAME_NAME.split(), *READING_OPTIONS)} | {
    "client": "--scheduler",
    "columns": "--column",
    "measures": "--measure",
    "since": "--from",
}
_SPECIAL_TO_SHELLS = frozenset(" ()<>&;|*'")

# This is a global and no context variable, because worker threads build messages too.
_is_command_line = False


@contextlib.contextmanager
def on_the_command_line() -> Iterator[None]:
    """Within this context, new messages name options as flags."""
    global _is_command_line
    before, _is_command_line = _is_command_line, True
    try:
        yield
    finally:
        _is_command_line = before


def command_or_call(command: str, call: str) -> str:
    """Return `command` on the command line and `call` in Python, for advice that differs between them."""
    return command if _is_command_line else call


def option(name: str, value: Any = None) -> str:
    """Return an option in backticks, alone or with a value.

    Args:
        name: Its name in Python. One that is not in `FLAGS` has no flag, and is named as a keyword.
        value: Its value as Python would give it: text, a number, a date, True for a switch, a list of
            names, or a dict with one entry.
    """
    if _is_command_line and name in FLAGS:
        return f"`{_as_flag(name, value)}`"
    return f"`{_as_keyword(name, value)}`"


def _as_flag(name: str, value: Any) -> str:
    """Return the option as it is typed in a shell, such as `--column "I=in bed"`."""
    flag = FLAGS[name]
    if value is None or value is True:
        return flag
    if isinstance(value, Mapping):
        [(key, entry)] = value.items()
        text = f"{key}={_plain(entry)}"
        if name == "params":  # `--params` takes only files
            flag = "--set"
    elif isinstance(value, list):
        text = ",".join(value)
    else:
        text = _plain(value)
    if any(character in text for character in '"$\\'):
        text = shlex.quote(text)
    elif not _SPECIAL_TO_SHELLS.isdisjoint(text):
        text = f'"{text}"'
    return f"{flag} {text}"


def _as_keyword(name: str, value: Any) -> str:
    """Return the option as it is written in a call, such as `columns={"I": "in bed"}`."""
    if name in READING_OPTIONS:
        return f'reading={{"{name}": {"…" if value is None else _literal(value)}}}'
    if value is None:
        return name
    return f"{name}={_literal(value)}"


def _plain(value: Any) -> str:
    """Return a value as text without quotes, and a float with at most six digits."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def _literal(value: Any) -> str:
    """Return a value as Python source. Text, and a date, stand in double quotes."""
    if isinstance(value, numbers.Real):
        return _plain(value)
    return json.dumps(value, ensure_ascii=False, default=str)
