"""An SBML model as the text of a spec."""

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
    document = Document(path)
    spec, model = _Spec(Quantities(document)), document.model
    flows, equations, lets = spec.flows(), spec.equations(), spec.lets()
    events = event_lines(spec.quantities, spec.formulas)
    lets = spec.reactions_read() + lets
    compartments, parameters = spec.compartments(), spec.parameters()
    for name in infected:
        if name not in spec.state_names:
            raise error(
                "E504",
                f"the model has no species `{name}` that changes",
                did_you_mean(name, spec.state_names),
            )
    if not compartments:
        clock = spec.quantities.fresh("elapsed")
        compartments, flows = (
            [f"compartments {clock}  # the model has no state, and a spec needs one"],
            [f"-> {clock} : 1"],
        )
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
    return (
        textwrap.wrap(f"{word} {', '.join(items)}", _WIDTH, subsequent_indent="    ", break_long_words=False)
        if items
        else []
    )


def _title(item: Any) -> str:
    return item.getName() if item.getName() != item.getId() else ""


class _Spec:
    def __init__(self, quantities: Quantities) -> None:
        self.quantities, self._model = quantities, quantities.document.model
        self.formulas: dict[str, ex.Expr] = {}
        self._states = [name for name in quantities.items if name in quantities.states]
        self.state_names = [quantities.by_concentration.get(x, quantities.names[x]) for x in self._states]
        self._laws = {name: quantities.rate_law(name) for name in quantities.reactions}

    def _name(self, name: str) -> str:
        return show_name(self.quantities.names[name])

    def compartments(self) -> list[str]:
        quantities, lines = self.quantities, []
        for name, own in zip(self._states, self.state_names, strict=True):
            value = (
                quantities.at_start(name)
                if name in quantities.by_concentration
                else quantities.start_amount(name)
            )
            title = printable(_title(quantities.items[name]))
            lines.append(
                f"compartments {show_name(own)}"
                + f" = {show(value)}" * (value != ex.ZERO)
                + f"  # {title}" * bool(title)
            )
        return lines

    def _is_parameter(self, name: str) -> bool:
        quantities = self.quantities
        return name not in quantities.states and (
            name not in quantities.rules or name not in quantities.varying
        )

    def parameters(self) -> list[str]:
        quantities, lines = self.quantities, []
        for name, item in quantities.items.items():
            if self._is_parameter(name) and (name not in quantities.coefficients or quantities.is_live(name)):
                title = _title(item) or "size of an SBML compartment" * (name in quantities.sizes)
                lines.append(
                    f"param {self._name(name)} = {show(quantities.start_amount(name))}"
                    + f" {quoted(title)}" * bool(title)
                )
        for own, item in (pair for local in quantities.local.values() for pair in local.values()):
            with quantities.within(item):
                lines.append(f"param {show_name(own)} = {show(quantities.declared_value(item))}")
        return lines

    def lets(self) -> list[str]:
        quantities = self.quantities
        own = {x: quantities.as_amount(x, ex.Name(state)) for x, state in quantities.by_concentration.items()}
        own |= {
            x: quantities.as_amount(x, quantities.formula(rule))
            for x, rule in quantities.rules.items()
            if not self._is_parameter(x)
        }
        self.formulas |= {quantities.names[x]: value for x, value in (own | self._laws).items()}
        return [f"output {self._name(name)} = {show(value)}" for name, value in own.items()]

    def reactions_read(self) -> list[str]:
        return [
            f"output {self._name(x)} = {show(law)}"
            for x, law in self._laws.items()
            if x in self.quantities.read
        ]

    def shown(self) -> list[str]:
        """The parameters that are columns: species, and all that SBML lets change."""
        quantities = self.quantities
        moving = {*quantities.species, *quantities.assigned, *quantities.rules}
        return [self._name(name) for name in quantities.items if name in moving and self._is_parameter(name)]

    def equations(self) -> list[str]:
        quantities, convert, lines = self.quantities, self.quantities.convert, []
        for name, rule in quantities.rates.items():
            rate, size = quantities.formula(rule), quantities.size_of(name)
            if name not in quantities.by_concentration:
                rate = quantities.as_amount(name, rate)
                if size in quantities.rates:  # the product rule
                    growth = quantities.formula(quantities.rates[size])
                    rate = convert.total([rate, convert.product([quantities.now(name), growth], [])])
            own = show_name(quantities.by_concentration.get(name, quantities.names[name]))
            lines.append(f"d{' ' * own.startswith('`')}{own}/dt = {show(rate)}")
        return lines

    def flows(self) -> list[str]:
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
        """One, unless a coefficient is a formula. Then each species gets its own."""
        quantities, law, apart = self.quantities, self._laws[name], []
        sides: tuple[dict[str, float], ...] = {}, {}
        for side, ends in zip(sides, (reaction.reactants, reaction.products), strict=True):
            for end in ends:
                if (species := quantities.species.get(end.getSpecies())) is None:
                    raise CompartcError(
                        quantities.document.fault(
                            "E701", end, f"`{end.getSpecies()}` is not declared", "mend the model"
                        )
                    )
                if quantities.is_held(species):
                    continue
                own, factor = self._name(species.getId()), quantities.coefficient(end)
                if ex.is_literal(factor) and evaluate(factor) >= 0:
                    side[own] = side.get(own, 0) + evaluate(factor)
                else:
                    apart.append(
                        f"{f'{own} ->' if side is sides[0] else f'-> {own}'} : "
                        f"{show(quantities.convert.product([factor, law], []))}"
                    )
        left, right = (
            " + ".join(f"{'' if n == 1 else show(ex.exact(n)) + ' '}{x}" for x, n in side.items() if n)
            for side in sides
        )
        if left or right:
            yield f"{left} -> {right}".strip() + f" : {show(law)}  as {self._name(name)}"
        if apart and len(apart) + bool(left or right) > 1:
            message = f"a coefficient of `{name}` is a formula, so it becomes several flows"
            hint = "the equations are the same, but in a stochastic run these flows would jump apart"
            quantities.document.warn(reaction, message, hint)
        yield from (f"{line}  # {name}" for line in apart)
