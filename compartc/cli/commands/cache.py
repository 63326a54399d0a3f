"""The command that shows and clears the cache."""

import os
import sys
from typing import Annotated

import typer

from compartc.cli.console import say
from compartc.cli.options import AsJson
from compartc.diagnostics import error
from compartc.tables.writer import to_json


def show_cache(
    clear: Annotated[
        bool, typer.Option("--clear", help="First remove all that compartc has stored.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show the cache's folder, size and limit."""
    from compartc.codegen import cache, eviction

    folder, limit = cache.folder(), cache.limit()
    found = list(eviction.items(folder))
    if clear:
        for item in found:
            eviction.remove(item)
        if left := [x for item in found for x in item.files if os.path.lexists(x)]:
            raise error("E502", f"cannot remove `{left[0]}`", "check your rights to the cache's folder")
        say(f"Removed {_shown(sum(item.size for item in found))}")
    size = sum(item.size for item in (eviction.items(folder) if clear else found))
    if as_json:
        sys.stdout.write(to_json({"folder": str(folder), "size": size, "limit": limit}))
    else:
        print(f"folder  {folder}\nsize    {_shown(size)}\nlimit   {_shown(limit)}")


def _shown(size: int) -> str:
    from rich.filesize import decimal

    return decimal(size)
