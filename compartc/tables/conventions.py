"""What settles a table that could be read in two ways."""

import codecs
from typing import NamedTuple

from compartc.diagnostics import error

CHOICES = {"dates": ("dmy", "mdy", "ymd"), "decimal": ("point", "comma"), "encoding": (), "sheet": ()}


class Conventions(NamedTuple):
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    # Where the user would give them: "options", "spec", or "" if nowhere.
    origin: str = "options"

    def checked(self) -> "Conventions":
        for name, known in CHOICES.items():
            if known and getattr(self, name) not in (None, *known):
                raise error("E505", f"`{name}` is `{getattr(self, name)}`", f"choose from {', '.join(known)}")
        try:
            b"a".decode(codecs.lookup(self.encoding or "utf-8").name, errors="ignore")
        except (LookupError, ValueError):
            raise error(
                "E505", f"there is no encoding `{self.encoding}`", "give, say, utf-8 or cp1251"
            ) from None
        return self

    def remedy(self, name: str, values: tuple[str, ...], otherwise: str) -> str:
        """`otherwise` says how to mend the file itself."""
        if self.origin == "spec":
            return (
                "add "
                + " or ".join(f'"{name}={value}"' for value in values)
                + " as the last argument of `read`"
            )
        return "give " + " or ".join(f"`--{name} {value}`" for value in values) if self.origin else otherwise
