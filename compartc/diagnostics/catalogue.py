"""Every code's page, for `compartc explain` and for the manual."""

import functools
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple


class CatalogueEntry(NamedTuple):
    """The page of one code. `wrong` is a spec that gives the code, and `right` is that spec mended."""

    code: str
    title: str
    text: str
    wrong: str = ""
    right: str = ""

    def as_text(self) -> str:
        parts = [f"{self.code}: {self.title}", textwrap.fill(self.text, 88)]
        for heading, spec in (("For example:", self.wrong), ("Write instead:", self.right)):
            if spec:
                parts += [heading, textwrap.indent(spec.rstrip(), "    ")]
        return "\n\n".join(parts)

    def as_markdown(self) -> str:
        parts = [f"## {self.code}: {self.title}", textwrap.fill(self.text, 100)]
        for heading, spec in (("For example:", self.wrong), ("Write instead:", self.right)):
            if spec:
                parts.append(f"{heading}\n```text\n{spec}```")
        return "\n\n".join(parts)


@functools.cache
def catalogue() -> dict[str, CatalogueEntry]:
    """Return the entries of `catalogue.toml` by code."""
    entries = tomllib.loads(Path(__file__).with_name("catalogue.toml").read_text(encoding="utf-8"))
    return {
        code: CatalogueEntry(code, **entry | {"text": " ".join(entry["text"].split())})
        for code, entry in entries.items()
    }


def manual() -> str:
    """Return the text of docs/errors.md."""
    introduction = (
        "# Errors and warnings\n\n"
        "`compartc explain CODE` prints these pages. A code with E stops a command; one with W does not.\n"
        "The first digit is the stage: 1 syntax, 2 meaning, 3 analysis, 4 a run, 5 files and options.\n\n"
        "This page is generated from `compartc/diagnostics/catalogue.toml` by `make docs`."
    )
    return "\n\n".join([introduction, *(page.as_markdown() for page in catalogue().values())]) + "\n"
