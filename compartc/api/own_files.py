"""How a shipped spec finds the user's own `places.csv`, of which the shipped one is only an example."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from compartc import resources
from compartc.api.arguments import files_among, find_data
from compartc.api.warning_handling import warn
from compartc.codegen.program import Program
from compartc.diagnostics import Diagnostic
from compartc.files import read_text
from compartc.simulate.runner import Runner

F = TypeVar("F", bound=Callable[..., Any])

OWN_FILE = "places.csv"


def reads_own_file(spec: Path) -> bool:
    """Return whether this is a shipped spec that reads `places.csv`."""
    return spec.parent == resources.SPECS and f'read("{OWN_FILE}"' in read_text(spec)


def folder_of_own_file(data: Any) -> Path:
    """Return the first folder with a `places.csv`: that of the data, the working one, or ours."""
    beside = [file.parent for file in _files_of(data)]
    if resources.SPECS / "data" in beside:  # shipped data are of the shipped places
        return resources.SPECS
    return next((x for x in [*beside, Path.cwd()] if (x / OWN_FILE).is_file()), resources.SPECS)


def which_was_read(folder: Path) -> str:
    """Return a sentence that names the `places.csv` of this folder."""
    if folder == resources.SPECS:
        return (
            f"The places are the made-up ones of the shipped {OWN_FILE}. For your own, put a {OWN_FILE} "
            "with the columns `location` and `population` beside the data, or in the working folder."
        )
    shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    return f"The places are those of {shown / OWN_FILE}."


def with_own_file(method: F) -> F:
    """Make a method of `Model` that takes `data` work with the places that lie beside those data."""
    takes_data_first = method.__name__ != "report"

    @functools.wraps(method)
    def with_places(model: Any, *arguments: Any, **options: Any) -> Any:
        data = arguments[0] if arguments and takes_data_first else options.get("data")
        if model._follows_data is not None and data is not None:
            model = _for_data(model, data)
        return method(model, *arguments, **options)

    return cast(F, with_places)


def _for_data(model: Any, data: Any) -> Any:
    """Return the model with the places of these data. Warn where they are not the expected ones."""
    files = _files_of(data)
    folder = folder_of_own_file(data)
    is_shipped = any(file.parent == resources.SPECS / "data" for file in files)
    if not is_shipped and folder not in [file.parent for file in files]:
        folder = model.folder
    if folder != model.folder or (folder == resources.SPECS and not is_shipped):
        hint = f"to choose them yourself, give `load({model.name!r}, folder=…)`"
        message = which_was_read(folder)
        warn([Diagnostic("W601", message[0].lower() + message[1:-1], hint)])
    if folder == model.folder:
        return model
    return type(model)(Runner(Program(model._runner.program.source, folder)), model._follows_data)


def _files_of(data: Any) -> tuple[Path, ...]:
    """Return the files among the data, which are one table or a list of them."""
    return files_among(*map(find_data, data if isinstance(data, list | tuple) else [data]))
