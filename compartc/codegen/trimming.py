"""Cuts the copy of the runtime in a standalone module down to what its model can use.

First, branches go whose test is decided by the model, such as `if model.grid:` in continuous time. Then all
definitions and methods go that nothing reads. The compiled main loops hold no such test, so they stay the
same in every module, and modules can share their machine code.
"""

import ast
import functools
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

# The base classes whose subclasses have no method that a library calls by itself.
_PLAIN_BASES = {"NamedTuple", "abc.ABC"}


class ModelFacts(NamedTuple):
    """What decides which parts of the runtime a model can reach."""

    is_discrete: bool
    is_sparse: bool
    # Whether it can be solved by Taylor series.
    has_tape: bool
    has_events: bool
    # Whether it has switches on the state; and among them, ones along which a run may slide.
    has_guards: bool
    has_thresholds: bool
    has_delays: bool
    has_noise: bool = False

    def decided_tests(self) -> dict[str, bool]:
        """Return the outcome of each test in the runtime that is the same in every run of the model."""
        tests = {"model.grid": self.is_discrete, "not self.model.grid": not self.is_discrete}
        for test in ("is_sparse", "own.is_sparse", "size > LARGEST_FACTORED"):
            tests[test] = self.is_sparse
        # Each of these tests can be true only if the model has the feature.
        needs = {
            "model.tape": self.has_tape,
            "signs.negative_event >= 0": self.has_events,
            "(failure := event_failure(model, run))": self.has_events,
            "run.status == CHATTER": self.has_guards,
            "run.status == TANGLED": self.has_thresholds,
            "run.status == BAD_NOISE": self.has_noise,
            "run.status == BAD_DELAY": self.has_delays,
            "run.status == SHORT_DELAY": self.has_delays,
        }
        return tests | {test: False for test, is_possible in needs.items() if not is_possible}


class _Part(NamedTuple):
    """A stretch of a definition. If it is a method that may be left out, `method` is its name."""

    method: str
    text: str
    names: frozenset[str]
    attributes: frozenset[str]


def needed_definitions(
    definitions: Mapping[tuple[str, ...], str], wanted: Iterable[str], source: str, facts: ModelFacts
) -> tuple[list[str], set[str]]:
    """Return the trimmed text of each definition that `source` needs, and all names that those read.

    `definitions` has each one's text under the names that it binds, and `wanted` the names that `source`
    reads. A method is kept if any code that is kept reads an attribute of its name.
    """
    tests = tuple(facts.decided_tests().items())
    plain = _PLAIN_BASES | _plain_classes(definitions.values())
    names, attributes = set(wanted), set(_attributes_in(ast.parse(source)))
    while True:
        kept = []
        for bound, text in definitions.items():
            if names.intersection(bound):
                parts = _parts_of(text, tests, bound[0] in plain)
                kept.append([x for x in parts if not x.method or x.method in attributes])
        count = len(names) + len(attributes)
        names.update(*(x.names for parts in kept for x in parts))
        attributes.update(*(x.attributes for parts in kept for x in parts))
        if len(names) + len(attributes) == count:
            return ["\n".join(x.text for x in parts).rstrip() for parts in kept], names


def _plain_classes(texts: Iterable[str]) -> set[str]:
    """Return the classes that derive from no library's class. Each comes after its bases in `texts`."""
    plain: set[str] = set()
    for text in texts:
        node = _tree(text)
        if isinstance(node, ast.ClassDef) and set(map(ast.unparse, node.bases)) <= plain | _PLAIN_BASES:
            plain.add(node.name)
    return plain


@functools.cache
def _tree(text: str) -> ast.stmt:
    return ast.parse(text).body[0]


@functools.cache
def _parts_of(text: str, tests: tuple[tuple[str, bool], ...], has_optional_methods: bool) -> list[_Part]:
    """Return a definition without its decided branches, cut so that each optional method is a part."""
    while (shorter := _without_one_branch(text, dict(tests))) is not None:
        text = shorter
    text = _with_short_docstrings(text)
    node, lines = _tree(text), text.split("\n")
    if not (has_optional_methods and isinstance(node, ast.ClassDef)):
        return [_part("", text, [node])]
    end = node.body[0].lineno - 1
    parts = [_part("", "\n".join(lines[:end]), [*node.bases, *node.decorator_list])]
    for statement in node.body:
        is_optional = isinstance(statement, ast.FunctionDef) and not statement.name.startswith("__")
        start, end = end, statement.end_lineno or end
        name = getattr(statement, "name", "") if is_optional else ""
        parts.append(_part(name, "\n".join(lines[start:end]), [statement]))
    return parts


def _part(method: str, text: str, trees: Iterable[ast.AST]) -> _Part:
    """Return a part, with the names and the attributes that these syntax trees of it read."""
    names, attributes = set(), set()
    for tree in trees:
        names |= {x.id for x in ast.walk(tree) if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Load)}
        attributes |= set(_attributes_in(tree))
    return _Part(method, text, frozenset(names), frozenset(attributes))


def _attributes_in(tree: ast.AST) -> Iterator[str]:
    """Yield the names of the attributes that the code uses."""
    return (node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute))


def _without_one_branch(text: str, tests: Mapping[str, bool]) -> str | None:
    """Return the text with one decided `if` replaced by the branch that it takes, or None if it has none."""
    for parent in ast.walk(_tree(text)):
        for node in ast.iter_child_nodes(parent):
            if not isinstance(node, ast.If | ast.IfExp) or ast.unparse(node.test) not in tests:
                continue
            is_true = tests[ast.unparse(node.test)]
            if isinstance(node, ast.IfExp):
                whole, taken = (
                    ast.get_source_segment(text, x) for x in (node, node.body if is_true else node.orelse)
                )
                return text.replace(str(whole), str(taken), 1)
            return _with_branch(text, parent, node, node.body if is_true else node.orelse)
    return None


def _with_branch(text: str, parent: ast.AST, node: ast.If, taken: list[ast.stmt]) -> str:
    """Return the text with the statements `taken` in the place of an `if`, which is no `elif`."""
    lines, block = text.split("\n"), getattr(parent, "body", [])
    assert lines[node.lineno - 1].lstrip().startswith("if ")
    end, indent = node.end_lineno, " " * node.col_offset
    kept = []
    if taken:
        body = "\n".join(lines[taken[0].lineno - 1 : taken[-1].end_lineno])
        kept = [textwrap.indent(textwrap.dedent(body), indent)]
        if isinstance(taken[-1], ast.Return | ast.Raise) and node in block:  # the rest cannot be reached
            end = block[-1].end_lineno
    elif block == [node]:
        kept = [f"{indent}pass"]
    return "\n".join([*lines[: node.lineno - 1], *kept, *lines[end:]])


def _with_short_docstrings(text: str) -> str:
    """Return the text with only the first paragraph of each docstring: others refer to files left behind."""
    for node in ast.walk(_tree(text)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and (whole := ast.get_docstring(node, False)):
            summary, gap, _ = whole.partition("\n\n")
            if gap:
                text = text.replace(f'"""{whole}"""', f'"""{summary}"""', 1)
    return text
