"""The section on R0, step by step."""

from compartc.analysis.exact.factored import length
from compartc.analysis.results import Equilibrium, Reproduction
from compartc.model.timeline import as_timed
from compartc.report import passages
from compartc.report.paper.page import LONGEST_PRINTED
from compartc.report.paper.theory import LARGEST_MATRIX, MOST_LISTED, Theory


def reproduction(theory: Theory) -> None:
    page, study, r0 = theory.page, theory.study, Reproduction(theory.examined, is_printed=True)
    markup, typeset, graph = page.markup, page.typeset, theory.examined.graph
    page.say("The derivation follows the next-generation method of van den Driessche and Watmough (2002).")
    if graph.events or graph.inputs or "t" in graph.reads(*graph.dynamic_formulas()):
        page.say(
            "The model changes with time, and is taken as it is at ",
            page.equality("t", theory.examined.frozen.time),
            ", but for events that depend on the state."
            if any(not as_timed(graph, x) for x in graph.events)
            else ".",
        )
    page.heading(f"The {passages.disease_free_name(theory.examined)}", 2)
    is_at_rest = theory.examined.numerics.is_dfe_at_rest
    page.say("Without infection, the model rests at" if is_at_rest else "The derivation starts from")
    theory.state(dfe := Equilibrium(theory.examined, is_printed=True), markup.digits("0"))
    theory.tell(passages.populations(study.printed, list(dfe._formulas.values.values())) if study else [])
    if not theory.examined.has_r0:
        _cautions(theory)
        return
    page.heading("New infections and transfers", 2)
    flows = [graph.flows[k] for k in theory.examined.infection.new_flows]
    ends = (
        [markup.sign("+").join(typeset(x.place) for x in side) for side in (f.sources, f.targets)]
        for f in flows
    )
    arrows = list(dict.fromkeys(page.math(markup.sign("→").join(pair)) for pair in ends))
    listed = page.series(arrows) if len(arrows) <= MOST_LISTED else f"{len(arrows)} flows"
    page.say(
        "New infections arise through ",
        listed,
        ". Every other flow into or out of an infected compartment is a transfer.",
    )
    inverse = markup.row(
        markup.bold("F"), markup.gap(), markup.scripts(markup.bold("V"), above=typeset.number(-1))
    )
    if study and len(study.infection.infected) <= LARGEST_MATRIX:
        order = page.names(study.infection.infected)
        page.say(
            "Linearised at that state, over ",
            order,
            ", the new infections and the net outflow by transfers are",
        )
        theory.matrices({"F": r0.F, "V": r0.V})
        page.heading("The next-generation matrix", 2)
        page.say(
            "An entry of ",
            page.math(markup.bold("K"), markup.sign("="), inverse),
            " is the number of new cases of one kind that a case of another causes:",
        )
        theory.matrices({"K": r0.next_generation})
        page.say("Its spectral radius is the basic reproduction number:")
    else:
        count = len(theory.examined.numerics.infected)
        page.say(
            f"Linearised at that state, they give two matrices of order {count:,}, and ",
            theory.r0,
            " is the spectral radius of ",
            page.math(inverse),
            ":",
        )
    formula, parts = study.printed.r0_formula if study else (None, [])
    parts = parts if len(parts) <= MOST_LISTED and theory.has_formulas else []
    formulas = [x for x in (formula, *(part.formula for part in parts)) if x]
    names = theory.short.introduce(
        formulas if formula and length(formula) <= LONGEST_PRINTED else [],
        lambda short: (x for x in formulas if length(short(x)) <= LONGEST_PRINTED),
    )
    page.equations([(typeset.name("R0"), formula and theory.short(formula), r0.value)])
    theory.where(names)
    if study and formula and study.proviso:
        page.say("This formula holds only ", page.message(study.proviso), ".")
    _cautions(theory)
    if study and parts:
        page.say("Its parts, by the compartments that infection passes through, are")
        labels = (typeset.name("R", map(typeset.name, part.compartments)) for part in parts)
        page.equations(
            (x, theory.short(part.formula), study.printed.value_of(part.formula))
            for x, part in zip(labels, parts, strict=True)
        )
    if study and len(study.strains) > 1:
        page.heading("Each infection by itself", 2)
        theory.tell(passages.strains(study))
    _seasons(theory)


def _cautions(theory: Theory) -> None:
    for found in theory.examined.doubts:
        theory.page.say("Caution: ", theory.page.message(f"{found.message}; {found.hint}."))


def _seasons(theory: Theory) -> None:
    page = theory.page
    if passage := passages.periodic(theory.examined):
        page.heading("The periodic threshold", 2)
        theory.tell(passage)
    if found := theory.examined.beyond.periodic:
        page.say(
            "It is that of Bacaër and Guernaoui (2006) and Wang and Zhao (2008), on the periodic "
            "disease-free orbit."
        )
        rows = (
            (
                page.name(x),
                page.math(page.typeset.number(elasticity, 4)),
                "" if critical is None else page.math(critical),
            )
            for x, (elasticity, critical) in found.responses.items()
            if abs(elasticity) > 0 or critical is not None
        )
        caption = page.text(
            "Elasticities of the periodic ", theory.r0, ", and where each parameter alone brings it to 1."
        )
        page.table(caption, ["Parameter", "Elasticity", "Critical value"], rows, "lrr")
