"""The section on R0, step by step."""

from compartc.analysis.equilibrium import EquilibriumAnalysis
from compartc.analysis.exact.factored import length
from compartc.analysis.model_analysis import AnalysisPart
from compartc.model.timeline import as_timed
from compartc.report import passages
from compartc.report.paper.analysis_writer import LARGEST_MATRIX, MOST_LISTED, AnalysisWriter
from compartc.report.paper.page import LONGEST_PRINTED


def describe_r0(writer: AnalysisWriter) -> None:
    """Add the derivation of R0: the disease-free state, the matrices F, V and K, and the formula."""
    page, analysis = writer.page, writer.analysis
    markup, typeset, graph = page.markup, page.typeset, analysis.graph
    page.say("The derivation follows the next-generation method of van den Driessche and Watmough (2002).")
    if graph.events or graph.inputs or "t" in graph.reads(*graph.dynamic_formulas()):
        page.say(
            "The model changes with time, and is taken as it is at ",
            page.equality("t", analysis.frozen.time),
            ", but for events that depend on the state."
            if any(not as_timed(graph, x) for x in graph.events)
            else ".",
        )
    page.heading(f"The {passages.disease_free_name(analysis)}", 2)
    is_at_rest = analysis.numerics.is_dfe_at_rest
    page.say("Without infection, the model rests at" if is_at_rest else "The derivation starts from")
    dfe = EquilibriumAnalysis(analysis, writer.formulas)
    writer.add_state(dfe, markup.digits("0"))
    writer.add_passage(passages.population_symbols(writer.formulas, list(dfe.formulas.values.values())))
    if not analysis.has_r0:
        _cautions(writer)
        return
    page.heading("New infections and transfers", 2)
    flows = [graph.flows[k] for k in analysis.infection.new_flows]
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
    if analysis.has(AnalysisPart.NEXT_GENERATION) and len(analysis.infection.infected) <= LARGEST_MATRIX:
        order = page.names(analysis.infection.infected)
        page.say(
            "Linearised at that state, over ",
            order,
            ", the new infections and the net outflow by transfers are",
        )
        matrices = writer.formulas.next_generation_matrices
        writer.add_matrices({"F": matrices["F"], "V": matrices["V"]})
        page.heading("The next-generation matrix", 2)
        page.say(
            "An entry of ",
            page.math(markup.bold("K"), markup.sign("="), inverse),
            " is the number of new cases of one kind that a case of another causes:",
        )
        writer.add_matrices({"K": matrices["K"]})
        page.say("Its spectral radius is the basic reproduction number:")
    else:
        count = len(analysis.numerics.infected)
        page.say(
            f"Linearised at that state, they give two matrices of order {count:,}, and ",
            writer.r0,
            " is the spectral radius of ",
            page.math(inverse),
            ":",
        )
    formula, parts = writer.formulas.r0_formula, writer.formulas.r0_parts
    if len(parts) > MOST_LISTED or not writer.has_formulas:
        parts = []
    formulas = [x for x in (formula, *(part.formula for part in parts)) if x]
    names = writer.short.introduce(
        formulas if formula and length(formula) <= LONGEST_PRINTED else [],
        lambda short: (x for x in formulas if length(short(x)) <= LONGEST_PRINTED),
    )
    page.equations([(typeset.name("R0"), formula and writer.short(formula), analysis.r0)])
    writer.add_definitions(names)
    if formula and analysis.formulas.proviso:
        page.say("This formula holds only ", page.message(analysis.formulas.proviso), ".")
    _cautions(writer)
    if parts:
        page.say("Its parts, by the compartments that infection passes through, are")
        labels = (typeset.name("R", map(typeset.name, part.compartments)) for part in parts)
        page.equations(
            (x, writer.short(part.formula), writer.formulas.value_of(part.formula))
            for x, part in zip(labels, parts, strict=True)
        )
    if len(analysis.strains) > 1:
        page.heading("Each infection by itself", 2)
        writer.add_passage(passages.strains(analysis))
    if passage := passages.noise_threshold(analysis):
        page.heading("The threshold with noise", 2)
        writer.add_passage(passage)
    _seasons(writer)


def _cautions(writer: AnalysisWriter) -> None:
    for warning in writer.analysis.r0_warnings:
        writer.page.say("Caution: ", writer.page.message(f"{warning.message}; {warning.hint}."))


def _seasons(writer: AnalysisWriter) -> None:
    """Add the periodic R0, with its elasticities and critical values, if the model is periodic."""
    page = writer.page
    if passage := passages.periodic_r0(writer.analysis):
        page.heading("The periodic threshold", 2)
        writer.add_passage(passage)
    if threshold := writer.analysis.periodic:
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
            for x, (elasticity, critical) in threshold.sensitivities.items()
            if abs(elasticity) > 0 or critical is not None
        )
        caption = page.text(
            "Elasticities of the periodic ", writer.r0, ", and where each parameter alone brings it to 1."
        )
        page.table(caption, ["Parameter", "Elasticity", "Critical value"], rows, "lrr")
