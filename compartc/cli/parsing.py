"""Turns the texts of flags into the arguments that the API takes."""

from __future__ import annotations

from pathlib import Path

import typer

from compartc.spelling import split_element, split_varied


def gather_params(sets: list[str] | None, files: list[Path] | None) -> list[Path | dict[str, str]] | None:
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


def gather_varied(
    texts: list[str] | None, sets: list[str] | None, flag: str = "--vary"
) -> dict[str, str | None]:
    """Return the text after `=` for each name of `flag`, or None for a name that stands alone.

    A name may be given only once, and not to `--set` as well.
    """
    varied: dict[str, str | None] = {}
    for part in (x for text in texts or () for x in split_varied(text)):
        name, equals, values = part.partition("=")
        name = name.strip().strip("`")
        if name in varied or name in names_set(sets):
            where = ", here or to --set" if sets else ""
            raise typer.BadParameter(f"`{name}` is given twice{where}", param_hint=flag)
        varied[name] = values if equals else None
    return varied


def gather_unknowns(texts: list[str] | None) -> dict[str, str | None]:
    return gather_varied(texts, None, "--estimate")


def names_in(text: str | None) -> list[str]:
    return [] if text is None else [name.strip() for name in text.split(",")]


def gather_columns(texts: list[str] | None) -> dict[str, str]:
    """Return the header that `--column NAME=HEADER` ties to each name."""
    columns: dict[str, str] = {}
    for text in texts or []:
        name, equals, header = (part.strip() for part in text.partition("="))
        if not (name and equals and header) or name in columns:
            raise typer.BadParameter(
                f"write NAME=HEADER, once for each name, not `{text}`", param_hint="--column"
            )
        columns[name] = header
    return columns
