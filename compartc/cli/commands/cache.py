import os
import sys
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.console import say
from compartc.diagnostics import error
from compartc.tables.writer import to_json


def show_cache(
    clear: Annotated[
        bool, typer.Option("--clear", help="First remove all that compartc has stored.")
    ] = False,
    as_json: flags.AsJson = False,
) -> None:
    """Show the cache's folder, size and limit."""
    from compartc.codegen import cache, eviction

    folder, limit = cache.folder(), cache.limit()
    items = list(eviction.items(folder))
    if clear:
        for item in items:
            eviction.remove(item)
        if left := [x for item in items for x in item.files if os.path.lexists(x)]:
            raise error("E502", f"cannot remove `{left[0]}`", "check your rights to the cache's folder")
        say(f"Removed {_format_size(sum(item.size for item in items))}")
        items = list(eviction.items(folder))
    size = sum(item.size for item in items)
    if as_json:
        sys.stdout.write(to_json({"folder": str(folder), "size": size, "limit": limit}))
    else:
        print(f"folder  {folder}\nsize    {_format_size(size)}\nlimit   {_format_size(limit)}")


def _format_size(size: int) -> str:
    """Return a number of bytes as text, such as `1.5 MB`."""
    from rich.filesize import decimal

    return decimal(size)
