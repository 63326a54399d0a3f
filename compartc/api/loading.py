"""The ways to get a model."""

import os
from collections.abc import Sequence
from pathlib import Path

from compartc import resources
from compartc.api.arguments import as_list, output_path, write_text
from compartc.api.exchange import SBML_FORMATS, convert_from_sbml
from compartc.api.model import Model
from compartc.api.own_files import folder_of_own_file, reads_own_file
from compartc.api.warning_handling import warn
from compartc.codegen.program import Program
from compartc.diagnostics import Source, error
from compartc.diagnostics.options import command_or_call
from compartc.files import PathLike, read_text, tidy
from compartc.simulate.runner import Runner
from compartc.spelling import did_you_mean


def load(spec: PathLike, *, folder: PathLike | None = None) -> Model:
    """Read and check a spec.

    Args:
        spec: The path of a `.comp` file, or the name of a shipped spec.
        folder: The folder of the files that it reads. By default it is the spec's own; but a shipped spec
            takes your `places.csv` from beside the data of a call, or else from the working folder.

    Returns:
        The `Model`.

    Raises:
        CompartcError: If the spec cannot be read, or has errors.
    """
    path = find_spec(spec)
    if path.suffix.lower() in SBML_FORMATS:
        remedy = command_or_call(f"compartc import {path} -o {path.stem}.comp", f"import_sbml({str(path)!r})")
        raise error("E501", f"`{path}` is SBML, not a spec", f"make one: `{remedy}`")
    name = path.name if path.parent == resources.SPECS else str(path)
    source = Source(name, read_text(path))
    if folder is not None:
        return _check_source(source, Path(folder).absolute(), path)
    if not reads_own_file(path):
        return _check_source(source, path.absolute().parent, path)
    model = _check_source(source, folder_of_own_file(None), path)
    model._follows_data = path
    return model


def loads(text: str, *, folder: PathLike = ".") -> Model:
    """Check a spec that is given as text.

    Args:
        text: The spec.
        folder: The folder to which the paths of the files that it reads are relative.

    Returns:
        The `Model`.

    Raises:
        CompartcError: If the spec has errors.
    """
    return _check_source(Source("<model>", tidy(text)), Path(folder).absolute())


def import_sbml(
    path: PathLike,
    output: PathLike | None = None,
    *,
    infected: str | Sequence[str] = (),
    until: float = 100,
    step: float | None = None,
) -> Model:
    """Convert an SBML file to a model. This needs the extra `sbml`.

    Args:
        path: A file of SBML, of level 2 or 3.
        output: The `.comp` file to write its spec to, if any.
        infected: The compartments that carry infection.
        until: The end of the spec's time, which SBML does not give.
        step: The time between rows. By default a hundredth of `until`.

    Returns:
        The `Model`.
    """
    spec = output_path(output, (".comp",), [Path(path)])
    text, program, warnings = convert_from_sbml(Path(path), as_list(infected), until, step)
    write_text(text, spec)
    warn(warnings)
    return Model(Runner(program), Path(path), *filter(None, [spec]))


def find_spec(spec: PathLike) -> Path:
    """Return the path of a spec. A file comes before a shipped spec of the same name."""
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


def _check_source(source: Source, folder: Path, *files: Path) -> Model:
    """Check a spec, issue its warnings and return its model. `files` are those that it was read from."""
    model = Model(Runner(Program(source, folder)), *files)
    warn(model.warnings)
    return model
