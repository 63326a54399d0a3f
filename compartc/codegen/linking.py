"""Gives a generated module what it uses of `compartc.runtime`: by import, or as a copy that stands alone.

For Numba, the files that have twins give way to those. So they, and all files that use them, are joined
into one module.
"""

import ast
import functools
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from compartc import runtime
from compartc.codegen.cache import digest

# Where a module's imports go, and where the copy does.
IMPORTS, DEFINITIONS = "\0imports\n", "\0definitions\n"

_TWINS = {"jit.machine": "jit.numba_machine", "core.vectors": "jit.loops", "ode.scipy_steps": "ode.own_steps"}
# The files with the functions that printed formulas call.
_OF_HELPERS = ("core.operations", "core.arrays", "core.arguments", "jumps.bounds", "jumps.counting")


class _Definition(NamedTuple):
    text: str
    reads: frozenset[str]


class _File(NamedTuple):
    definitions: dict[tuple[str, ...], _Definition]
    # The files of the runtime that it uses; and for each name that it imports, from where.
    uses: list[str]
    imports: dict[str, str]


class Linker:
    def __init__(self, numba: bool, helpers: Iterable[str]) -> None:
        """`helpers` may still grow."""
        self._numba, self._helpers, self._used = numba, helpers, dict[str, str]()

    def __call__(self, reference: str) -> str:
        """The name for `file.name`, which the module then has."""
        file, _, name = reference.rpartition(".")
        self._used[name] = file
        return name

    def _wanted(self) -> dict[str, str]:
        return self._used | {f"_{name}": _homes_of_helpers()[f"_{name}"] for name in self._helpers}

    def _own_imports(self, source: str) -> dict[str, str]:
        own = ["functools", "np", *["numba"] * self._numba]
        uses = {"itertools": "itertools.product(", "warnings": "warnings.warn("}
        return dict.fromkeys(own + [name for name, use in uses.items() if use in source], "")

    def imported(self, source: str, joined: str, joined_files: Iterable[str]) -> str:
        """`joined` is the name of the module that holds these files."""
        homes = dict.fromkeys(joined_files, joined)
        imports = {x: homes.get(file, f"{runtime.__name__}.{file}") for x, file in self._wanted().items()}
        return source.replace(IMPORTS, _import_lines(self._own_imports(source) | imports), 1).replace(
            DEFINITIONS, "", 1
        )

    def copied(self, source: str) -> str:
        used = self._wanted()
        files, wanted = _in_order(sorted(set(used.values())), self._numba), set(used)
        known = {names: found for file in files for names, found in _parsed(file).definitions.items()}
        while not wanted >= (more := set().union(*(x.reads for k, x in known.items() if wanted & set(k)))):
            wanted |= more
        texts = (x.text for names, x in known.items() if wanted.intersection(names))
        imports = {x: home for x, home in _imports_of(files).items() if x in wanted}
        copy = "# From compartc's runtime\n\n\n" + _spaced(texts)
        return source.replace(IMPORTS, _import_lines(self._own_imports(source) | imports), 1).replace(
            DEFINITIONS, copy, 1
        )


def joined_for_numba() -> tuple[str, list[str]]:
    """The source of that module, and the files that it stands for. It changes with any file that it uses."""
    root = Path(runtime.__file__).parent
    every = sorted(".".join(x.relative_to(root).with_suffix("").parts) for x in root.rglob("[a-z]*.py"))
    files = [x for x in _in_order(every, True) if set(_in_order([x], True)) & set(_TWINS.values())]
    texts = [x.text for file in files for x in _parsed(file).definitions.values()]
    others = f"# {digest(*map(_text, _in_order(files, True)))}\n"
    return _import_lines(_imports_of(files)) + _spaced(texts) + others, [*files, *_TWINS]


def _spaced(texts: Iterable[str]) -> str:
    """Two blank lines stand around each function and class, and none between constants."""
    parts = (f"\n\n{x}\n\n\n" if re.search("^(def|class) ", x, re.MULTILINE) else f"{x}\n" for x in texts)
    return re.sub("\n{4,}", "\n\n\n", "".join(parts)).strip("\n") + "\n\n\n"


def _in_order(files: list[str], numba: bool) -> list[str]:
    return list(dict.fromkeys(x for file in files for x in _with_uses(file, numba)))


@functools.cache
def _with_uses(file: str, numba: bool) -> list[str]:
    file = _TWINS.get(file, file) if numba else file
    return [*_in_order(_parsed(file).uses, numba), file]


def _imports_of(files: list[str]) -> dict[str, str]:
    inner = {f"{runtime.__name__}.{file}" for file in (*files, *_TWINS)}
    return {x: home for file in files for x, home in _parsed(file).imports.items() if home not in inner}


def _text(file: str) -> str:
    return (
        Path(runtime.__file__)
        .parent.joinpath(*file.split("."))
        .with_suffix(".py")
        .read_text(encoding="utf-8")
    )


@functools.cache
def _homes_of_helpers() -> dict[str, str]:
    return {
        x: file for file in _OF_HELPERS for x in re.findall(r"^(?:def )?(_\w+)", _text(file), re.MULTILINE)
    }


@functools.cache
def _parsed(file: str) -> _File:
    text = _text(file)
    lines, found, (docstring, *body) = text.splitlines(), _File({}, [], {}), ast.parse(text).body
    end = docstring.end_lineno
    for node in body:
        # A definition takes along its decorators, and the comment above it.
        own, end = "\n".join(lines[end : node.end_lineno]).strip("\n"), node.end_lineno
        if isinstance(node, ast.Import | ast.ImportFrom):
            home = getattr(node, "module", "")
            found.imports.update({x.asname or x.name: home for x in node.names})
            found.uses.extend([home.removeprefix(f"{runtime.__name__}.")] * home.startswith(runtime.__name__))
            continue
        targets = getattr(node, "targets", None) or ([node.target] if isinstance(node, ast.AnnAssign) else [])
        names = tuple([x.id for target in targets for x in _names(target)] or [getattr(node, "name", "")])
        if names != ("__all__",):
            found.definitions[names] = _Definition(own, frozenset(x.id for x in _names(node)))
    return found


def _names(tree: ast.AST) -> list[ast.Name]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name)]


def _import_lines(imports: dict[str, str]) -> str:
    """The standard library's, then those of other packages. A module that is imported whole has no home."""
    blocks: list[list[str]] = [[], []]
    for module in sorted("numpy as np" if x == "np" else x for x, home in imports.items() if not home):
        blocks[module not in sys.stdlib_module_names].append(f"import {module}\n")
    for home in sorted(set(imports.values()) - {""}):
        names = sorted((x for x in imports if imports[x] == home), key=lambda x: (not x.isupper(), x))
        blocks[home.partition(".")[0] not in sys.stdlib_module_names].append(
            f"from {home} import {', '.join(names)}\n"
        )
    return "\n".join(map("".join, blocks))
