"""The names of hidden parameters. No name in a spec can hold a backtick.

A shadow holds a default that a scenario reads, as in `beta = beta / 2`. The others serve a schedule.
"""

_MARK = "`default"
# Among a run's values, the whole table. In a module, the time of its next row.
SCHEDULE, NEXT_ROW = "`schedule", "`next"


def is_hidden(name: str) -> bool:
    return "`" in name


def hidden_default_name(name: str) -> str:
    """Return the name of the hidden parameter that holds the default of `name`."""
    return name + _MARK


def is_hidden_default(name: str) -> bool:
    return name.endswith(_MARK)


def visible_name(shadow: str) -> str:
    """Return the name whose default this shadow holds."""
    return shadow.removesuffix(_MARK)


def row_names(columns: int) -> list[str]:
    """Return the names of the parameters for a schedule's next time, and its present row's columns."""
    return [NEXT_ROW, *(f"`column{k}" for k in range(columns))]
