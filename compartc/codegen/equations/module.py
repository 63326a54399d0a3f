"""Renders a checked model as the source of the short module."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jinja2

from compartc.codegen.equations import wrapping
from compartc.codegen.equations.bodies import BodyWriter
from compartc.codegen.equations.closed_forms import ClosedForms
from compartc.codegen.equations.constants import ConstantWriter
from compartc.codegen.equations.gradients import has_kink
from compartc.codegen.equations.notes import conditions_text, notes_on, unknown_outputs
from compartc.codegen.equations.system import EquationSystem
from compartc.diagnostics import Diagnostic
from compartc.model.graph import Graph
from compartc.resources import TEMPLATES
from compartc.version import VERSION


class ShortModule(NamedTuple):
    """The source of a short module, and the warnings that go with it."""

    source: str
    warnings: list[Diagnostic]


def generate_equations(
    graph: Graph, backend: str, forms: ClosedForms, cautions: Sequence[Diagnostic] = ()
) -> ShortModule:
    """Return the short module of a graph for the back end "numpy" or "jax".

    `cautions` are stated in its docstring, with its own notes.
    """
    is_jax = backend == "jax"
    system = EquationSystem(graph)
    writer = BodyWriter(system, is_jax)
    unknown = unknown_outputs(system, forms.r0 is not None)
    # JAX derives the Jacobian itself, unless there is a kink, where each column needs its own side.
    bodies = {
        "parameters": writer.derived_defaults(),
        "initial_state": writer.initial_state(),
        "flows": writer.flows(),
        "rhs": writer.rhs(),
        "jacobian": writer.jacobian() if not is_jax or has_kink(system) else [],
        "outputs": writer.outputs(unknown),
        "validity": writer.validity(forms),
        "split_state": writer.parts("y"),
        "split_parameters": writer.parts("p"),
    }
    if forms.dfe:
        bodies["dfe"] = writer.dfe(forms)
    if forms.r0:
        bodies["r0"] = writer.r0(forms)
    caveats = [(x.warning, x.condition and writer.condition(x.condition)) for x in forms.caveats]
    constants = ConstantWriter(writer)
    states = [(system.labels[key], axes) for key, axes in system.states.items()]
    head = {
        "states": constants.labels("STATES", states),
        "outputs": constants.labels("OUTPUTS", [(let.name, let.axes) for let in graph.outputs]),
        "parameters": constants.parameters(),
        "ranges": constants.ranges(),
        "axes": constants.axes(),
        "tables": constants.tables(),
    }
    notes = notes_on(system, forms)
    source = (
        _environment()
        .get_template("equations/module.py.j2")
        .render(
            version=VERSION,
            graph=graph,
            jax=is_jax,
            np=writer.printer.np,
            helpers=writer.printer.helpers,
            quiet=writer.needs_quiet and not is_jax,
            parameter_count=sum(len(graph.strata(name)) for name in graph.parameters),
            has_ambiguous_names=not {"I", "O", "l"}.isdisjoint([*graph.names, *system.named_flows]),
            body={name: "\n".join(lines) for name, lines in bodies.items()},
            head={name: "\n".join(lines) for name, lines in head.items()},
            notes=[*cautions, *notes],
            unknown=unknown,
            has_incidence=bool(graph.counted_flows(*(let.value for let in graph.outputs))),
            functions=forms.functions,
            conditions=conditions_text(forms),
            caveats=caveats,
        )
    )
    # A caveat for other values is given when `r0` is called with them, but under `jit` that cannot be done.
    return ShortModule(source, notes + [x.warning for x in forms.caveats if is_jax or x.condition is None])


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "paragraph": wrapping.paragraph,
        "long_string": wrapping.long_string,
        "sentence": _sentence,
    }
    return environment
