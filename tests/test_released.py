"""What has been released keeps working: the interface, and the files in `released`."""

import inspect
import json
import re

import pytest
import typer
from support import ROOT, module_of, read_csv

import compartc
from compartc.cli.app import app

FOLDER = ROOT / "tests/released"
EXPECTED = json.loads((FOLDER / "results.json").read_text())
PINNED = {line for file in FOLDER.glob("interface*.txt") for line in file.read_text().splitlines()}
WITH_JSON = [
    "list",
    "check sv1v2eir",
    "run sir --until 1",
    "run sir --until 1 --method ssa --runs 2 --seed 1",
    "analyze sveir",
    "verify sir",
    "sweep sir --vary beta=1,2 --measure R0",
    "sensitivity sir --measure R0 --vary beta=1:2 --samples 16",
    "fit sir sir.csv --estimate beta --column I=I --starts 1 --backend numpy",
    "filter school school_simulated.csv --dt 0.125 --particles 200",
    "fit school school_simulated.csv --estimate beta --method binomial --dt 0.5 --particles 50 --starts 1",
    "estimate sir sir.csv --estimate beta",
    "growth sir.csv --column I --ratio R",
    "ttest sir.csv --column I --against 3",
    "optimize sir --vary beta=1:2 --minimize R0",
    "control sir --vary beta=0.2:0.4 --minimize integral(I) --subject-to final(S)>=0 --every 50",
    "sites jakarta_sites.csv --add 1",
    "table sir.csv",
    "sample jakarta_wave jakarta_2020.csv --estimate beta --until 9",
    "forecast jakarta_wave jakarta_2020.csv --estimate beta --until 9 --ahead 2 --backtest --origins 1",
    "sample school school_simulated.csv --dt 0.5 --samples 100",
    "forecast school school_simulated.csv --dt 0.5 --samples 100 --ahead 1",
]
# Under these stand the user's own names.
BY_NAME = {"parameters", "columns", "equations", "values", "totals", "formulas", "elasticities"}
BY_NAME |= {
    "critical_values",
    "estimates",
    "intervals",
    "monte_carlo_errors",
    "series",
    "ratios",
    "posterior",
    "priors",
    "scores",
    "from_one",
    "symbols",
    "definitions",
    "adjoints",
    "end_conditions",
    "controls",
    "multipliers",
    "initial_adjoints",
}


def members(name, thing):
    for member in (x for x in dir(thing) if not x.startswith("_") and x not in dir(Exception)):
        value = getattr(type(thing), member, None) or getattr(thing, member)
        yield from arguments(f"{name}.{member}", value) if inspect.isfunction(value) else [f"{name}.{member}"]


def arguments(name, function):
    """A line for each, so that adding one changes no others."""
    yield f"{name}()"
    listed = (x for x in inspect.signature(function).parameters.values() if x.name != "self")
    for k, x in enumerate(listed):
        place = "" if x.kind in (x.KEYWORD_ONLY, x.VAR_KEYWORD) else f"{k}: "
        yield f"{name}({place}{x.name}{'' if x.default is x.empty else f'={x.default!r}'})"


def python_interface():
    model = compartc.load("sveir")
    run, analysis = model.simulate(until=9), model.analyze()
    data = {name: run[name] for name in run.columns} | {"t": run.t}
    steady = compartc.loads("param a = 1\ncompartments X\n-> X : a\nobserve y ~ poisson(X)")
    counts = {"t": [1, 2, 3], "y": [2, 5, 6]}
    fault = compartc.loads("compartments S = 1\nparam unused = 1").warnings[0]
    things = [
        *(model, run, analysis, analysis.r0, analysis.r0.F, analysis.dfe, analysis.bounds[0]),
        *(analysis.bifurcation, fault, fault.place, compartc.CompartcError(fault), compartc.Interrupted()),
        model.ensemble({"nu": [0, 1]}, until=1),
        model.start(backend="numpy"),
        model.sweep("R0", {"nu": [0, 1]}),
        model.sensitivity("R0", "nu", samples=16),
        model.fit(data, "nu", starts=1, backend="numpy"),
        model.estimate(data, "nu"),
        steady.filter(counts, particles=50, backend="numpy"),
        model.optimize("nu", minimize="R0"),
        model.control("nu", minimize="integral(I1)", until=9, every=9),
        compartc.sites("jakarta_sites.csv", 1),
        compartc.table(data),
        model.sweep("R0", draws={"nu": [0, 1]}),
        forecast := steady.forecast(counts, "a", ahead=1, samples=300),
        forecast.posterior,
        steady.fit(counts, varying="a", every=2, backend="numpy", starts=1),
        compartc.growth(data, "I1"),
        compartc.ttest(data, "I1", 1),
        compartc.load("sir").verify()[0],
    ]
    for name in compartc.__all__:
        value = getattr(compartc, name)
        yield from arguments(name, value) if inspect.isfunction(value) else [name]
    for thing in things:
        yield from members(type(thing).__name__, thing)
    module = module_of(model)
    for name in module.__all__:
        value = getattr(module, name)
        yield from arguments(f"module.{name}", value) if inspect.isfunction(value) else [f"module.{name}"]


def keys(path, document):
    if isinstance(document, list):
        yield from (line for item in document[:1] for line in keys(path, item))
    elif isinstance(document, dict):
        for key, value in document.items():
            yield f"{path} {key}"
            yield from () if key in BY_NAME else keys(f"{path} {key}", value)


def command_interface(cli):
    for name, command in typer.main.get_command(app).commands.items():
        yield f"compartc {name}"
        yield from (f"compartc {name} {flag}" for x in command.params for flag in x.opts if flag[0] == "-")
    cli("run", "sir", "--until", "20", "-o", "sir.csv")
    for line in WITH_JSON:
        yield from keys(f"json of {line.split()[0]}:", json.loads(cli(*line.split(), "--json")[1]))


def test_the_interface_is_the_pinned_one(cli):
    found = {*python_interface(), *command_interface(cli)}
    # An argument may gain a default.
    assert sorted(PINNED - found - {re.sub(r"=.*\)$", ")", line) for line in found}) == [], (
        "this would break programs"
    )
    assert sorted(found - PINNED) == [], "document these, and pin them in a new interface_*.txt"


def test_all_that_is_pinned_is_documented():
    words = set(re.findall(r"[\w-]+", "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))))
    names = {
        re.sub(r"=.*|\(?\)$", "", line).replace("(", " ").replace(".", " ").split()[-1] for line in PINNED
    }
    assert sorted(names - words) == []


@pytest.mark.parametrize("command", EXPECTED)
def test_frozen_files(command, cli, monkeypatch):
    monkeypatch.chdir(FOLDER)
    code, out, err = cli(*command.split())
    assert code == 0, err
    last = {name: column[-1] for name, column in read_csv(out).items()}
    expected = dict(EXPECTED[command])
    assert last.pop("date", None) == expected.pop("date", None)
    assert last == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_frozen_claims(cli):
    assert cli("verify", FOLDER / "forms.comp", FOLDER / "sveir.comp")[0] == 0


def test_frozen_later_forms(cli):
    assert cli("verify", FOLDER / "later_forms.comp")[0] == 0
    assert module_of(compartc.load(FOLDER / "later_forms.comp")).DELAYED == (
        "delay(x, tau)",
        "delay(t, 2 * tau)",
    )


def test_frozen_reports(cli):
    assert cli("verify", FOLDER / "reports.comp")[0] == 0
    assert cli("fmt", "--check", FOLDER / "reports.comp")[0] == 0
