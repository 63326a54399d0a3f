"""Titles and descriptions, between a spec's quotes and SBML's `name`."""

import re

from compartc.diagnostics import printable

# What XML cannot hold, and what would end a spec's line or steer a terminal.
_CONTROLS = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def without_controls(text: str) -> str:
    """Return the text with its control characters replaced by printable ones."""
    return _CONTROLS.sub(lambda found: printable(found[0]), text)


def as_name(text: str) -> str:
    """Return the text for SBML's `name`. libSBML escapes no tab, and no `&` that looks like an entity."""
    return without_controls(text).replace("&", "&amp;").replace("\t", "&#9;")


def quoted(text: str) -> str:
    """Return the text in a spec's quotes.

    A curly quote would end it, and so becomes an apostrophe, unless a backslash stands before it.
    """
    spellings = {"\\": "\\\\", '"': '\\"'} | dict.fromkeys("“”„‟", "'")
    inside = re.sub(r'\\?[“”„‟]|[\\"]', lambda x: spellings.get(x[0], x[0]), without_controls(text))
    return f'"{inside}"'
