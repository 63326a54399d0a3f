"""SBML in and out, against the SBML Test Suite and libRoadRunner."""

import random
import re
from xml.etree import ElementTree

import numpy as np
import pytest
import sbml_suite
from support import OUTSIDE, failure_of, graph_of, outside

import compartc
from compartc.resources import shipped_specs

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")


def peer(text, times, names):
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-14
    runner.integrator.maximum_num_steps = 1_000_000
    return np.asarray(runner.simulate(times=list(times), selections=list(names)))


def assert_alike(own, other):
    assert (np.abs(own - other) <= 1e-6 * np.abs(other).max(axis=0) + 1e-12).all()


@pytest.fixture(scope="module")
def suite(tmp_path_factory):
    return sbml_suite.unpack(outside("sbml-test-suite.tar.gz"), tmp_path_factory.mktemp("suite"))


def test_a_sample_of_the_suite(suite):
    chosen = random.Random(1).sample(sorted(suite), 120)
    outcomes = {case: sbml_suite.semantic(case) for case in chosen}
    assert {case.name: why for case, (outcome, why) in outcomes.items() if outcome == "wrong"} == {}
    assert sum(outcome != "passed" and suite[case] for case, (outcome, _) in outcomes.items()) <= 1


@pytest.mark.parametrize("path", sorted(OUTSIDE.glob("biomodels/*.xml")), ids=lambda path: path.stem[-4:])
@pytest.mark.slow(every=3)
def test_biomodels(path):
    model, document = compartc.import_sbml(path), libsbml.readSBML(str(path))
    run, source = model.simulate(times=np.linspace(0, 99.5, 41), backend="numpy"), document.getModel()
    ids = {x.getId() for x in (*source.species, *source.parameters, *source.compartments)}
    assert ids <= {*run.columns, *model.parameters}
    names = [species.getId() for species in source.species]
    assert_alike(np.column_stack([run[x] for x in names]), peer(path.read_text(), run.t, names))
    assert model.analyze().r0.value >= 0


def check_export(model, times, tmp_path, level=3):
    text = model.export_sbml(tmp_path / "model.xml", level=level)
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    problems = (document.getError(k) for k in range(document.getNumErrors()))
    assert [x.getMessage() for x in problems if x.isError() or x.isFatal()] == []
    ids = {species.getName(): species.getId() for species in document.getModel().species}
    run = model.simulate(times=times, backend="numpy")
    own = np.column_stack([run[name] for name in ids])
    assert_alike(own, peer(text, times - times[0], ids.values()))
    return own, list(ids.values())


@pytest.mark.parametrize("name", sorted(shipped_specs().keys() - {"ppkm_daily", "respiratory"}))
@pytest.mark.slow(every=3)
def test_shipped_specs_export_and_come_back(name, tmp_path):
    times = np.linspace(0, 401.3, 24)
    own, ids = check_export(compartc.load(name), times, tmp_path)
    if len(ids) < 20:
        back = compartc.import_sbml(tmp_path / "model.xml").simulate(times=times, backend="numpy")
        assert_alike(np.column_stack([back[x] for x in ids]), own)


HEAD = """
compartments S = 990, I = 10, R
param β = 0.3, γ' = 0.1, twice = 2 * β, lifted = 1e9
S -> I : twice / 2 * S * I / 1000  as infection
I -> R @ γ'
"""


@pytest.mark.parametrize(
    ("more", "level"),
    [
        ("at 7 every 10: S -> R : 0.1 * S", 2),
        ("when I > 100: β = 0.05", 2),
        ("R -> S @ 0.01 * (min(t, 20, S) + max(I, 30) / 50 + mod(t, 25) / 9 + log10(S) + sqrt(t))", 2),
        ("R -> S @ 0.1 * (t > 20 and not I > 200) + 0.01 * atan(sinh(t / 50))", 2),
        ("when I > 100: β = 0.05; lifted = t + 9\nat lifted: β = 0.3", 3),
        ("at 10: twice = 0.1\nat 20: β = 5", 3),
        ("at 10: β = 0.2\nat 10: β = β * 3", 3),
        ("at 0: S -> I : 50\nwhen S > 5: γ' = 0.2", 3),
        ("when S > 5 after start: γ' = 0.2", 3),
        ("when cumulative(infection) == 200: β = 0.1", 3),
        ("param n = 0\nat 1 every 7: n = n + 2\nwhen n == 3: β = 0\nwhen n == 6: γ' = 0.3", 3),
        ("compartments A, B\nA -> B : A * B / (A + B)\n2 I + S -> 3 A : 1e-6 * I^2 * S", 3),
        ("time 5 to 60\nR -> S @ t / 1000\nat 2 every 7: R = R / 2", 3),
        ('input x = read("x.csv", "x") linear\ninput y = read("x.csv", "x")\nR -> S @ x + y', 2),
    ],
)
def test_exports_run_the_same(more, level, tmp_path):
    (tmp_path / "x.csv").write_text("t,x\n5,0.1\n20,0.02\n40,0.2\n")
    model = compartc.loads(HEAD + more, folder=tmp_path)
    times = np.linspace(5 * more.startswith("time"), 59.3, 12)
    own, ids = check_export(model, times, tmp_path, level)
    back = compartc.import_sbml(tmp_path / "model.xml").simulate(times=times - times[0], backend="numpy")
    assert_alike(np.column_stack([back[x] for x in ids]), own)


@pytest.mark.parametrize(
    ("more", "level", "said"),
    [("at 0: β = 1", 2, "level 2"), ("", 4, "level")],
)
def test_what_cannot_be_exported(more, level, said):
    assert said in failure_of(compartc.loads(HEAD + more).export_sbml, level=level).message


def test_a_delay_that_only_an_observation_reads_is_left_out_with_it(tmp_path):
    spec = "compartments I = 9\nI -> @ 0.1\nlet late = delay(I, 2)\nobserve seen ~ poisson(2 * late)"
    check_export(compartc.loads(spec), np.arange(5.0), tmp_path)
    assert "late" not in (tmp_path / "model.xml").read_text()


MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML"><cn>1</cn></math>'


@pytest.mark.parametrize(
    ("pattern", "replacement", "code", "said"),
    [
        ("</trigger>", f"</trigger><priority>{MATH}</priority>", "E702", "priority"),
        ("<listOfRules>", f"<listOfRules><algebraicRule>{MATH}</algebraicRule>", "E702", "algebraic"),
        ("<sbml ", '<sbml xmlns:f="http://www.sbml.org/sbml/level3/version1/fbc/version2" ', "E702", "fbc"),
        ("<ci> twice </ci>", "<ci> thrice </ci>", "E701", "thrice"),
        ("</sbml>", "", "E701", "not valid"),
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml ', "E701", "intricate"),
        ("<ci> twice </ci>", f"<apply><plus/>{'<pi/>' * 200_000}</apply>", "E701", "intricate"),
        ("<ci> twice </ci>", "<apply><minus/>" * 900 + "<cn>1</cn>" + "</apply>" * 900, "E701", "intricate"),
    ],
    ids=lambda value: value[:12],
)
def test_what_cannot_be_imported_is_named(pattern, replacement, code, said, cli, tmp_path):
    text = compartc.loads(HEAD + "at 5: β = 1").export_sbml()
    assert pattern in text
    (tmp_path / "m.xml").write_text(text.replace(pattern, replacement, 1))
    status, _, err = cli("import", "m.xml", "-o", "m.comp")
    assert status == 1
    assert re.search(rf"{code}.*{said}", err)
    assert not (tmp_path / "m.comp").exists()


def test_an_imported_spec_reads_well(cli, tmp_path):
    compartc.load("sir").export_sbml(tmp_path / "sir.xml")
    _, text, _ = cli("import", "sir.xml", "--infected", "I")
    assert re.search(r"^I -> R : gamma \* I  as \w+$", text, re.MULTILINE)
    assert str(compartc.loads(text).analyze().r0.formula) == "beta/gamma"
    assert "did you mean `I`" in cli("import", "sir.xml", "--infected", "i")[2]


def math_of(content):
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{content}</math>'


def decay(coefficient="<cn>1</cn>", root="", first="", parameters="", last=""):
    """Level 2. The amount of A is 5 exp(-coefficient t / 2)."""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
    <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4" {root}><model id="m">{first}
    <listOfCompartments><compartment id="c" size="2"/></listOfCompartments>
    <listOfSpecies><species id="A" compartment="c" initialAmount="5"/></listOfSpecies>
    <listOfParameters><parameter id="x" value="0" constant="false"/>{parameters}</listOfParameters>{last}
    <listOfReactions><reaction id="r"><listOfReactants><speciesReference species="A">
    <stoichiometryMath>{math_of(coefficient)}</stoichiometryMath></speciesReference></listOfReactants>
    <kineticLaw>{math_of("<ci>A</ci>")}</kineticLaw></reaction></listOfReactions>
    </model></sbml>"""


@pytest.fixture
def imported(cli, tmp_path):
    """The run of some SBML at t = 3, and what the import said."""

    def run(text):
        (tmp_path / "m.xml").write_text(text, encoding="utf-8")
        status, spec, err = cli("import", "m.xml")
        return None if status else compartc.loads(spec).simulate(times=[3], backend="numpy"), err

    return run


@pytest.mark.parametrize(
    ("coefficient", "value"),
    [
        ('<cn type="rational">3<sep/>2</cn>', 1.5),
        ('<cn type="rational"> 1 <sep/> -3 </cn>', -1 / 3),
        ('<cn type="rational">30000000000<sep/>20000000000</cn>', 1.5),
        ('<semantics><cn type="rational">3<sep/>2</cn><annotation>x</annotation></semantics>', 1.5),
        ('<cn type="e-notation">1.5e-7<sep/>7</cn>', 1.5),
        ('<cn type="integer" base="2">11</cn>', 3),
        ("<cn>1<!-- <sep/> --><![CDATA[.5]]></cn>", 1.5),
        ('<apply><times/><cn type="rational">3<sep/>4</cn><ci>c</ci></apply>', 1.5),
    ],
)
def test_every_kind_of_coefficient(coefficient, value, imported):
    assert imported(decay(coefficient))[0]["A"] == pytest.approx(5 * np.exp(-1.5 * value), rel=1e-6)


@pytest.mark.parametrize(
    "number",
    [
        "<cn>1,5</cn>",
        "<cn>0x10</cn>",
        "<cn>1e999</cn>",
        "<cn>3<sep/>2</cn>",
        '<cn type="integer">1.5</cn>',
        '<cn type="rational">3<sep/>0</cn>',
        '<cn type="rational">3<sep/>2.5</cn>',
        '<cn type="e-notation">1<sep/>0.5</cn>',
    ],
)
def test_a_number_is_never_read_in_part(number, imported):
    assert re.search(r"E701.*not a number.*\n.*m.xml:7:", imported(decay(number))[1])


def test_a_denominator_is_never_dropped(imported):
    text = re.sub('"A">\n.*</stoichiometryMath>', '"A" stoichiometry="3" denominator="2">', decay())
    assert "E701" in imported(text)[1]


@pytest.mark.parametrize(
    "remark",
    [
        f"<!-- {'<br>' * 600} <!ENTITY -->",
        f"<?tool {'<br>' * 600} ?>",
        f"<notes><![CDATA[{'<br>' * 600}]]> no XHTML</notes>",
        "<annotation>" + '<a b="x>y"/>' * 600 + "</annotation><annotation/>",
        "<listOfUnitDefinitions/>",
    ],
    ids=lambda remark: remark[:8],
)
def test_what_bears_on_no_result_is_passed_over(remark, imported):
    assert imported(decay(first=remark))[0]["A"] == pytest.approx(5 * np.exp(-1.5), rel=1e-6)


@pytest.mark.parametrize("tag", ["_a", "é", 'a b="/>"'])
@pytest.mark.parametrize("around", ["{}", "<annotation>{}</annotation>"])
def test_deep_nesting_is_refused(tag, around, imported):
    nest = f"<{tag}>" * 40_000 + f"</{tag.split()[0]}>" * 40_000
    assert re.search("E701.*intricate", imported(decay(first=around.format(nest)))[1])


TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


def function(name, body, annotation=""):
    formula = math_of(f"<lambda><bvar><ci>a</ci></bvar>{body}</lambda>")
    definition = f'<functionDefinition id="{name}">{annotation}{formula}</functionDefinition>'
    return f"<listOfFunctionDefinitions>{definition}</listOfFunctionDefinitions>"


def rule(name, argument):
    formula = math_of(f"<apply><ci>{name}</ci><ci>{argument}</ci></apply>")
    return f'<listOfRules><assignmentRule variable="x">{formula}</assignmentRule></listOfRules>'


def test_level_2_with_the_packages_for_drawing(imported):
    space = "http://www.sbml.org/sbml/level3/version1/{}/version1".format
    root = " ".join(f'xmlns:{x}="{space(x)}" {x}:required="false"' for x in ("layout", "render"))
    run, said = imported(decay(root=root))
    assert run["A"] == pytest.approx(5 * np.exp(-1.5), rel=1e-6)
    assert re.search("W701.*drawing", said)


def test_a_function_that_stands_for_a_rate_of_change(imported):
    meaning = '<annotation><symbols xmlns="urn:s" definition="http://en.wikipedia.org/wiki/Derivative"/></annotation>'
    for name, annotation in (("rateOf", ""), ("slope", meaning)):
        run, said = imported(decay(first=function(name, "<notanumber/>", annotation), last=rule(name, "A")))
        assert run["x"] == pytest.approx(-1.25 * np.exp(-1.5), rel=1e-6)  # of the concentration
        assert re.search("W701.*rate of change", said)
    assert "E702" in imported(decay(first=function("f", "<notanumber/>"), last=rule("f", "A")))[1]
    assert "E702" in imported(decay(first=function("rateOf", "<notanumber/>"), last=rule("rateOf", "r")))[1]


def test_a_function_that_reads_the_time(imported):
    scaled = function("f", f"<apply><times/><ci>a</ci>{TIME}</apply>")
    assert imported(decay(first=scaled, last=rule("f", "c")))[0]["x"] == 6


def test_the_suites_rates_of_change(suite):
    cases = [case for case in suite if "symbols/rateOf" in max(case.glob("*.xml")).read_text()]
    outcomes = [sbml_suite.semantic(case)[0] for case in cases]
    assert "wrong" not in outcomes
    assert outcomes.count("passed") >= 20


@pytest.mark.parametrize(
    ("delay", "fires_at"),
    [
        ("<cn>0</cn>", 1),
        ("<apply><times/><cn>24</cn><ci>none</ci></apply>", 1),
        ("<apply><plus/><cn>0.5</cn><ci>none</ci></apply>", 1.5),
        ("<ci>x</ci>", None),
        (f"<apply><gt/>{TIME}<cn>0</cn></apply>", None),
    ],
)
def test_an_event_may_wait_for_a_fixed_time(delay, fires_at, imported):
    event = f"""<listOfEvents><event useValuesFromTriggerTime="false">
    <trigger>{math_of(f"<apply><gt/>{TIME}<cn>1</cn></apply>")}</trigger>
    <delay>{math_of(delay)}</delay><listOfEventAssignments><eventAssignment variable="x">{math_of(TIME)}
    </eventAssignment></listOfEventAssignments></event></listOfEvents></model>"""
    run, said = imported(decay(parameters='<parameter id="none" value="0"/>').replace("</model>", event))
    assert run["x"] == pytest.approx(fires_at) if fires_at else re.search("E702.*delay", said)


@pytest.mark.parametrize(
    "text",
    [
        "R&#1;D &lt; x",
        "&amp; &#x41; & <a> ]]>",
        "'a' \\\"b\\\" \\\\ \\“",
        " a  b\tc\u00a0d\u200ce ",
        "a b",
        "",
    ],
)
def test_titles_come_back(text, tmp_path):
    spec = f'model m "{text}"\ncompartments `R&lt;D` = 1\nparam a_b = 1 "{text}"\n`R&lt;D` -> @ a_b'
    model, path = compartc.loads(spec), tmp_path / "m.xml"
    root, title = ElementTree.fromstring(model.export_sbml(path)), graph_of(spec).title
    assert root.find("{*}model").get("name", "") == title
    assert root.find(".//{*}species").get("name") == "R&lt;D"
    back = compartc.import_sbml(path)._runner.program.graph
    assert (back.title, back.parameters["a_b"].description) == (title, title)


def test_control_characters_are_replaced_with_a_warning():
    with pytest.warns(compartc.CompartcWarning, match="control characters"):
        text = compartc.loads('model m "a\x01b\x1b\uffff"' + HEAD).export_sbml()
    assert ElementTree.fromstring(text).find("{*}model").get("name") == "a\ufffdb\ufffd\ufffd"


@pytest.mark.parametrize("given", [{"until": "ten"}, {"until": -5}, {"step": 0}])
def test_a_bad_time_is_named(given, tmp_path):
    compartc.load("sir").export_sbml(path := tmp_path / "sir.xml")
    ((name, value),) = given.items()
    assert failure_of(compartc.import_sbml, path, **given).message == f"`{name}` is {value!r}"
