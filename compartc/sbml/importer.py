"""Import of an SBML model as the text of a spec."""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from compartc.diagnostics import CompartcError, Diagnostic, error, printable
from compartc.language import expressions as ex
from compartc.language.printer import show, show_name
from compartc.model.evaluate import evaluate
from compartc.sbml.events import event_lines
from compartc.sbml.quantities import Quantities
from compartc.sbml.reading import Document
from compartc.sbml.titles import quoted
from compartc.spelling import did_you_mean

_WIDTH = 110


def import_model(
    path: Path, infected: Sequence[str], until: float, step: float
) -> tuple[str, list[Diagnostic]]:
    """Return the text of a spec for an SBML file, and the warnings.

    SBML says neither which species are `infected` nor how long to run, so the caller does.
    """
    document = Document(path)
    model = document.model
    spec = _SpecWriter(Quantities(document))
    # The order matters: converting a formula records the names that it reads, which later sections need.
    flows = spec.flows()
    equations = spec.equations()
    lets = spec.lets()
    events = event_lines(spec.quantities, spec.formulas)
    lets = spec.reactions_read() + lets
    compartments = spec.compartments()
    parameters = spec.parameters()
    for name in infected:
        if name not in spec.state_names:
            raise error(
                "E504",
                f"the model has no species `{name}` that changes",
                did_you_mean(name, spec.state_names),
            )
    if not compartments:
        clock = spec.quantities.fresh("elapsed")
        compartments = [f"compartments {clock}  # the model has no state, and a spec needs one"]
        flows = [f"-> {clock} : 1"]
    for constraint in model.constraints:
        hint = "it does not change the results; write it as a `claim` to test it"
        document.warn(constraint, "this constraint is not checked", hint)
    title = f" {quoted(model.getName())}" if model.getName() else ""
    heading = [
        f"# Imported from {printable(path.name)}, SBML level {model.getLevel()}. "
        "Species are amounts, not concentrations.",
        f"model {show_name(model.getId() or 'imported')}{title}",
        f"time 0 to {show(ex.exact(until))} step {show(ex.exact(step))}",
    ]
    compartments += _listed("infected", list(map(show_name, infected)))
    sections = (
        heading,
        compartments,
        parameters,
        lets + _listed("output", spec.shown()),
        flows,
        equations,
        events,
    )
    text = "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"
    return text, list(dict.fromkeys(document.warnings))


def _listed(word: str, items: list[str]) -> list[str]:
    """Return the wrapped lines of a statement that lists these items, or none if there are no items."""
    if not items:
        return []
    statement = f"{word} {', '.join(items)}"
    return textwrap.wrap(statement, _WIDTH, subsequent_indent="    ", break_long_words=False)


def _side(coefficients: dict[str, float]) -> str:
    """Return one side of a flow, such as `S + 2 I`."""
    terms = [name if n == 1 else f"{show(ex.exact(n))} {name}" for name, n in coefficients.items() if n]
    return " + ".join(terms)


def _title(item: Any) -> str:
    return item.getName() if item.getName() != item.getId() else ""


class _SpecWriter:
    """The writer of a spec's sections. Each public method returns the lines of one, or its names."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        self.formulas: dict[str, ex.Expr] = {}
        self._states = [name for name in quantities.items if name in quantities.states]
        self.state_names = [quantities.by_concentration.get(x, quantities.names[x]) for x in self._states]
        self._laws = {name: quantities.rate_law(name) for name in quantities.reactions}

    def _name(self, name: str) -> str:
        return show_name(self.quantities.names[name])

    def compartments(self) -> list[str]:
        """Return a `compartments` line for each state, with its first value."""
        quantities = self.quantities
        lines = []
        for name, spec_name in zip(self._states, self.state_names, strict=True):
            value = (
                quantities.at_start(name)
                if name in quantities.by_concentration
                else quantities.start_amount(name)
            )
            title = printable(_title(quantities.items[name]))
            line = f"compartments {show_name(spec_name)}"
            if value != ex.ZERO:
                line += f" = {show(value)}"
            if title:
                line += f"  # {title}"
            lines.append(line)
        return lines

    def _is_parameter(self, name: str) -> bool:
        """Return whether an id becomes a `param`: it is no state, and no rule makes it vary."""
        quantities = self.quantities
        return name not in quantities.states and (
            name not in quantities.rules or name not in quantities.varying
        )

    def parameters(self) -> list[str]:
        """Return a `param` line for each parameter, and then for those that are local to a reaction."""
        quantities = self.quantities
        lines = []
        for name, item in quantities.items.items():
            if self._is_parameter(name) and (name not in quantities.coefficients or quantities.is_live(name)):
                title = _title(item)
                if not title and name in quantities.sizes:
                    title = "size of an SBML compartment"
                line = f"param {self._name(name)} = {show(quantities.start_amount(name))}"
                lines.append(f"{line} {quoted(title)}" if title else line)
        for local in quantities.local.values():
            for spec_name, item in local.values():
                with quantities.within(item):
                    lines.append(f"param {show_name(spec_name)} = {show(quantities.declared_value(item))}")
        return lines

    def lets(self) -> list[str]:
        """Return an `output` for each amount that a formula gives.

        Record these and the rate laws in `formulas`.
        """
        quantities = self.quantities
        amounts = {
            x: quantities.as_amount(x, ex.Name(state)) for x, state in quantities.by_concentration.items()
        }
        amounts |= {
            x: quantities.as_amount(x, quantities.formula(rule))
            for x, rule in quantities.rules.items()
            if not self._is_parameter(x)
        }
        self.formulas |= {quantities.names[x]: value for x, value in (amounts | self._laws).items()}
        return [f"output {self._name(name)} = {show(value)}" for name, value in amounts.items()]

    def reactions_read(self) -> list[str]:
        """Return an `output` for the rate of each reaction that some formula reads."""
        return [
            f"output {self._name(x)} = {show(law)}"
            for x, law in self._laws.items()
            if x in self.quantities.read
        ]

    def shown(self) -> list[str]:
        """Return the parameters that are to be columns of the result: species, and all that SBML lets
        change.
        """
        quantities = self.quantities
        moving = {*quantities.species, *quantities.assigned, *quantities.rules}
        return [self._name(name) for name in quantities.items if name in moving and self._is_parameter(name)]

    def equations(self) -> list[str]:
        """Return a differential equation for each rate rule."""
        quantities = self.quantities
        convert = quantities.convert
        lines = []
        for name, rule in quantities.rates.items():
            rate = quantities.formula(rule)
            size = quantities.size_of(name)
            if name not in quantities.by_concentration:
                rate = quantities.as_amount(name, rate)
                if size in quantities.rates:  # the product rule
                    growth = quantities.formula(quantities.rates[size])
                    rate = convert.total([rate, convert.product([quantities.now(name), growth], [])])
            spec_name = show_name(quantities.by_concentration.get(name, quantities.names[name]))
            space = " " if spec_name.startswith("`") else ""
            lines.append(f"d{space}{spec_name}/dt = {show(rate)}")
        return lines

    def flows(self) -> list[str]:
        """Return the flows of all reactions."""
        for element in (
            *self.quantities.rules.values(),
            *self.quantities.starts.values(),
            *self.quantities.rates.values(),
        ):
            self.quantities.formula(element)  # notes which coefficients are read
        return [
            line
            for name, reaction in self.quantities.reactions.items()
            for line in self._flows_of(name, reaction)
        ]

    def _flows_of(self, name: str, reaction: Any) -> Iterator[str]:
        """Yield the flows of a reaction.

        There is one, but a species whose coefficient is a formula, or negative, gets a separate flow.
        """
        quantities = self.quantities
        law = self._laws[name]
        apart = []
        sides: tuple[dict[str, float], ...] = {}, {}
        for side, ends in zip(sides, (reaction.reactants, reaction.products), strict=True):
            for end in ends:
                species = quantities.species.get(end.getSpecies())
                if species is None:
                    raise CompartcError(
                        quantities.document.fault(
                            "E701", end, f"`{end.getSpecies()}` is not declared", "mend the model"
                        )
                    )
                if quantities.is_held(species):
                    continue
                spec_name = self._name(species.getId())
                factor = quantities.coefficient(end)
                if ex.is_literal(factor) and evaluate(factor) >= 0:
                    side[spec_name] = side.get(spec_name, 0) + evaluate(factor)
                else:
                    arrow = f"{spec_name} ->" if side is sides[0] else f"-> {spec_name}"
                    apart.append(f"{arrow} : {show(quantities.convert.product([factor, law], []))}")
        left, right = map(_side, sides)
        if left or right:
            yield f"{left} -> {right}".strip() + f" : {show(law)}  as {self._name(name)}"
        if len(apart) > 1 or (apart and (left or right)):
            message = f"a coefficient of `{name}` is a formula, so it becomes several flows"
            hint = "the equations are the same, but in a stochastic run these flows would jump apart"
            quantities.document.warn(reaction, message, hint)
        yield from (f"{line}  # {name}" for line in apart)
