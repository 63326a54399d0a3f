"""SBML in and out, against the SBML Test Suite and libRoadRunner."""

import random
import re

import numpy as np
import pytest
import sbml_suite
from support import OUTSIDE, failure_of, outside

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


@pytest.mark.parametrize("name", sorted(shipped_specs().keys() - {"ppkm_daily"}))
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
    [("time 0 to 5 step 1 discrete", 3, "discrete"), ("at 0: β = 1", 2, "level 2"), ("", 4, "level")],
)
def test_what_cannot_be_exported(more, level, said):
    assert said in failure_of(compartc.loads(HEAD + more).export_sbml, level=level).message


MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML"><cn>1</cn></math>'


@pytest.mark.parametrize(
    ("pattern", "replacement", "code", "said"),
    [
        ("</trigger>", f"</trigger><delay>{MATH}</delay>", "E702", "delay"),
        ("</trigger>", f"</trigger><priority>{MATH}</priority>", "E702", "priority"),
        ("<listOfRules>", f"<listOfRules><algebraicRule>{MATH}</algebraicRule>", "E702", "algebraic"),
        ("<sbml ", '<sbml xmlns:f="http://www.sbml.org/sbml/level3/version1/fbc/version2" ', "E702", "fbc"),
        ("<ci> twice </ci>", "<ci> thrice </ci>", "E701", "thrice"),
        ("</sbml>", "", "E701", "not valid"),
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
