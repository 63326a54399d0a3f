"""Export of a model as an SBML document. Strata are written out, and species are amounts.

A name that holds a backtick is one that the export makes up, and so cannot clash with a spec's.
"""

import math
import re
import unicodedata
from typing import Any

import libsbml

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.model.capabilities import Operation, require
from compartc.model.dependencies import DYNAMIC
from compartc.model.evaluate import Point, evaluate
from compartc.model.features import features_of
from compartc.model.graph import Flow, Graph
from compartc.model.strata_expansion import without_strata
from compartc.sbml.export_events import conflicting_pair, to_sbml_events
from compartc.sbml.mathml import MathWriter
from compartc.sbml.titles import as_name, without_controls
from compartc.spelling import listed, split_element

_VERSIONS = {2: 4, 3: 2}
_MOST_ELEMENTS = 50_000


def export_model(graph: Graph, level: int) -> tuple[str, list[Diagnostic]]:
    """Return the text of the SBML document at level 2 or 3, and warnings about what it lacks."""
    if level not in _VERSIONS:
        raise error("E505", f"{option('level')} is {level!r}", "give 2 or 3")
    require(Operation.EXPORT, features_of(graph))
    # Only claims and observations can read a let with a delay now, and they are not exported.
    lets = {name: let for name, let in graph.lets.items() if not graph.delays(let.value)}
    order = tuple(name for name in graph.order if name in lets or name not in graph.lets)
    graph = graph.model_copy(update={"lets": lets, "order": order, "claims": (), "observations": ()})
    arrays = [graph.axes_of(name) for name in (*graph.compartments, *graph.parameters, *graph.lets)]
    flows = [[axis for axis, _ in flow.variables] for flow in graph.flows]
    count = sum(math.prod(graph.shape(axes)) for axes in (*arrays, *flows))
    if count > _MOST_ELEMENTS:
        raise error(
            "E702",
            f"written out, the model would have {count:,} elements",
            f"SBML has no arrays; the limit is {_MOST_ELEMENTS:,}",
        )
    exporter = _Exporter(without_strata(graph), level)
    if lost := [let.name for let in graph.outputs if let.needs not in DYNAMIC]:
        hint = "SBML has no rows and no R0; the running total of each flow that they read is there"
        subject = f"outputs {listed(lost)} are" if len(lost) > 1 else f"output {listed(lost)} is"
        exporter.warnings.append(Diagnostic("W701", f"the {subject} left out", hint))
    nodes = graph.nodes(*graph.dynamic_formulas())
    if any(isinstance(node, ex.Call) and node.function == "factorial" for node in nodes):
        hint = "for other arguments, a simulator will give other results"
        exporter.warnings.append(Diagnostic("W701", "SBML's `factorial` is for whole numbers only", hint))
    if graph.clock.start:
        message = f"SBML's time 0 is t = {graph.clock.start:g} of the spec"
        exporter.warnings.append(Diagnostic("W701", message, "add that to a simulator's times"))
    return libsbml.writeSBMLToString(exporter.document), exporter.warnings


def _identifier(name: str) -> str:
    """Return a name as a valid SBML id: `μ′` is `mu_prime`, and `S[child]` is `S_child`."""
    letters = []
    for letter in unicodedata.normalize("NFKD", re.sub("['′’]", "_prime", name.rstrip("]"))):
        words = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
        if words[:1] == ["GREEK"]:
            letters.append(words[-1].title() if letter.isupper() else words[-1].lower())
        elif not unicodedata.combining(letter):
            letters.append(letter if letter.isascii() and letter.isalnum() else "_")
    text = "".join(letters)
    return text if re.match("[A-Za-z_]", text) else f"x{text}"


class _Exporter:
    """The builder of the SBML `document` of a graph without strata, and of its `warnings`."""

    def __init__(self, graph: Graph, level: int) -> None:
        self._graph = graph
        self._level = level
        self.warnings: list[Diagnostic] = []
        self.document = libsbml.SBMLDocument(level, _VERSIONS[level])
        self._model = self.document.createModel()
        self._ids: dict[str, str] = {}
        self._taken: set[str] = set()
        declared = graph.names
        # Names that are valid ids choose first, so that they stay as they are.
        for name in sorted(declared, key=lambda name: name != _identifier(name)):
            self._id(name)
        self._model.setId(self._id(f"{graph.name}`model" if graph.name in declared else graph.name))
        self._set_name(self._model, graph.name, graph.title)
        at_start = Point(graph, graph.clock.start, {})
        self._start = Point(
            graph, graph.clock.start, {x: at_start(item.initial) for x, item in graph.compartments.items()}
        )
        self._math = MathWriter(self._identify, graph.clock.start, lambda divisor: self._start(divisor) == 0)
        self._events = to_sbml_events(graph, self._start)
        self._add_quantities()
        reactions = [self._add_reaction(k, flow) for k, flow in enumerate(graph.flows)]
        for name in graph.counted_flows(*graph.dynamic_formulas(), *(let.value for let in graph.outputs)):
            total = self._add_parameter(f"cumulative`{name}", ex.ZERO, is_constant=False)
            rates: list[ex.Expr] = [
                ex.Name(reaction)
                for reaction, flow in zip(reactions, graph.flows, strict=True)
                if name in (flow.name, split_element(flow.name or "")[0])
            ]
            self._add_rule(self._model.createRateRule(), total, self._math(ex.add(rates)))
        self._add_events()

    def _id(self, name: str) -> str:
        """Return the SBML id of a name, choosing a free one on first use."""
        if name not in self._ids:
            candidate = _identifier(name)
            while candidate in self._taken or candidate == "time":
                candidate += "_"
            self._ids[name] = candidate
            self._taken.add(candidate)
        return self._ids[name]

    def _set_name(self, element: Any, name: str, title: str) -> None:
        """Give an element its title, or else its name in the spec if its id differs from that."""
        if title or ("`" not in name and name != element.getId()):
            element.setName(as_name(title or name))
        if title != without_controls(title):
            message = f"the control characters in the text of `{name}` are replaced"
            self.warnings.append(Diagnostic("W701", message, "SBML has no place for them: remove them"))

    def _identify(self, expr: ex.Expr) -> str:
        """Return the SBML id of a name, or of a flow's running total."""
        assert isinstance(expr, ex.Name | ex.Tally)
        return self._id(expr.name if isinstance(expr, ex.Name) else f"cumulative`{expr.flow}")

    def _add_rule(self, rule: Any, element: Any, formula: Any) -> None:
        rule.setVariable(element.getId())
        rule.setMath(formula)

    def _give_value(self, element: Any, value: ex.Expr, set_number: Any) -> None:
        """Give an element its first value as a number, if that is finite.

        A formula also gets an initial assignment. So does a literal that needs more than the 15 digits that
        libSBML writes.
        """
        number = self._start(value)
        if math.isfinite(number):
            set_number(number)
        if not ex.is_literal(value) or float(f"{evaluate(value):.15g}") != evaluate(value):
            assignment = self._model.createInitialAssignment()
            assignment.setSymbol(element.getId())
            assignment.setMath(self._math(value))

    def _add_parameter(self, name: str, value: ex.Expr | None, is_constant: bool, title: str = "") -> Any:
        parameter = self._model.createParameter()
        parameter.setId(self._id(name))
        parameter.setConstant(is_constant)
        self._set_name(parameter, name, title)
        if value is not None:
            self._give_value(parameter, value, parameter.setValue)
        return parameter

    def _add_quantities(self) -> None:
        """Add one SBML compartment, the species, the parameters, and the assignment rules."""
        graph = self._graph
        model = self._model
        events = self._events
        home = model.createCompartment()
        home.setId(self._id("population`" if "population" in self._ids else "population"))
        home.setSpatialDimensions(3)
        home.setSize(1.0)
        home.setConstant(True)
        for name, item in graph.compartments.items():
            species = model.createSpecies()
            species.setId(self._id(name))
            species.setName(as_name(name))
            species.setCompartment(home.getId())
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(False)
            species.setConstant(False)
            self._give_value(species, item.initial, species.setInitialAmount)
        assigned = {name for rule in events.rules for name in rule.values}
        for name, parameter in graph.parameters.items():
            if name not in events.following:
                self._add_parameter(name, parameter.default, name not in assigned, parameter.description)
        for name, value in events.memory.items():
            self._add_parameter(name, value, is_constant=False)
        values = events.following | {
            name: let.value for name, let in graph.lets.items() if let.needs in DYNAMIC
        }
        formulas = {name: self._math(value) for name, value in values.items()}
        formulas |= {name: self._math.series(item) for name, item in graph.inputs.items()}
        for name, formula in formulas.items():
            self._add_rule(
                model.createAssignmentRule(), self._add_parameter(name, None, is_constant=False), formula
            )

    def _add_reaction(self, k: int, flow: Flow) -> str:
        """Add the reaction for flow number `k`, and return the name under which `_id` knows it."""
        stem = flow.name or "_to_".join(
            "_".join(x.compartment for x in side) for side in (flow.sources, flow.targets)
        ).strip("_")
        name = stem if stem not in self._ids and _identifier(stem) not in self._taken else f"{stem}`{k + 1}"
        reaction = self._model.createReaction()
        reaction.setId(self._id(name))
        reaction.setReversible(False)
        for shares, create in (
            (flow.sources, reaction.createReactant),
            (flow.targets, reaction.createProduct),
        ):
            for share in shares:
                end = create()
                end.setSpecies(self._id(share.compartment))
                end.setStoichiometry(share.multiple)
                end.setConstant(True)
        ends = {share.compartment for share in (*flow.sources, *flow.targets)}
        for species in ex.names_in(flow.rate):
            if species in self._graph.compartments and species not in ends:
                reaction.createModifier().setSpecies(self._id(species))
        reaction.createKineticLaw().setMath(self._math(flow.rate))
        return name

    def _add_events(self) -> None:
        """Add the events, with priorities in the spec's order if that order matters."""
        rules = self._events.rules
        conflict = conflicting_pair(self._graph, self._events)
        early = [
            x
            for x in rules
            if x.may_fire_at_start and self._start(ex.substitute(x.condition, self._events.memory))
        ]
        if self._level == 2 and (early or conflict):
            message = "level 2 has no " + (
                "events at the start" if early else "order among events that fire together"
            )
            raise CompartcError(
                self._graph.fault("E702", (early or conflict)[0].span, message, "export level 3")
            )
        for k, rule in enumerate(rules):
            event = self._model.createEvent()
            event.setId(self._id(f"event`{k + 1}"))
            event.setUseValuesFromTriggerTime(self._level == 2)
            trigger = event.createTrigger()
            trigger.setMath(self._math.condition(rule.condition))
            trigger.setInitialValue(not rule.may_fire_at_start)
            trigger.setPersistent(True)
            if conflict:
                event.createPriority().setMath(self._math(ex.exact(len(rules) - k)))
            for name, value in rule.values.items():
                assignment = event.createEventAssignment()
                assignment.setVariable(self._id(name))
                assignment.setMath(self._math(value))
