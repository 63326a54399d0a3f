"""Reading of a result's table back in, from any format that it is written in."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from compartc.diagnostics import error
from compartc.files import read_text, reading


def as_source(given: Any) -> Any:
    """Return what `read_table` takes: the columns of a JSON or `.npz` file, or else `given` itself."""
    suffix = Path(given).suffix.lower() if isinstance(given, str | os.PathLike) else ""
    if suffix not in (".json", ".npz"):
        return given
    try:
        if suffix == ".npz":
            with reading(Path(given), None) as stream:
                return dict(np.load(stream))
        document = json.loads(read_text(Path(given)))
        return dict(document.get("columns", document))
    except (ValueError, TypeError, AttributeError, EOFError, RecursionError, zipfile.BadZipFile):
        raise error("E503", f"`{given}` holds no table", "give a file as `-o` wrote it, or CSV") from None
