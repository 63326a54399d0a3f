"""Turns the texts of a command line into the arguments that the API takes, and checks them first."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from compartc.cli.console import print_diagnostics, say
from compartc.diagnostics import error
from compartc.spelling import split_element, split_varied
from compartc.tables import writer

if TYPE_CHECKING:
    from compartc.api.model import Model


def parse_params(sets: list[str] | None, files: list[Path] | None) -> list[Path | dict[str, str]] | None:
    """Return `--params` and `--set` as the API's argument `params`, or None if neither is given."""
    if not sets and not files:
        return None
    return [*(files or ()), _values_set(sets)]


def _values_set(sets: list[str] | None) -> dict[str, str]:
    """Return the text of each `NAME=VALUE` by its name, in the order in which they take effect."""
    values: dict[str, str] = {}
    for text in sets or []:
        name, equals, value = text.rpartition("=")
        if not equals or not name.strip() or "=" in name:
            raise typer.BadParameter(f"write one NAME=VALUE for each --set, not `{text}`", param_hint="--set")
        name = name.strip().strip("`")
        values.pop(name, None)  # a whole array that is set again must come after its strata
        values[name] = value
    return values


def names_set(sets: list[str] | None) -> set[str]:
    """Return the names that `--set` gives values, and for a stratum also the name of its array."""
    names = set(_values_set(sets))
    return names | {split_element(name)[0] for name in names}


def parse_vary(
    texts: list[str] | None, sets: list[str] | None, flag: str = "--vary"
) -> dict[str, str | None]:
    """Return the text after `=` for each name of `flag`, or None for a name that stands alone.

    A name may be given only once, and not to `--set` as well.
    """
    varied: dict[str, str | None] = {}
    taken = names_set(sets)
    for text in texts or ():
        for part in split_varied(text):
            name, equals, values = part.partition("=")
            name = name.strip().strip("`")
            if name in varied or name in taken:
                where = ", here or to --set" if sets else ""
                raise typer.BadParameter(f"`{name}` is given twice{where}", param_hint=flag)
            varied[name] = values if equals else None
    return varied


def parse_estimate(texts: list[str] | None) -> dict[str, str | None]:
    """Return `--estimate` as the API's argument: the text of each name's range, or None."""
    return parse_vary(texts, None, "--estimate")


def parse_varying(texts: list[str] | None) -> list[str] | None:
    """Return the names that `--varying` gives, with commas or by being repeated; or None."""
    return [name.strip().strip("`") for text in texts for name in split_varied(text)] if texts else None


def split_names(text: str | None) -> list[str]:
    """Return the names in a list with commas, such as `E,I`."""
    return [] if text is None else [name.strip() for name in text.split(",")]


def parse_columns(texts: list[str] | None) -> dict[str, str]:
    """Return the header that `--column NAME=HEADER` ties to each name."""
    return parse_pairs(texts, "--column", "NAME=HEADER")


def parse_pairs(texts: list[str] | None, flag: str, form: str) -> dict[str, str]:
    """Return the text after `=` for each name of a repeated flag. `form` shows how one is written."""
    pairs: dict[str, str] = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value) or name in pairs:
            raise typer.BadParameter(f"write {form}, once for each name, not `{text}`", param_hint=flag)
        pairs[name] = value
    return pairs


def load_model(spec: str, data: object = None) -> Model:
    """Load a spec by its path or its name, and print its warnings. `data` is the command's table, if any."""
    from compartc.api.loading import find_spec, load
    from compartc.api.own_files import folder_of_own_file, reads_own_file, which_was_read

    folder = None
    if reads_own_file(find_spec(spec)):
        folder = folder_of_own_file(data)
        say(which_was_read(folder))
    model = load(spec, folder=folder)
    print_diagnostics(model.warnings)
    return model


def check_strata(strata: bool, model: Model) -> None:
    """Refuse `--strata` for a model that has none."""
    if strata and not model.indices:
        raise error("E505", f"`{model.name}` has no strata", "leave out `--strata`")


def check_outputs(outputs: list[Path | None], model: Model, *inputs: Path | list[Path] | None) -> None:
    """Refuse outputs that cannot be written, or that would replace the spec's files or one of `inputs`."""
    files: list[Path | None] = [*model._inputs]
    for given in inputs:
        files += given if isinstance(given, list) else [given]
    writer.check_outputs(outputs, files)
