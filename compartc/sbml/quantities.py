"""What each id of an SBML model means in a spec: during a run, and at the start.

In the spec, a species' own name holds its amount. SBML's formulas may read it as a concentration, which is
the amount over the size of its SBML compartment. An end is a reactant or a product of a reaction.
"""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import libsbml

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.sbml.maths import Converter, FormulaScope, Unsupported, number
from compartc.sbml.reading import Document

TIME = ex.Name("t")


class Quantities:
    """An index of an SBML model by id, and the conversion of its formulas.

    Attributes:
        sizes: SBML's compartments.
        coefficients: The ends whose stoichiometry has an id.
        items: All that has a value: species, sizes, parameters and coefficients.
        rules: The assignment rules, by what they set.
        rates: The rate rules, likewise.
        starts: The initial assignments, likewise.
        assigned: The ids that events set.
        states: The ids that rate rules or reactions change.
        names: The name in the spec of each item and reaction.
        by_concentration: For a species whose state is its concentration, the name of that state.
        local: By reaction and then by id, each local parameter's name in the spec and its element.
        read: The ids that the formulas converted so far have read.
    """

    def __init__(self, document: Document) -> None:
        self.document = document
        model = document.model
        self.species = {x.getId(): x for x in model.species}
        self.sizes = {x.getId(): x for x in model.compartments}
        self.reactions = {x.getId(): x for x in model.reactions}
        ends = [end for x in model.reactions for end in (*x.reactants, *x.products)]
        self.coefficients = {end.getId(): end for end in ends if end.isSetId() and not _has_formula(end)}
        self.items = self.species | self.sizes | {x.getId(): x for x in model.parameters} | self.coefficients
        rules = [rule for rule in model.rules if rule.isSetMath()]
        self.rules = {x.getVariable(): x for x in rules if x.isAssignment()}
        self.rates = {x.getVariable(): x for x in rules if x.isRate()}
        self.starts = {x.getSymbol(): x for x in model.initial_assignments if x.isSetMath()}
        self.events = [x for x in model.events if x.isSetTrigger() and x.getTrigger().isSetMath()]
        settings = [x for event in self.events for x in event.event_assignments if x.isSetMath()]
        self.assigned = {x.getVariable() for x in settings}
        for target, element in (
            *self.rules.items(),
            *self.rates.items(),
            *self.starts.items(),
            *((x.getVariable(), x) for x in settings),
        ):
            if target not in self.items:
                raise self._invalid(element, f"`{target}` is set, but not declared")
        reacting = {end.getSpecies() for end in ends}
        self.states = {
            *self.rates,
            *(x for x, s in self.species.items() if x in reacting and not self.is_held(s)),
        }
        self._taken = {"t", *self.items, *self.reactions}
        self.names = {x: self.fresh(x) if x == "t" else x for x in (*self.items, *self.reactions)}
        # Where a rule sets the size, the rate of a concentration cannot be turned into that of an amount.
        self.by_concentration = {
            x: self.fresh(f"{x}_concentration") for x in self.rates if self.size_of(x) in self.rules
        }
        self.local = self._local_names()
        self.convert = Converter(model, {self.names[x] for x in self.sizes}, document.rate_functions)
        self.read: set[str] = set()
        self._being_resolved: list[str] = []
        self._early_time: ex.Expr = ex.ZERO

    def _invalid(self, element: Any, message: str) -> CompartcError:
        return CompartcError(self.document.fault("E701", element, message, "mend the model"))

    def is_held(self, species: Any) -> bool:
        """Return whether reactions leave a species unchanged."""
        return bool(species.getBoundaryCondition() or species.getConstant() or species.getId() in self.rules)

    def fresh(self, name: str) -> str:
        """Reserve and return a name that nothing has yet, adding underscores to this one as needed."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _local_names(self) -> dict[str, dict[str, tuple[str, Any]]]:
        """Return the table `local`. A local parameter keeps its id if nothing else has it."""
        laws = {x: law for x, reaction in self.reactions.items() if (law := reaction.getKineticLaw())}
        parameters = {
            x: [law.getParameter(k) for k in range(law.getNumParameters())] for x, law in laws.items()
        }
        ids = [item.getId() for items in parameters.values() for item in items]
        shared = self._taken | {x for x, count in Counter(ids).items() if count > 1}
        local: dict[str, dict[str, tuple[str, Any]]] = {}
        for reaction, items in parameters.items():
            local[reaction] = {}
            for item in items:
                name = item.getId()
                local[reaction][name] = self.fresh(f"{name}_{reaction}" if name in shared else name), item
        return local

    def size_of(self, name: str) -> str | None:
        """Return the id of the compartment of a species that formulas read as a concentration, or else
        None.
        """
        species = self.species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        home = self.sizes.get(species.getCompartment())
        if home is None:
            raise self._invalid(species, f"the compartment of `{name}` is not declared")
        if home.getSpatialDimensionsAsDouble() == 0 and not self._has_value(home.getId()):
            return None
        return home.getId()

    def _has_value(self, size: str) -> bool:
        return self.sizes[size].isSetSize() or size in self.starts or size in self.rules

    @contextlib.contextmanager
    def within(self, element: Any) -> Iterator[None]:
        """Turn `Unsupported` into an error that points to this element."""
        try:
            yield
        except Unsupported as what:
            raise CompartcError(self.document.refusal(element, str(what))) from None

    def formula(self, element: Any, reaction: str | None = None, at_start: bool = False) -> ex.Expr:
        """Return an element's formula as an expression, in a run or `at_start`.

        It may read the local parameters of the `reaction`.
        """
        local = self.local.get(reaction or "", {})

        def declared(name: str) -> str:
            if name not in self.names:
                raise self._invalid(element, f"`{name}` is not declared")
            return name

        def scope(is_early: bool, time: ex.Expr) -> FormulaScope:
            """Return the scope at this time, which `is_early` if it is no later than the start."""

            def value(name: str) -> ex.Expr:
                with self._at(time if is_early else ex.ZERO):
                    return ex.Name(local[name][0]) if name in local else self._value(declared(name), is_early)

            def rate(name: str) -> ex.Expr:
                if name in local or (is_early and time == TIME):
                    return ex.ZERO
                return self._rate_of(declared(name), is_early)

            return FormulaScope(value, rate, time, is_early, lambda then: scope(True, then), self.is_fixed)

        with self.within(element):
            return self.convert(element.getMath(), scope(at_start, self._early_time if at_start else TIME))

    @contextlib.contextmanager
    def _at(self, time: ex.Expr) -> Iterator[None]:
        """Set the time that assignments see, while a value at the start or before it is converted."""
        before = self._early_time
        self._early_time = time
        yield
        self._early_time = before

    def is_fixed(self, formula: ex.Expr) -> bool:
        """Return whether a converted formula keeps its value throughout a run."""
        moving = {
            "t",
            *(own for name, own in self.names.items() if name in self.varying),
            *self.by_concentration.values(),
        }
        return moving.isdisjoint(ex.names_in(formula))

    def _value(self, name: str, at_start: bool) -> ex.Expr:
        self.read.add(name)
        return self.at_start(name) if at_start else self.now(name)

    def _rate_of(self, name: str, at_start: bool) -> ex.Expr:
        """Return the rate of change, between events, of the value that formulas read for an id."""
        if name in self.rules and name not in self.varying:
            return ex.ZERO
        if name in self.rules or name in self.reactions:
            raise Unsupported(f"the rate of change of `{name}`, which a formula sets,")
        product = self.convert.product
        size = self.size_of(name)
        with self._guard_against_cycles(name, "rate of change"):
            if name in self.rates:
                return self.formula(self.rates[name], at_start=at_start)
            terms = list(self._changes(name, at_start)) if name in self.states else []
            if size and (growth := self._rate_of(size, at_start)) != ex.ZERO:  # it dilutes
                terms.append(ex.Minus((product([self._value(name, at_start), growth], []),)))
            return product([self.convert.total(terms)], [self._value(size, at_start)] if size else [])

    def _changes(self, species: str, at_start: bool) -> Iterator[ex.Expr]:
        """Yield what each reaction adds to the rate of change of a species' amount."""
        for name, reaction in self.reactions.items():
            for is_lost, ends in ((True, reaction.reactants), (False, reaction.products)):
                for end in ends:
                    if end.getSpecies() != species:
                        continue
                    factors = [self.coefficient(end, at_start), self.rate_law(name, at_start)]
                    change = self.convert.product(factors, [])
                    yield ex.Minus((change,)) if is_lost else change

    def is_live(self, coefficient: str) -> bool:
        """Return whether a named coefficient is read or set, and so is more than a number in its flow."""
        return any(coefficient in x for x in (self.read, self.starts, self.rules, self.varying))

    def coefficient(self, end: Any, at_start: bool = False) -> ex.Expr:
        """Return the stoichiometry of a reactant or product, times its conversion factor."""
        species = self.species[end.getSpecies()]
        if _has_formula(end):
            factor = self.formula(end.getStoichiometryMath(), at_start=at_start)
        elif end.isSetId() and self.is_live(end.getId()):
            factor = self._value(end.getId(), at_start)
        else:
            if math.isnan(end.getStoichiometry()):
                message = f"the coefficient of `{species.getId()}` is not given, and is taken as 1"
                self.document.warn(end, message, "change it if that is wrong")
            with self.within(end):
                factor = self.declared_value(end)
        conversion = species.getConversionFactor() or self.document.model.getConversionFactor()
        if conversion and conversion not in self.items:
            raise self._invalid(species, f"`{conversion}` is not declared")
        return self.convert.product([factor, self._value(conversion, at_start) if conversion else ex.ONE], [])

    def rate_law(self, reaction: str, at_start: bool = False) -> ex.Expr:
        """Return a reaction's rate. From level 3 version 2 on, a law without a formula gives 0."""
        law = self.reactions[reaction].getKineticLaw()
        if law is None or not law.isSetMath():
            if (
                self.document.model.getLevel() == 3
                and self.document.model.getVersion() > 1
                and law is not None
            ):
                return ex.ZERO
            raise CompartcError(
                self.document.refusal(
                    self.reactions[reaction], f"the reaction `{reaction}`, without a rate law,"
                )
            )
        return self.formula(law, reaction, at_start)

    def now(self, name: str) -> ex.Expr:
        """Return an id's value in a run, as formulas read it: for a species, perhaps its concentration."""
        if name in self.by_concentration:
            return ex.Name(self.by_concentration[name])
        size = self.size_of(name)
        return self.convert.product([ex.Name(self.names[name])], [ex.Name(self.names[size])] if size else [])

    def as_amount(self, name: str, value: ex.Expr) -> ex.Expr:
        """Return a value of this id as an amount: a concentration is multiplied by its compartment's size."""
        size = self.size_of(name)
        return self.convert.product([value, ex.Name(self.names[size])], []) if size else value

    @functools.cached_property
    def varying(self) -> set[str]:
        """Return the ids that can change in a run. The empty name stands for time."""
        functions = {x.getId(): x.getBody() for x in self.document.model.function_definitions if x.getBody()}
        named = {x: {x, *_names(rule.getMath(), functions)} for x, rule in self.rules.items()}
        reads = {x: names | set(filter(None, map(self.size_of, names))) for x, names in named.items()}
        varying = {"", *self.states, *self.assigned, *self.reactions}
        while more := {x for x, names in reads.items() if x not in varying and names & varying}:
            varying |= more
        return varying

    def at_start(self, name: str) -> ex.Expr:
        """Return an id's value at the start, as formulas read it.

        What changes later is written out, or a default in the spec would follow it.
        """
        if name in self.reactions:
            with self._guard_against_cycles(name):
                return self.rate_law(name, at_start=True)
        is_earlier = self._early_time == TIME and name in self.starts
        amount = self.start_amount(name) if name in self.varying or is_earlier else ex.Name(self.names[name])
        size = self.size_of(name)
        return self.convert.product([amount], [self.at_start(size)] if size else [])

    @contextlib.contextmanager
    def _guard_against_cycles(self, name: str, what: str = "first value") -> Iterator[None]:
        """Guard the working out of a value against a circular definition, or too long a chain."""
        subject = f"the {what} of `{name}`"
        if subject in self._being_resolved or len(self._being_resolved) > 100:
            raise self._invalid(self.items.get(name), f"{subject} rests on itself, or on too long a chain")
        self._being_resolved.append(subject)
        yield
        self._being_resolved.pop()

    def start_amount(self, name: str) -> ex.Expr:
        """Return an id's first value, as an amount if it is a species.

        An initial assignment or a rule comes before the declared value.
        """
        item = self.items[name]
        size = self.size_of(name)
        with self._guard_against_cycles(name), self.within(item):
            if element := self.starts.get(name) or self.rules.get(name):
                factors = [self.formula(element, at_start=True)]
                if size:
                    factors.append(self.at_start(size))
                return self.convert.product(factors, [])
            if name in self.species and item.isSetInitialConcentration():
                if item.getCompartment() not in self.sizes:
                    raise self._invalid(item, f"the compartment of `{name}` is not declared")
                return self.convert.product(
                    [number(item.getInitialConcentration()), self.at_start(item.getCompartment())], []
                )
            return self.declared_value(item)

    def declared_value(self, item: Any) -> ex.Expr:
        """Return the number in an element's own attributes. A size or a coefficient defaults to 1."""
        name = item.getId()
        if isinstance(item, libsbml.Compartment):
            if item.isSetSize():
                return number(item.getSize())
            if name in self.read or any(self.size_of(x) == name for x in self.species):
                self.document.warn(item, f"`{name}` has no size, and is given 1", "set it if that is wrong")
            return ex.ONE
        if isinstance(item, libsbml.SpeciesReference):
            return (
                number(item.getStoichiometry())
                if item.isSetStoichiometry() or item.getLevel() < 3
                else ex.ONE
            )
        if isinstance(item, libsbml.Species):
            if item.isSetInitialAmount():
                return number(item.getInitialAmount())
        elif item.isSetValue():
            return number(item.getValue())
        raise self._invalid(item, f"`{name}` has no value")


def _has_formula(end: Any) -> bool:
    """Return whether an end has level 2's `stoichiometryMath`."""
    return bool(end.isSetStoichiometryMath() and end.getStoichiometryMath().isSetMath())


def _names(formula: Any, functions: dict[str, Any]) -> Iterator[str]:
    """Yield the ids that a formula reads, with the empty name for time.

    Time is all that a function's body can read beside its arguments.
    """
    pending = [(formula, False)]
    unopened = dict(functions)
    while pending:
        node, is_body = pending.pop()
        if node.getType() in (libsbml.AST_NAME_TIME, libsbml.AST_FUNCTION_DELAY):
            yield ""
        elif node.getType() == libsbml.AST_NAME and not is_body:
            yield node.getName()
        elif node.getType() == libsbml.AST_FUNCTION and node.getName() in unopened:
            pending.append((unopened.pop(node.getName()), True))
        pending += ((node.getChild(k), is_body) for k in range(node.getNumChildren()))
