"""Says beside estimates whether an array got one value or one for each stratum, and how to get the other."""

from collections.abc import Collection

from rich.console import Console
from rich.text import Text

from compartc.codegen.outline import Outline
from compartc.diagnostics import printable


def estimate_label(outline: Outline, name: str) -> str:
    """Return the label of an estimate's row."""
    return f"{name} (one value for all strata)" if name in outline.arrays else name


def note_arrays(console: Console, outline: Outline, estimated: Collection[str]) -> None:
    """Print a line for each array that is estimated as a whole."""
    for name, axes in outline.arrays.items():
        if name in estimated:
            note = f"For a value of {name} in each stratum, give `--estimate {name}[{','.join(axes)}]`."
        elif all(x in estimated for x in outline.strata(name)):
            note = f"For one value of {name} in all strata, give `--estimate {name}`."
        else:
            continue
        console.print(Text(printable(note), style="dim"))
