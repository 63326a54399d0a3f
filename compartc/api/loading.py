"""The ways to get a model."""

import os
from collections.abc import Sequence
from pathlib import Path

from compartc import resources
from compartc.api.arguments import as_list, output_path, warn, write_text
from compartc.api.exchange import SBML_FORMATS, imported
from compartc.api.model import Model
from compartc.codegen.program import Program
from compartc.diagnostics import Source, error
from compartc.diagnostics.options import either
from compartc.files import PathLike, read_text, tidy
from compartc.simulate.runner import Runner
from compartc.spelling import did_you_mean


def load(spec: PathLike) -> Model:
    """Check the spec at a path, or the shipped spec of that name."""
    path = find_spec(spec)
    if path.suffix.lower() in SBML_FORMATS:
        remedy = either(f"compartc import {path} -o {path.stem}.comp", f"import_sbml({str(path)!r})")
        raise error("E501", f"`{path}` is SBML, not a spec", f"make one: `{remedy}`")
    name = path.name if path.parent == resources.SPECS else str(path)
    return _checked(Source(name, read_text(path)), path.absolute().parent, path)


def loads(text: str, *, folder: PathLike = ".") -> Model:
    """Check a spec given as text. The files that it reads are relative to `folder`."""
    return _checked(Source("<model>", tidy(text)), Path(folder).absolute())


def import_sbml(
    path: PathLike,
    output: PathLike | None = None,
    *,
    infected: str | Sequence[str] = (),
    until: float = 100,
    step: float | None = None,
) -> Model:
    """The model in an SBML file. Its spec is written to `output`, if that is given."""
    spec = output_path(output, (".comp",), [Path(path)])
    text, program, found = imported(Path(path), as_list(infected), until, step)
    write_text(text, spec)
    warn(found)
    return Model(Runner(program), Path(path), *filter(None, [spec]))


def find_spec(spec: PathLike) -> Path:
    path, shipped = Path(spec), resources.shipped_specs()
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112 - these never raise
        return path
    if str(spec) in shipped:
        return shipped[str(spec)]
    if path.suffix or len(path.parts) != 1 or os.path.isdir(path):  # noqa: PTH112
        return path
    nearby = [file.name for file in Path().glob("*.comp")]
    hint = did_you_mean(path.name, [*shipped, *nearby], "give a path, or a name from `compartc list`")
    if f"{spec}.comp" in nearby:
        hint = f"did you mean `{spec}.comp`?"
    raise error("E501", f"`{spec}` is neither a file nor a shipped spec", hint)


def _checked(source: Source, folder: Path, *files: Path) -> Model:
    model = Model(Runner(Program(source, folder)), *files)
    warn(model.warnings)
    return model
