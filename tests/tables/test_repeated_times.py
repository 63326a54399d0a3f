"""The advice on rows that share a time."""

from compartc.diagnostics.options import on_the_command_line
from compartc.tables.conventions import Conventions
from compartc.tables.reader import read_table
from compartc.tables.repeats import repeated_rows_hint


def test_no_flag_is_named_where_none_can_be_given():
    data = {"t": [1, 1], "g": ["a", "b"], "r": [0.1, 0.2]}
    tables = [read_table(data, Conventions(origin=origin), ["t"]) for origin in ("", "options")]
    with on_the_command_line():
        plain, with_flags = (repeated_rows_hint(table, [1], table.rows) for table in tables)
    assert "--" not in plain and "keep one row for each time" in plain
    assert "--sum-over g" in with_flags
