"""Gives a generated module what it uses of `compartc.runtime`: by import, or as a copy that stands alone.

Some files of the runtime have a twin, which defines the same names for Numba and takes their place there. The
twins, and all files that use them, are joined into one module. A file is named by its dotted path within the
runtime, such as `core.vectors`.
"""

import ast
import functools
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from compartc import runtime
from compartc.codegen import cache
from compartc.codegen.trimming import ModelFacts, needed_definitions

# Where a module's imports go, and where the copy does.
IMPORTS, DEFINITIONS = "\0imports\n", "\0definitions\n"

_TWINS = {
    "jit.primitives": "jit.numba_primitives",
    "core.vectors": "jit.loops",
    "ode.scipy_steps": "ode.compiled_steps",
}
_BLANK_HASH = 'TOOLS_HASH = ""'
# The files with the functions that printed formulas call.
_OF_HELPERS = ("core.operations", "core.arrays", "core.arguments", "jumps.intervals", "jumps.counting")


class _File(NamedTuple):
    """A parsed file of the runtime. The text of each definition is listed under the names that it binds."""

    definitions: dict[tuple[str, ...], str]
    # The files of the runtime that it uses; and for each name that it imports, from where.
    uses: list[str]
    imports: dict[str, str]


class Linker:
    """Records which names of the runtime a module uses, and then supplies them."""

    def __init__(self, numba: bool, helpers: Iterable[str]) -> None:
        """Start with no names.

        `helpers` names the functions that printed formulas call, and may still grow.
        """
        self._numba = numba
        self._helpers = helpers
        self._used: dict[str, str] = {}

    def __call__(self, reference: str) -> str:
        """Return the identifier for `file.name`, and record that the module needs it."""
        file, _, name = reference.rpartition(".")
        self._used[name] = file
        return name

    def _needed_names(self) -> dict[str, str]:
        """Return the file of each name that the module needs."""
        return self._used | {f"_{name}": _homes_of_helpers()[f"_{name}"] for name in self._helpers}

    def _own_imports(self, source: str) -> dict[str, str]:
        """Return the modules that the generated code itself imports, as `_import_lines` takes them."""
        own = ["functools", "np"]
        if self._numba:
            own.append("numba")
        uses = {"itertools": "itertools.product(", "warnings": "warnings.warn("}
        return dict.fromkeys(own + [name for name, use in uses.items() if use in source], "")

    def imported(self, source: str, joined: str, joined_files: Iterable[str]) -> str:
        """Return the source with imports from the runtime. The module `joined` stands for `joined_files`."""
        homes = dict.fromkeys(joined_files, joined)
        imports = {
            x: homes.get(file, f"{runtime.__name__}.{file}") for x, file in self._needed_names().items()
        }
        return source.replace(IMPORTS, _import_lines(self._own_imports(source) | imports), 1).replace(
            DEFINITIONS, "", 1
        )

    def copied(self, source: str, facts: ModelFacts) -> str:
        """Return the source with a copy of each definition that it needs, directly or through others."""
        used = self._needed_names()
        files = _in_order(sorted(set(used.values())), self._numba)
        known = {names: text for file in files for names, text in _parsed(file).definitions.items()}
        texts, wanted = needed_definitions(known, used, source.replace("\0", "# "), facts)
        imports = {x: home for x, home in _imports_of(files).items() if x in wanted}
        copy = _join_definitions(texts)
        return source.replace(IMPORTS, _import_lines(self._own_imports(source) | imports), 1).replace(
            DEFINITIONS, copy, 1
        )


def joined_for_numba() -> tuple[str, list[str]]:
    """Return the source of the joined module, and the files that it stands for.

    The source ends with a hash of all files that it uses, so it changes with any of them.
    """
    files = [x for x in _in_order(_all_files(), True) if set(_in_order([x], True)) & set(_TWINS.values())]
    texts = [text for file in files for text in _parsed(file).definitions.values()]
    others = f"# {cache.digest(*map(_text, _in_order(files, True)))}\n"
    return _import_lines(_imports_of(files)) + _join_definitions(texts) + others, [*files, *_TWINS]


def _join_definitions(texts: Iterable[str]) -> str:
    """Join definitions, with two blank lines around each function and class, and none between constants."""
    parts = (f"\n\n{x}\n\n\n" if re.search("^(def|class) ", x, re.MULTILINE) else f"{x}\n" for x in texts)
    return re.sub("\n{4,}", "\n\n\n", "".join(parts)).strip("\n") + "\n\n\n"


def _in_order(files: list[str], numba: bool) -> list[str]:
    """Return the files and all that they use, each after those that it uses."""
    return list(dict.fromkeys(x for file in files for x in _with_uses(file, numba)))


@functools.cache
def _with_uses(file: str, numba: bool) -> list[str]:
    """Return all files that `file` uses, in order, and then itself. For Numba, twins take their places."""
    file = _TWINS.get(file, file) if numba else file
    return [*_in_order(_parsed(file).uses, numba), file]


def _imports_of(files: list[str]) -> dict[str, str]:
    """Return the module of each name that these files import from elsewhere."""
    inner = {f"{runtime.__name__}.{file}" for file in (*files, *_TWINS)}
    return {x: home for file in files for x, home in _parsed(file).imports.items() if home not in inner}


def _text(file: str) -> str:
    return (
        Path(runtime.__file__)
        .parent.joinpath(*file.split("."))
        .with_suffix(".py")
        .read_text(encoding="utf-8")
    )


def _all_files() -> list[str]:
    root = Path(runtime.__file__).parent
    return sorted(".".join(x.relative_to(root).with_suffix("").parts) for x in root.rglob("[a-z]*.py"))


def _tools_hash() -> str:
    """Return a hash of the files that shape machine code without being compiled into it."""
    texts = {file: _text(file) for file in _all_files()}
    tools = (x for file, x in texts.items() if file.startswith(("jit.", "core.memory")) or "llvmlite" in x)
    return cache.digest(*tools)


@functools.cache
def _homes_of_helpers() -> dict[str, str]:
    """Return the file that defines each helper function."""
    return {
        x: file for file in _OF_HELPERS for x in re.findall(r"^(?:def )?(_\w+)", _text(file), re.MULTILINE)
    }


@functools.cache
def _parsed(file: str) -> _File:
    """Return the definitions and the imports of a file of the runtime."""
    text = _text(file)
    if _BLANK_HASH in text:
        text = text.replace(_BLANK_HASH, f'TOOLS_HASH = "{_tools_hash()}"')
    lines = text.splitlines()
    docstring, *body = ast.parse(text).body
    parsed = _File({}, [], {})
    end = docstring.end_lineno
    for node in body:
        # A definition takes along its decorators, and the comment above it.
        source = "\n".join(lines[end : node.end_lineno]).strip("\n")
        end = node.end_lineno
        if isinstance(node, ast.Import | ast.ImportFrom):
            home = getattr(node, "module", "")
            parsed.imports.update({x.asname or x.name: home for x in node.names})
            if home.startswith(runtime.__name__):
                parsed.uses.append(home.removeprefix(f"{runtime.__name__}."))
            continue
        targets = getattr(node, "targets", None) or ([node.target] if isinstance(node, ast.AnnAssign) else [])
        names = tuple([x.id for target in targets for x in _names(target)] or [getattr(node, "name", "")])
        if names != ("__all__",):
            parsed.definitions[names] = source
    return parsed


def _names(tree: ast.AST) -> list[ast.Name]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name)]


def _import_lines(imports: dict[str, str]) -> str:
    """Return the import statements: the standard library's, and then those of other packages.

    `imports` has the module that each name comes from, or "" if the name is itself a module.
    """
    standard: list[str] = []
    others: list[str] = []
    for module in sorted("numpy as np" if x == "np" else x for x, home in imports.items() if not home):
        block = standard if module in sys.stdlib_module_names else others
        block.append(f"import {module}\n")
    for home in sorted(set(imports.values()) - {""}):
        names = sorted((x for x in imports if imports[x] == home), key=lambda x: (not x.isupper(), x))
        block = standard if home.partition(".")[0] in sys.stdlib_module_names else others
        block.append(f"from {home} import {', '.join(names)}\n")
    return "".join(standard) + "\n" + "".join(others)


class JoinedRuntime(NamedTuple):
    """The name and the source of the one module that holds the runtime for Numba."""

    name: str
    # The files of `compartc.runtime` that it stands for.
    files: list[str]
    source: str


def joined_runtime() -> JoinedRuntime:
    """Return the joined runtime, which is kept in the cache so that Numba compiles it once for all models."""
    key = cache.digest(cache.compiler_digest(), "runtime")
    entry = cache.read(key)
    source = entry and cache.read_module(entry["module"])
    if not source:
        source, files = joined_for_numba()
        entry = {"module": cache.module_name(source), "files": files}
        cache.write(key, entry)
    return JoinedRuntime(entry["module"], entry["files"], source)
