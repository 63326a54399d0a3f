"""Checks `index` statements, and the subscripts that use them."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

from compartc.diagnostics import Findings, Span
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.model.data_files import DataFiles
from compartc.spelling import canonical, closest, did_you_mean, label_positions, listed
from compartc.tables.arrays import read_labels

MOST_LABELS = 1_000_000


def build_labels(item: st.Axis, kinds: Mapping[str, str], data: DataFiles) -> tuple[str, ...]:
    """Return the labels of an `index` statement: a range, a list, or a file's column.

    Faults are reported. The result is empty if the labels cannot be made out.
    """
    findings = data.findings
    first = item.labels[0]
    if item.is_range:
        low, high = (_whole_number(end) for end in item.labels)
        if low is not None and high is not None and 0 <= high - low < MOST_LABELS:
            return tuple(map(str, range(low, high + 1)))
        message = f"a range is two whole numbers, the smaller first, with at most {MOST_LABELS:,} values"
        findings.add("E213", Span(first.span.start, item.labels[1].span.end), message, "write, say, `1..16`")
        return ()
    if isinstance(first, ex.Call) and len(item.labels) == 1:
        placed = [(label, first.span) for label in data.read(first, read_labels) or []]
    else:
        placed = [(_label_of(node), node.span) for node in item.labels]
    labels: dict[str, None] = {}
    for label, span in placed:
        if not label or any(mark in label for mark in ",[]") or not label.isprintable():
            hint = (
                'a label is a word, a whole number, or text in quotes without `,` and brackets, such as "0-4"'
            )
            findings.add("E213", span, f"`{label or findings.source.excerpt(span)}` cannot be a label", hint)
            return ()
        if label in labels:
            findings.add("E202", span, f"the label `{label}` appears twice", "keep one")
        elif label in kinds:
            findings.add("E202", span, f"`{label}` is both a label and a declared name", "rename one")
        labels[label] = None
    return tuple(labels)


def _whole_number(node: ex.Expr) -> int | None:
    """Return the value of an integer literal, perhaps negated, or None for anything else."""
    match node:
        case ex.Number(value) if value.denominator == 1:
            return int(value)
        case ex.Minus((ex.Number(value),)) if value.denominator == 1:
            return -int(value)
    return None


def _label_of(node: ex.Expr) -> str:
    """Return the label that a word, a quoted text or an integer spells, or "" for anything else."""
    if type(node) is ex.Name:
        return node.name
    if isinstance(node, ex.Text):
        return node.value
    number = _whole_number(node)
    return "" if number is None else str(number)


class Subscripts:
    """Resolves subscripts to indices, knowing which variables are bound where an expression stands.

    A method that returns None for an index does so after an error has been reported, unless it says
    otherwise.
    """

    def __init__(self, findings: Findings, axes: Mapping[str, Sequence[str]]) -> None:
        self.findings, self.axes = findings, axes
        self._positions = {axis: label_positions(labels) for axis, labels in axes.items()}
        self.bound: dict[str, ex.Index] = {}
        # Whether a word that is neither a label nor bound becomes a variable, as in the ends of a flow.
        self.may_bind = False
        # Words in a place that has had an error.
        self.excused: set[str] = set()

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Open a scope: the variables that are bound inside are forgotten after it."""
        before = self.bound, self.may_bind
        self.bound = dict(self.bound)
        yield
        self.bound, self.may_bind = before
        if not self.bound:
            self.excused = set()

    def fresh(self, axis: str, word: str) -> ex.Index:
        """Bind `word` to a variable on `axis` that is not yet in use, and return that."""
        used = [index.number or 0 for index in self.bound.values() if index.axis == axis]
        self.bound[word] = ex.Index(axis, max(used, default=-1) + 1, word=word)
        return self.bound[word]

    def all_of(self, axes: Sequence[str]) -> tuple[ex.Index, ...]:
        """Bind and return a new variable for each axis, which no word of the spec can name."""
        return tuple(self.fresh(axis, f"{axis}{k or ''}′") for k, axis in enumerate(axes))

    def axis(self, name: ex.Name) -> str | None:
        """Return the name if it is that of an axis. Otherwise report it, and return None."""
        if name.name in self.axes:
            return name.name
        hint = did_you_mean(name.name, self.axes, f"declare it: `index {name.name} = …`")
        self.findings.add("E201", name.span, f"there is no index `{name.name}`", hint)
        return None

    def bind(self, binding: ex.Binding) -> ex.Index | None:
        """Bind the variable of `a in age`, and return it."""
        word, axis = binding.variable.name, self.axis(binding.axis)
        if axis and (word in self.bound or canonical(word) in self._positions[axis]):
            message = f"`{word}` is already {'in use here' if word in self.bound else f'a label of `{axis}`'}"
            self.findings.add("E214", binding.variable.span, message, "choose another name for this variable")
        return self.fresh(axis, word) if axis else None

    def declared_axes(self, target: ex.Name) -> tuple[str, ...]:
        """Return the axes of a declaration such as `C[a in age, age]`.

        An unknown one is reported, and given as "".
        """
        axes = []
        for subscript in getattr(target, "subscripts", ()):
            name = subscript.axis if isinstance(subscript, ex.Binding) else subscript
            if type(name) is ex.Name:
                axes.append(self.axis(name) or "")
            else:
                self.findings.add(
                    "E214", name.span, "a declaration names its axes", "write `S[age]` or `S[a in age]`"
                )
                axes.append("")
        return tuple(axes)

    def bind_declared(self, target: ex.Name, axes: Sequence[str]) -> tuple[ex.Index, ...]:
        """Bind the variables on the left of a declaration, and return the array's own indices.

        In `N[age] = S[age] + I[age]`, an axis that stands once serves as its own variable.
        """
        own = []
        for subscript, index in zip(getattr(target, "subscripts", ()), ex.own_indices(axes), strict=True):
            if isinstance(subscript, ex.Binding) and index.axis:
                self.bind(subscript)
                index = self.bound[subscript.variable.name] = ex.Index(
                    index.axis, index.number, 0, subscript.variable.name
                )
            else:
                self.bound[index.axis if axes.count(index.axis) == 1 else f"{index.word}′"] = index
            own.append(index)
        return tuple(own)

    def indices(self, node: ex.Subscripted, axes: Sequence[str]) -> tuple[ex.Index, ...] | None:
        """Return the indices of an element of an array on these axes."""
        if len(node.subscripts) != len(axes):
            has = f"the {'axis' if len(axes) == 1 else 'axes'} {listed(axes)}" if axes else "no strata"
            hint = (
                f"write `{node.name}[{', '.join(axes)}]`"
                if axes
                else "remove the brackets, or declare its axes"
            )
            self.findings.add("E214", node.span, f"`{node.name}` has {has}", hint)
            return None
        found = [self.index(subscript, axis) for subscript, axis in zip(node.subscripts, axes, strict=True)]
        return None if None in found else tuple(filter(None, found))

    def fixed(self, node: ex.Expr, axis: str) -> ex.Index | None:
        """Return the index if `node` is a label of this axis, `first` or `last`.

        Otherwise return None, and report nothing.
        """
        label, count = _label_of(node), len(self.axes[axis])
        position = self._positions[axis].get(canonical(label))
        if position is None and type(node) is ex.Name and label not in self.bound:
            position = {"first": 0, "last": count - 1}.get(label)
        return None if position is None else self._at(axis, position)

    def _at(self, axis: str, position: int) -> ex.Index:
        """Return the fixed index at a position, with its label as it would be typed."""
        label = self.axes[axis][position]
        return ex.Index(
            axis, None, position, label if label.isidentifier() or label.isdigit() else f'"{label}"'
        )

    def index(self, node: ex.Expr, axis: str) -> ex.Index | None:
        """Return the index for one subscript: a label or a variable, perhaps shifted as in `a + 1`."""
        if not self.axes.get(axis):
            return None
        if found := self.fixed(node, axis):
            return found
        match node:
            case ex.Sum((base, shift)) if (
                type(base) is ex.Name and (steps := _whole_number(shift)) is not None
            ):
                return self._shifted(node, self.index(base, axis), steps)
            case ex.Binding() if self.may_bind:
                return self._on_axis(node, self.bind(node), axis)
            case ex.Name(word) if type(node) is ex.Name:
                return self._variable(node, word, axis)
        hint = did_you_mean(self.findings.source.excerpt(node.span).strip('"'), self.axes[axis])
        message = f"this is neither a label of `{axis}` nor an index such as `a` or `a + 1`"
        self.findings.add("E214", node.span, message, hint)
        return None

    def _shifted(self, node: ex.Expr, index: ex.Index | None, steps: int) -> ex.Index | None:
        """Return the index moved by `steps`. A label must stay on its axis; a variable need not."""
        if index is None or index.variable:
            return index and ex.Index(index.axis, index.number, steps, index.word)
        if index.offset + steps in range(len(self.axes[index.axis])):
            return self._at(index.axis, index.offset + steps)
        self.findings.add("E214", node.span, f"this lies beyond the end of `{index.axis}`", "shift it less")
        return None

    def _on_axis(self, node: ex.Expr, index: ex.Index | None, axis: str) -> ex.Index | None:
        """Return the index if it ranges over `axis`, and report it if it does not."""
        if index and index.axis != axis:
            message = f"`{index.word}` ranges over `{index.axis}`, but this place takes an index of `{axis}`"
            self.findings.add("E214", node.span, message, "check the order of the indices")
            return None
        return index

    def _variable(self, node: ex.Expr, word: str, axis: str) -> ex.Index | None:
        """Return the variable that `word` names, which is bound here if `may_bind` allows."""
        if word in self.bound:
            return self._on_axis(node, self.bound[word], axis)
        if word in self.excused:
            return None
        homes = [other for other in self.axes if word == other or canonical(word) in self._positions[other]]
        near = closest(word, self.axes[axis][:1000]) if len(word) > 2 and word != axis else None
        if homes and axis not in homes:
            message = f"`{word}` belongs to `{homes[0]}`, but this place takes an index of `{axis}`"
            self.findings.add("E214", node.span, message, "check the order of the indices")
        elif near:  # as a variable it would act on every stratum
            hint = f"did you mean `{near}`? If it is a variable, give it a name less like a label"
            self.findings.add("E214", node.span, f"`{word}` is not a label of `{axis}`", hint)
        elif self.may_bind:
            return self.fresh(axis, word)
        else:
            hint = (
                f"add it up with `sum(… for {word} in {axis})`, or put `{word}` on the left of this statement"
            )
            self.findings.add("E214", node.span, f"the index `{word}` is not bound here", hint)
        return None
