"""Commands about specs themselves: list, new, check, fmt, explain."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from compartc import resources
from compartc.cli.console import counted, report, say
from compartc.cli.options import AsJson
from compartc.diagnostics import CompartcError, Diagnostic, Source, error
from compartc.files import encoding_of, read_bytes, read_text, tidy, write_bytes
from compartc.spelling import did_you_mean
from compartc.tables.writer import to_json

_HEADING = re.compile(r'^model[ \t]+(?:`[^`\n]+`|[^\s"#]+)(?:[ \t]+"(.*)")?', re.MULTILINE)


def list_specs(as_json: AsJson = False) -> None:
    """List the shipped specs."""
    headings = {name: _HEADING.search(read_text(path)) for name, path in resources.shipped_specs().items()}
    titles = {name: heading[1] if heading else "" for name, heading in headings.items()}
    if as_json:
        sys.stdout.write(to_json([{"name": name, "title": title} for name, title in titles.items()]))
        return
    width = max(map(len, titles))
    for name, title in titles.items():
        print(f"{name:<{width}}  {title}")


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The file to create; `.comp` is added.")],
    origin: Annotated[
        str | None, typer.Option("--from", metavar="SPEC", help="Start from a copy of this spec.")
    ] = None,
) -> None:
    """Start a new spec."""
    from compartc.api.loading import find_spec, load
    from compartc.language.printer import show_name

    path = Path(name if name.endswith(".comp") else f"{name}.comp")
    source = find_spec(origin) if origin else resources.TEMPLATES / "starter.comp"
    data = load(origin)._outline.files if origin else []
    model_name = show_name(re.sub(r"\W+", "_", path.stem))
    text = re.sub(
        r'(?m)^(model[ \t]+)(`[^`\n]+`|[^\s"#]+)', lambda m: m[1] + model_name, read_text(source), count=1
    )
    copies = {path.parent / file: read_bytes(source.parent / file) for file in data}
    copies = {
        file: content for file, content in copies.items() if not file.is_file() or read_bytes(file) != content
    }
    copies[path] = text.encode()
    for file in copies:
        if file.exists():
            raise error(
                "E502", f"`{file}` already exists", "choose another name or folder, or remove it first"
            )
    for file, content in copies.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(file, content)
        say(f"Created {file}")
    say(f"Edit it, then: compartc run {path}")


def check(
    specs: Annotated[list[str], typer.Argument(metavar="SPEC...", help="Files, or names of shipped specs.")],
    as_json: AsJson = False,
) -> None:
    """Report all the errors and warnings of specs."""
    from compartc.api.loading import load

    found: list[Diagnostic] = []
    for spec in specs:
        try:
            diagnostics = load(spec).warnings
        except CompartcError as failure:
            diagnostics = failure.diagnostics
        found += diagnostics
        if not as_json:
            report(diagnostics)
            errors = sum(x.severity == "error" for x in diagnostics)
            say(f"{spec}: {counted(errors, 'error')}, {counted(len(diagnostics) - errors, 'warning')}")
    kinds = {f"{kind}s": [x.to_dict() for x in found if x.severity == kind] for kind in ("error", "warning")}
    if as_json:
        sys.stdout.write(to_json(kinds))
    elif found:
        say(f"For more on a code: compartc explain {found[0].code}")
    raise typer.Exit(1 if kinds["errors"] else 0)


def fmt(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The .comp files.")],
    only_check: Annotated[
        bool, typer.Option("--check", help="Change nothing; exit with 1 if a file would change.")
    ] = False,
) -> None:
    """Tidy the spacing of specs, in place. Comments and line breaks stay."""
    has_failed = False
    for file in files:
        try:
            content = _formatted(file)
            if content is not None and not only_check:
                write_bytes(file, content)
        except CompartcError as failure:
            report(failure.diagnostics)
            has_failed = True
            continue
        if content is not None:
            say(f"{'Would format' if only_check else 'Formatted'} {file}")
            has_failed |= only_check
    raise typer.Exit(int(has_failed))


def _formatted(file: Path) -> bytes | None:
    """In the file's own encoding and line ends; None if it is tidy already."""
    from compartc.language.formatter import format_spec

    encoding = encoding_of(data := read_bytes(file), file)
    text = tidy(written := data.decode(encoding))
    if (formatted := format_spec(Source(str(file), text))) == text:
        return None
    return formatted.replace("\n", "\r\n" if "\r\n" in written else "\n").encode(encoding)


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
