"""What each id of an SBML model means: now, and at the start. A species' own name holds its amount."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import libsbml

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.sbml.maths import Converter, Scope, Unsupported, number
from compartc.sbml.reading import Document

TIME = ex.Name("t")


class Quantities:
    def __init__(self, document: Document) -> None:
        self.document, model = document, document.model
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
        self._opened: list[str] = []
        self._early_time: ex.Expr = ex.ZERO

    def _invalid(self, element: Any, message: str) -> CompartcError:
        return CompartcError(self.document.fault("E701", element, message, "mend the model"))

    def is_held(self, species: Any) -> bool:
        """Whether reactions leave it alone."""
        return bool(species.getBoundaryCondition() or species.getConstant() or species.getId() in self.rules)

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _local_names(self) -> dict[str, dict[str, tuple[str, Any]]]:
        """By reaction. A local parameter keeps its id if nothing else has it."""
        laws = {x: law for x, reaction in self.reactions.items() if (law := reaction.getKineticLaw())}
        own = {x: [law.getParameter(k) for k in range(law.getNumParameters())] for x, law in laws.items()}
        ids = [item.getId() for items in own.values() for item in items]
        shared = (
            self._taken | {x for x in ids if ids.count(x) > 1}
            if len(set(ids)) < len(ids)
            else set(self._taken)
        )
        return {
            reaction: {
                x.getId(): (self.fresh(x.getId() + f"_{reaction}" * (x.getId() in shared)), x) for x in items
            }
            for reaction, items in own.items()
        }

    def size_of(self, name: str) -> str | None:
        """The compartment, if the name is a species that formulas read as a concentration."""
        species = self.species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        if (home := self.sizes.get(species.getCompartment())) is None:
            raise self._invalid(species, f"the compartment of `{name}` is not declared")
        return (
            None
            if home.getSpatialDimensionsAsDouble() == 0 and not self._has_value(home.getId())
            else home.getId()
        )

    def _has_value(self, size: str) -> bool:
        return self.sizes[size].isSetSize() or size in self.starts or size in self.rules

    @contextlib.contextmanager
    def within(self, element: Any) -> Iterator[None]:
        try:
            yield
        except Unsupported as what:
            raise CompartcError(self.document.refusal(element, str(what))) from None

    def formula(self, element: Any, reaction: str | None = None, at_start: bool = False) -> ex.Expr:
        local = self.local.get(reaction or "", {})

        def declared(name: str) -> str:
            if name not in self.names:
                raise self._invalid(element, f"`{name}` is not declared")
            return name

        def scope(is_early: bool, time: ex.Expr) -> Scope:
            def value(name: str) -> ex.Expr:
                with self._at(time if is_early else ex.ZERO):
                    return ex.Name(local[name][0]) if name in local else self._value(declared(name), is_early)

            def rate(name: str) -> ex.Expr:
                return (
                    ex.ZERO
                    if name in local or (is_early and time == TIME)
                    else self._rate_of(declared(name), is_early)
                )

            return Scope(value, rate, time, is_early, lambda then: scope(True, then), self.is_fixed)

        with self.within(element):
            return self.convert(element.getMath(), scope(at_start, self._early_time if at_start else TIME))

    @contextlib.contextmanager
    def _at(self, time: ex.Expr) -> Iterator[None]:
        """What the time is for assignments, in a value at the start or before it."""
        before, self._early_time = self._early_time, time
        yield
        self._early_time = before

    def is_fixed(self, formula: ex.Expr) -> bool:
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
        """Between events, and of the value that formulas read."""
        if name in self.rules and name not in self.varying:
            return ex.ZERO
        if name in self.rules or name in self.reactions:
            raise Unsupported(f"the rate of change of `{name}`, which a formula sets,")
        product, size = self.convert.product, self.size_of(name)
        with self._opening(name, "rate of change"):
            if name in self.rates:
                return self.formula(self.rates[name], at_start=at_start)
            terms = list(self._changes(name, at_start)) if name in self.states else []
            if size and (growth := self._rate_of(size, at_start)) != ex.ZERO:  # it dilutes
                terms.append(ex.Minus((product([self._value(name, at_start), growth], []),)))
            return product([self.convert.total(terms)], [self._value(size, at_start)] if size else [])

    def _changes(self, species: str, at_start: bool) -> Iterator[ex.Expr]:
        """What each reaction does to its amount."""
        for name, reaction in self.reactions.items():
            for is_lost, ends in ((True, reaction.reactants), (False, reaction.products)):
                for end in (x for x in ends if x.getSpecies() == species):
                    factors = [self.coefficient(end, at_start), self.rate_law(name, at_start)]
                    change = self.convert.product(factors, [])
                    yield ex.Minus((change,)) if is_lost else change

    def is_live(self, coefficient: str) -> bool:
        """Whether a named coefficient is more than the number that stands in its flow."""
        return any(coefficient in x for x in (self.read, self.starts, self.rules, self.varying))

    def coefficient(self, end: Any, at_start: bool = False) -> ex.Expr:
        """With its conversion factor."""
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
        if name in self.by_concentration:
            return ex.Name(self.by_concentration[name])
        size = self.size_of(name)
        return self.convert.product([ex.Name(self.names[name])], [ex.Name(self.names[size])] if size else [])

    def as_amount(self, name: str, value: ex.Expr) -> ex.Expr:
        size = self.size_of(name)
        return self.convert.product([value, ex.Name(self.names[size])], []) if size else value

    @functools.cached_property
    def varying(self) -> set[str]:
        """All that can change in a run."""
        functions = {x.getId(): x.getBody() for x in self.document.model.function_definitions if x.getBody()}
        named = {x: {x, *_names(rule.getMath(), functions)} for x, rule in self.rules.items()}
        reads = {x: names | set(filter(None, map(self.size_of, names))) for x, names in named.items()}
        found = {"", *self.states, *self.assigned, *self.reactions}
        while more := {x for x, names in reads.items() if x not in found and names & found}:
            found |= more
        return found

    def at_start(self, name: str) -> ex.Expr:
        """As formulas read it. What changes later is written out, or a default would follow it."""
        if name in self.reactions:
            with self._opening(name):
                return self.rate_law(name, at_start=True)
        is_earlier = self._early_time == TIME and name in self.starts
        amount = self.start_amount(name) if name in self.varying or is_earlier else ex.Name(self.names[name])
        size = self.size_of(name)
        return self.convert.product([amount], [self.at_start(size)] if size else [])

    @contextlib.contextmanager
    def _opening(self, name: str, what: str = "first value") -> Iterator[None]:
        subject = f"the {what} of `{name}`"
        if subject in self._opened or len(self._opened) > 100:
            raise self._invalid(self.items.get(name), f"{subject} rests on itself, or on too long a chain")
        self._opened.append(subject)
        yield
        self._opened.pop()

    def start_amount(self, name: str) -> ex.Expr:
        item, size = self.items[name], self.size_of(name)
        with self._opening(name), self.within(item):
            if element := self.starts.get(name) or self.rules.get(name):
                return self.convert.product(
                    [self.formula(element, at_start=True), *([self.at_start(size)] if size else [])], []
                )
            if name in self.species and item.isSetInitialConcentration():
                if item.getCompartment() not in self.sizes:
                    raise self._invalid(item, f"the compartment of `{name}` is not declared")
                return self.convert.product(
                    [number(item.getInitialConcentration()), self.at_start(item.getCompartment())], []
                )
            return self.declared_value(item)

    def declared_value(self, item: Any) -> ex.Expr:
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
    return bool(end.isSetStoichiometryMath() and end.getStoichiometryMath().isSetMath())


def _names(formula: Any, functions: dict[str, Any]) -> Iterator[str]:
    """Time is the empty name. It is all that a function's body can read beside its arguments."""
    pending, unopened = [(formula, False)], dict(functions)
    while pending:
        node, is_body = pending.pop()
        if node.getType() in (libsbml.AST_NAME_TIME, libsbml.AST_FUNCTION_DELAY):
            yield ""
        elif node.getType() == libsbml.AST_NAME and not is_body:
            yield node.getName()
        elif node.getType() == libsbml.AST_FUNCTION and node.getName() in unopened:
            pending.append((unopened.pop(node.getName()), True))
        pending += ((node.getChild(k), is_body) for k in range(node.getNumChildren()))
