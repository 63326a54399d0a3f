"""The work of the commands that start, check and tidy specs. Python has no public form of them."""

import io
import re
from pathlib import Path
from typing import NamedTuple

from compartc import resources
from compartc.diagnostics import CompartcError, Diagnostic, Source
from compartc.files import encoding_of, read_bytes, read_text, tidy

_MODEL_NAME = re.compile(r'^(model[ \t]+)(`[^`\n]+`|[^\s"#]+)', re.MULTILINE)


class SpecCheck(NamedTuple):
    """All errors and warnings of a spec, and the undeclared names that `observe` will look for in data."""

    diagnostics: tuple[Diagnostic, ...]
    data_columns: list[str]


def check_spec(spec: str) -> SpecCheck:
    """Check a spec. Beyond what `load` finds, this gives the warnings that a run or an analysis would."""
    from compartc.api.loading import load
    from compartc.inference.observations.period_formulas import data_columns
    from compartc.model.infection.population import unclear_infection
    from compartc.model.stay_checks import faults_at_defaults

    try:
        model = load(spec)
        graph = model._runner.at_mean.program.graph
        of_runs = [x for x in faults_at_defaults(graph, lasting_only=False) if x not in model.warnings]
        arguments = [argument for observation in graph.observations for argument in observation.arguments]
        return SpecCheck(
            (*model.warnings, *of_runs, *unclear_infection(graph)), data_columns(graph, *arguments)
        )
    except CompartcError as failure:
        return SpecCheck(failure.diagnostics, [])


def format_file(file: Path) -> bytes | None:
    """Return the tidied spec in the file's own encoding and line ends, or None if it is tidy."""
    from compartc.language.formatter import format_spec

    data = read_bytes(file)
    encoding = encoding_of(io.BytesIO(data), file)
    written = data.decode(encoding)
    text = tidy(written)
    formatted = format_spec(Source(str(file), text))
    if formatted == text:
        return None
    return formatted.replace("\n", "\r\n" if "\r\n" in written else "\n").encode(encoding)


def files_of_new_spec(path: Path, original: str | None) -> dict[Path, bytes]:
    """Return the contents of a new spec at `path`, and of the data files that it lacks beside it.

    It is a copy of the spec `original`, or else of the starter, and the model is named after the file.
    """
    from compartc.api.loading import find_spec, load
    from compartc.api.own_files import folder_of_own_file, reads_own_file
    from compartc.language.printer import show_name

    source = resources.TEMPLATES / "starter.comp"
    files = {}
    if original:
        source = find_spec(original)
        folder = folder_of_own_file(path) if reads_own_file(source) else source.parent
        for data_file in load(original, folder=folder)._outline.files:
            content = read_bytes(folder / data_file)
            copy = path.parent / data_file
            if not copy.is_file() or read_bytes(copy) != content:
                files[copy] = content
    name = show_name(re.sub(r"\W+", "_", path.stem))
    files[path] = _MODEL_NAME.sub(lambda match: match[1] + name, read_text(source), count=1).encode()
    return files
