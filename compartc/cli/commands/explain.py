from typing import Annotated

import typer

from compartc.diagnostics import error
from compartc.spelling import did_you_mean


def explain(
    code: Annotated[
        str | None, typer.Argument(metavar="[CODE]", help="Such as W203. Leave out to list all.")
    ] = None,
) -> None:
    """Explain an error or warning code."""
    from compartc.diagnostics.catalogue import catalogue

    pages = catalogue()
    if code is None:
        print("\n".join(f"{page.code}  {page.title}" for page in pages.values()))
    elif code.upper() in pages:
        print(pages[code.upper()].as_text())
    else:
        hint = did_you_mean(code, pages, "`compartc explain` lists them")
        raise error("E505", f"there is no code `{code}`", hint)
