"""Writes the statements of each function of the short module. The template has all else."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

from compartc.codegen.equations.branches import BranchGuard
from compartc.codegen.equations.closed_forms import ClosedForms, matrix_of
from compartc.codegen.equations.gradients import STATE_AXIS, gradient_key, gradients_of, may_not_be_finite
from compartc.codegen.equations.identifiers import ShortNames
from compartc.codegen.equations.infinities import InfinityGuard
from compartc.codegen.equations.kinks import KinkSides
from compartc.codegen.equations.printer import ArrayPrinter, shape_text
from compartc.codegen.equations.system import (
    R0_KEY,
    EquationSystem,
    Local,
    Term,
    change_key,
    named_flow_key,
    needed_by,
    whole,
)
from compartc.codegen.equations.wrapping import comment, statement, string, unpacking
from compartc.language import expressions as ex

Lines = list[str]


class BodyWriter:
    """Returns the lines of each function's body, indented."""

    def __init__(self, system: EquationSystem, is_jax: bool) -> None:
        self.system, self.graph, self._is_jax = system, system.graph, is_jax
        graph = self.graph
        self.names = ShortNames(graph.names)
        for key in system.states:
            self.names.add(key, system.stem_of(key))
        for key, local in system.variables.items():
            self.names.add(key, local.stem)
        self.names.add(R0_KEY, "R0")
        self.printer = ArrayPrinter(system, self.names, is_jax)
        self._np = self.printer.np
        self._parameter_axes = {name: item.axes for name, item in graph.parameters.items()}
        self._branches, self._kinks = BranchGuard(system.variables), KinkSides(system)
        self._infinities = InfinityGuard(system.variables)
        self._variables = {
            key: local._replace(
                value=self._safe(local.value, key),
                updates=tuple(Term(term.indices, self._safe(term.value, key)) for term in local.updates),
            )
            for key, local in system.variables.items()
        }
        self._strata = {
            label: ex.reference(name, _at_position(axes, position))
            for name, axes in self._parameter_axes.items()
            if axes and len(graph.strata(name)) <= 1000
            for label, position in zip(graph.strata(name), _positions(system.shape(axes)), strict=True)
        }

    @property
    def needs_quiet(self) -> bool:
        """Return whether NumPy could warn of a value that does not matter, as in a branch not taken."""
        results = [*map(change_key, self.system.states), *(let.name for let in self.graph.outputs)]
        needed = needed_by(map(ex.Name, results), self._variables)
        formulas = [x for key, local in self._variables.items() if key in needed for x in local.formulas]
        nodes = [node for formula in formulas for node in ex.walk(formula)]
        has_choice = any(isinstance(x, ex.If) for x in nodes)
        return any(may_not_be_finite(x) and (has_choice or not isinstance(x, ex.Product)) for x in nodes)

    def input_table(self, name: str) -> str:
        """Return the identifier of an input's rows."""
        return self.names.add(f"`input {name}", f"{name.upper()}_ROWS")

    def derived_defaults(self) -> Lines:
        """Return the part of `parameters` that lets defaults follow the values which they read."""
        graph, names = self.graph, self.names
        defaults = {
            name: self._safe(self.system.rewritten(item.default))
            for name, item in graph.parameters.items()
            if graph.reads(item.default) & graph.parameters.keys()
        }
        needed = needed_by(defaults.values(), self._variables)
        lines = []
        for name in graph.order:
            if name in defaults:
                axes = graph.axes_of(name)
                value = f"_checked({string(name)}, {self.printer.array(defaults[name], axes)})"
                lines += [f"    if {string(name)} not in overrides:"]
                lines += statement(f"values[{string(name)}] = ", value, " " * 8)
            if name in needed and name in graph.parameters:
                lines += statement(f"{names[name]} = ", f"values[{string(name)}]")
            elif name in needed:
                lines += self._assignment(name, self._variables[name])
        return lines

    def initial_state(self) -> Lines:
        initial = {name: item.initial for name, item in self.graph.compartments.items()}
        return self._state_from({x: self._safe(self.system.rewritten(f)) for x, f in initial.items()})

    def _state_from(self, formulas: Mapping[str, ex.Expr]) -> Lines:
        lines = self._prelude(formulas.values())
        for key, axes in self.system.states.items():
            lines += statement(f"{self.names[key]} = ", self.printer.array(formulas.get(key, ex.ZERO), axes))
        return lines + statement("return ", self._vector([self.names[key] for key in self.system.states]))

    def flows(self) -> Lines:
        keys = {name: named_flow_key(name) for name in self.system.named_flows}
        entries = ", ".join(f"{string(name)}: {self.names[key]}" for name, key in keys.items())
        return self._prelude(map(ex.Name, keys.values())) + statement("return ", f"{{{entries}}}")

    def rhs(self) -> Lines:
        changes = [ex.Name(change_key(key)) for key in self.system.states]
        entries = [self._for_each_state(self.names[x.name], x, "y[0]") for x in changes]
        return self._prelude(changes, state="y") + statement("return ", self._vector(entries))

    def jacobian(self) -> Lines:
        system, names = self.system, self.names
        offsets = system.offsets(system.states)
        size = system.sizes[STATE_AXIS] = sum(map(len, offsets.values()))
        changes = [change_key(key) for key in system.states]
        gradients = gradients_of(system, needed_by(map(ex.Name, changes), system.variables))
        for key, axes in system.states.items():
            names.add(gradient_key(key), f"grad_{names[key]}")
            self.printer.axes[gradient_key(key)] = (STATE_AXIS, *axes)
            row = gradients.get(gradient_key(change_key(key))) or Local("", (STATE_AXIS, *axes), ex.ZERO)
            gradients.pop(gradient_key(change_key(key)), None)
            gradients[gradient_key(change_key(key))] = row._replace(stem=f"grad_{names[change_key(key)]}")
        for key, local in gradients.items():
            names.add(key, local.stem)
            self.printer.axes[key] = local.axes
        rows = [gradient_key(key) for key in changes]
        needed = needed_by(map(ex.Name, rows), gradients)

        lines = self._prelude(map(ex.Name, needed))
        seeds = {key: names[gradient_key(key)] for key in system.states if gradient_key(key) in needed}
        if seeds:
            lines.append(
                "    # Each grad_x holds the derivatives of x by all the states, along its first axis."
            )
        if seeds and self.graph.axes:
            lines.append(f"    identity = np.eye({size})")
            for key, name in seeds.items():
                lines += statement(
                    f"{name} = ", self._part("identity", offsets[key], system.states[key], ":, ")
                )
        elif seeds:
            lines += unpacking([seeds.get(key, "_") for key in system.states], f"np.eye({size})")
        for key, local in gradients.items():
            if key in needed:
                lines += self._assignment(key, local)
        if not self.graph.axes:
            return lines + statement("return ", self._vector([names[key] for key in rows]))
        blocks = ", ".join(f"{names[key]}.reshape({size}, -1)" for key in rows)
        return lines + statement("return ", f"{self._np}.hstack([{blocks}]).T")

    def outputs(self, unknown: Mapping[str, str]) -> Lines:
        """Return the body of `outputs`, in which those that are `unknown` are NaN."""
        graph = self.graph
        formulas, entries = [], []
        for let in graph.outputs:
            if let.name in unknown:
                shape = shape_text(graph.shape(let.axes))
                entries.append(
                    self._for_each_state(
                        f"np.full({shape}, np.nan)" if let.axes else "np.nan", ex.ZERO, "y.T[0]"
                    )
                )
                continue
            formula = self.system.rewritten(let.value) if let in graph.shown else whole(let.name, let.axes)
            formula = self._safe(formula)
            formulas.append(formula)
            entry = self.printer.array(formula, let.axes)
            nodes = list(graph.nodes(let.value))
            if ex.R0 in nodes and any(
                isinstance(x, ex.Compare | ex.If | ex.And | ex.Or | ex.Not) for x in nodes
            ):
                # A comparison would hide that R0 has no value.
                entry = f"{self._np}.where({self._np}.isnan({self.names[R0_KEY]}), np.nan, {entry})"
            entries.append(self._for_each_state(entry, formula, "y.T[0]"))
        result = self._vector(entries) + ("" if graph.axes else ".T")
        return self._prelude(formulas, state="y.T") + statement("return ", result)

    def r0(self, forms: ClosedForms) -> Lines:
        assert forms.r0
        formula, name = self._in_arrays(forms.r0), self.names[R0_KEY]
        with self.printer.plain_algebra():
            lines = self._prelude([formula])
            if matrix := matrix_of(formula):
                rows = ", ".join(f"[{', '.join(map(self.printer.value, row))}]" for row in matrix)
                variable = self.names.add("`matrix", "next_generation")
                lines += statement(f"{variable} = ", f"{self._np}.array([{rows}])")
                lines += statement(f"{name} = ", f"_spectral_radius({variable})")
                self.printer.helpers.add("spectral_radius")
            else:
                lines += statement(f"{name} = ", self.printer.value(formula))
        result = f"_if_valid({name}, p)"
        return lines + statement("return ", result if self._is_jax else f"float({result})")

    def dfe(self, forms: ClosedForms) -> Lines:
        formulas = {label: self._in_arrays(formula) for label, formula in forms.dfe.items()}
        lines = self._prelude(formulas.values())
        with self.printer.plain_algebra():
            for key, axes in self.system.states.items():
                strata = [formulas.get(label, ex.ZERO) for label in self.graph.strata(key)]
                lines += statement(f"{self.names[key]} = ", self._array_of(strata, axes))
        state = self._vector([self.names[key] for key in self.system.states])
        return lines + statement("return ", f"_if_valid({state}, p)")

    def _array_of(self, strata: Sequence[ex.Expr], axes: Sequence[str]) -> str:
        """Return the code of an array from a formula for each stratum: as one formula, if they are alike."""
        own = ex.own_indices(axes)
        general = _with_indices(strata[0], dict(zip(_at_position(axes, [0] * len(axes)), own, strict=True)))
        positions = (_at_position(axes, x) for x in _positions(self.system.shape(axes)))
        instances = [ex.reindex(general, dict(zip(ex.variables_of(own), x, strict=True))) for x in positions]
        if len(set(strata)) == 1:
            return self.printer.array(strata[0], axes)
        if instances == strata:
            return self.printer.array(general, axes)
        return f"{self._np}.array([{', '.join(map(self.printer.value, strata))}])"

    def validity(self, forms: ClosedForms) -> Lines:
        """Return the start of `_if_valid`: the parameters that it reads, and `holds`."""
        conditions = list(map(self._in_arrays, forms.conditions))
        of_caveats = [self._in_arrays(x.condition) for x in forms.caveats if x.condition]
        lines = self._prelude([*map(ex.Name, forms.non_negative), *conditions, *of_caveats])
        tests = [self.printer.condition(x) for x in conditions]
        if forms.non_negative:
            name = self.names.add("`non-negative", "non_negative")
            lines += statement(f"{name} = ", self._vector([self.names[x] for x in forms.non_negative]))
            tests.insert(0, f"{name}.min() >= 0")
        tests = [f"{self._np}.isfinite(result).all()", *(f"({x})" for x in tests)]
        return lines + statement("holds = ", " & ".join(tests))

    def condition(self, formula: ex.Expr) -> str:
        """Return the `if` line for a condition of the closed forms."""
        test = self.printer.condition(self._in_arrays(formula))
        return "\n".join(statement("if ", f"_is_known({test})" if self._is_jax else test, tail=":"))

    def parts(self, vector: str) -> Lines:
        """Return the statement that takes `y` or `p` apart into its arrays."""
        axes = self.system.states if vector == "y" else self._parameter_axes
        parts = [self._part(vector, where, axes[key]) for key, where in self.system.offsets(axes).items()]
        if len(parts) > 1 and len(line := f"    return {', '.join(parts)}") <= 88:
            return [line]
        return statement("return ", f"({', '.join(parts)}{',' if len(parts) == 1 else ''})")

    def _part(self, vector: str, where: range, axes: Sequence[str], leading: str = "") -> str:
        if not axes:
            return f"{vector}[{leading}{where.start}]"
        shape = (-1, *self.system.shape(axes)) if leading else self.system.shape(axes)
        return f"{vector}[{leading}{where.start}:{where.stop}]" + (
            f".reshape{shape}" if len(axes) > 1 else ""
        )

    def _safe(self, formula: ex.Expr, key: str = "") -> ex.Expr:
        """Return a formula, such as that of the variable `key`, in a form that JAX can differentiate."""
        if not self._is_jax:
            return formula
        return self._infinities(self._kinks(self._branches(formula)), key in self._infinities.inner_variables)

    def _in_arrays(self, formula: ex.Expr) -> ex.Expr:
        """Return a closed form with each name such as `pop[child]` as an element of its array."""
        return ex.substitute(formula, dict(self._strata))

    def _prelude(self, formulas: Iterable[ex.Expr], state: str = "") -> Lines:
        """Return the statements that define all that the formulas read.

        `state` is the code to unpack the states from, in a function that has made `y` an array.
        """
        graph, names = self.graph, self.names
        needed = needed_by(formulas, self._variables)
        lines = []
        if "t" in needed:
            lines.append(f"    t = {self._np}.asarray(t, dtype=float)")
        floats = f"{self._np}.asarray(p, dtype=float)"
        for keys, value in (
            (
                self.system.states,
                "_split_state(y)" if graph.axes else state or f"{self._np}.asarray(y, dtype=float)",
            ),
            (graph.parameters, "_split_parameters(p)" if graph.axes else floats),
        ):
            if not needed.isdisjoint(keys):
                lines += unpacking([names[key] if key in needed else "_" for key in keys], value)
        for name, series in graph.inputs.items():
            if name in needed:
                helper = "linear" if series.linear else "stepwise"
                self.printer.helpers.add(helper)
                lines += statement(f"{names[name]} = ", f"_{helper}({self.input_table(name)}, t)")
        if R0_KEY in needed:
            lines.append(f"    {names[R0_KEY]} = r0(p)")
        for key, local in self._variables.items():
            if key in needed:
                lines += self._assignment(key, local)
        return lines

    def _assignment(self, key: str, local: Local) -> Lines:
        name, printer = self.names[key], self.printer
        value = printer.array(local.value, local.axes, is_updated=bool(local.updates))
        is_traced = local.value == ex.ZERO or not needed_by([local.value], self._variables).isdisjoint(
            self.system.states
        )
        if self._is_jax and local.updates and not is_traced:
            # Tables and positions are arrays of NumPy's, which have no `at`.
            value = f"jnp.asarray({value})"
        lines = statement(f"{name} = ", value, remark=comment(local.comment))
        for indices, formula in local.updates:
            part, frame = printer.subscript(key, indices), ex.variables_of(indices)
            if self._is_jax:
                lines += statement(f"{name} = ", f"{name}.at{part}.add({printer.value(formula, frame)})")
            elif isinstance(formula, ex.Minus):
                lines += statement(f"{name}{part} -= ", printer.value(formula.operands[0], frame))
            else:
                lines += statement(f"{name}{part} += ", printer.value(formula, frame))
        return lines

    def _for_each_state(self, code: str, formula: ex.Expr, like: str) -> str:
        """Return code with a value for each of several states, even if the formula reads none of them."""
        if self.graph.axes or not needed_by([formula], self._variables).isdisjoint(self.system.states):
            return code
        return f"{self._np}.full_like({like}, {code})"

    def _vector(self, entries: Sequence[str]) -> str:
        listed = ", ".join(entries)
        return f"_join({listed})" if self.graph.axes else f"{self._np}.array([{listed}])"


def _at_position(axes: Sequence[str], position: Sequence[int]) -> tuple[ex.Index, ...]:
    return tuple(ex.Index(axis, None, k) for axis, k in zip(axes, position, strict=True))


def _with_indices(formula: ex.Expr, indices: Mapping[ex.Index, ex.Index]) -> ex.Expr:
    """Return a formula with some of the fixed positions of its elements replaced."""
    if isinstance(formula, ex.Element):
        return ex.Element(formula.name, tuple(indices.get(index, index) for index in formula.indices))
    return ex.map_operands(formula, lambda operand: _with_indices(operand, indices))


def _positions(shape: Sequence[int]) -> Iterable[tuple[int, ...]]:
    return itertools.product(*map(range, shape))
