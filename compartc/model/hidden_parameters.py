"""The names of hidden parameters. Each holds a backtick, which no name in a spec can.

A hidden default holds the value that a scenario reads, as in `beta = beta / 2`. The module needs both values
of `beta`, since the formula is worked out again whenever a sweep, a schedule or an event changes what it
reads. The other hidden parameters hold the present row of a schedule.
"""

_DEFAULT_SUFFIX = "`default"
# Among a run's values, the whole table of a schedule.
SCHEDULE = "`schedule"
# In a module, the time of the schedule's next row.
NEXT_ROW = "`next"


def is_hidden(name: str) -> bool:
    return "`" in name


def hidden_default_name(name: str) -> str:
    """Return the name of the hidden parameter that holds the default of `name`."""
    return name + _DEFAULT_SUFFIX


def is_hidden_default(name: str) -> bool:
    return name.endswith(_DEFAULT_SUFFIX)


def visible_name(name: str) -> str:
    """Return the name whose default this hidden parameter holds. Any other name is returned as it is."""
    return name.removesuffix(_DEFAULT_SUFFIX)


def row_names(columns: int) -> list[str]:
    """Return the names of the parameters for a schedule's next time, and its present row's columns."""
    return [NEXT_ROW, *(f"`column{k}" for k in range(columns))]
