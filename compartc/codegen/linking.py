"""Gives a generated module what it uses of `compartc.runtime`: by import, or as a copy that stands alone."""

import ast
import functools
from pathlib import Path
from typing import NamedTuple

from compartc import runtime

# Where a module's own imports end, and where the copy goes.
IMPORTS, DEFINITIONS = "\0imports\n", "\0definitions\n"


class _Definition(NamedTuple):
    text: str
    reads: frozenset[str]


class _File(NamedTuple):
    definitions: dict[tuple[str, ...], _Definition]
    # The files of the runtime that it uses; and for any other name that it imports, from where.
    uses: list[str]
    imports: dict[str, str]


class Linker:
    def __init__(self) -> None:
        self._used: dict[str, set[str]] = {}

    def __call__(self, reference: str) -> str:
        """The name for `file.name`, which the module then has."""
        file, _, name = reference.rpartition(".")
        self._used.setdefault(file, set()).add(name)
        return name

    def imported(self, source: str) -> str:
        lines = (
            f"from {runtime.__name__}.{file} import {', '.join(sorted(names))}\n"
            for file, names in sorted(self._used.items())
        )
        return source.replace(IMPORTS, "".join(lines), 1).replace(DEFINITIONS, "", 1)

    def copied(self, source: str) -> str:
        """The standard library's imports join the module's own."""
        files, wanted = _in_order(sorted(self._used)), set().union(*self._used.values())
        known = {names: found for file in files for names, found in _parsed(file).definitions.items()}
        while not wanted >= (more := set().union(*(x.reads for k, x in known.items() if wanted & set(k)))):
            wanted |= more
        texts = (x.text for names, x in known.items() if wanted.intersection(names))
        imports = {
            name: home for file in files for name, home in _parsed(file).imports.items() if name in wanted
        }
        head, _, rest = source.partition(IMPORTS)
        copy = "# From compartc's runtime\n\n\n" + "\n\n\n".join(texts) + "\n\n\n"
        return _with_imports(head, imports) + rest.replace(DEFINITIONS, copy, 1)


def _in_order(files: list[str]) -> list[str]:
    return list(dict.fromkeys(x for file in files for x in (*_in_order(_parsed(file).uses), file)))


@functools.cache
def _parsed(file: str) -> _File:
    text = (
        Path(runtime.__file__)
        .parent.joinpath(*file.split("."))
        .with_suffix(".py")
        .read_text(encoding="utf-8")
    )
    lines, found, (docstring, *body) = text.splitlines(), _File({}, [], {}), ast.parse(text).body
    end = docstring.end_lineno
    for node in body:
        # A definition takes along its decorators, and the comment above it.
        own, end = "\n".join(lines[end : node.end_lineno]).strip("\n"), node.end_lineno
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith(runtime.__name__):
            found.uses.append((node.module or "").removeprefix(f"{runtime.__name__}."))
        elif isinstance(node, ast.Import | ast.ImportFrom):
            found.imports.update({x.asname or x.name: getattr(node, "module", "") for x in node.names})
        else:
            targets = [x.id for target in getattr(node, "targets", ()) for x in _names(target)]
            names = tuple(targets or [getattr(node, "name", "")])
            found.definitions[names] = _Definition(own, frozenset(x.id for x in _names(node)))
    return found


def _names(tree: ast.AST) -> list[ast.Name]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name)]


def _with_imports(head: str, imports: dict[str, str]) -> str:
    """`head` ends with two blocks of imports: the standard library's, then those of other packages."""
    start = head.index("\nimport ", head.rindex("# fmt: off")) + 1
    blocks = [set(block.splitlines()) for block in head[start:].split("\n\n")]
    for home in set(imports.values()) - {""}:
        names = ", ".join(sorted(name for name in imports if imports[name] == home))
        blocks[home.startswith("numpy")].add(f"from {home} import {names}")
    blocks[0].update(f"import {name}" for name, home in imports.items() if not home and name != "np")
    ordered = (sorted(block, key=lambda line: (line.startswith("from"), line)) for block in blocks)
    return head[:start] + "\n\n".join(map("\n".join, ordered)) + "\n"
