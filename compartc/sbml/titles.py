"""Titles and descriptions, between a spec's quotes and SBML's `name`."""

import re

from compartc.diagnostics import printable

# What XML cannot hold, and what would end a spec's line or steer a terminal.
_CONTROLS = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def without_controls(text: str) -> str:
    return _CONTROLS.sub(lambda found: printable(found[0]), text)


def as_name(text: str) -> str:
    """libSBML escapes no tab, and no `&` that looks like the start of an entity."""
    return without_controls(text).replace("&", "&amp;").replace("\t", "&#9;")


def quoted(text: str) -> str:
    """A curly quote would end a spec's text, unless a backslash stands before it."""
    spellings = {"\\": "\\\\", '"': '\\"'} | dict.fromkeys("“”„‟", "'")
    inside = re.sub(r'\\?[“”„‟]|[\\"]', lambda x: spellings.get(x[0], x[0]), without_controls(text))
    return f'"{inside}"'
