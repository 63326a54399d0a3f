"""What the machine can do to a command."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pytest
from support import module_of, python, read_csv

import compartc
from compartc.cli.app import _COMPILING
from compartc.diagnostics.quiet import ignoring_warnings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these faults are made in Linux's ways")
COMMAND = [sys.executable, "-m", "compartc"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@pytest.mark.slow
def test_several_processes_fill_one_cache(tmp_path):
    environment = os.environ | {"COMPARTC_CACHE": str(tmp_path)}
    command = [*COMMAND, "run", "ppkm_daily", "--backend", "numba"]
    running = [subprocess.Popen(command, env=environment, **PIPES) for _ in range(3)]
    results = {(*process.communicate(), process.returncode) for process in running}
    later = subprocess.run(command, env=environment, check=True, **PIPES)
    assert {(out, code) for out, _, code in results} == {(later.stdout, 0)}
    assert {err for _, err, _ in results} - {""} == {f"{_COMPILING}\n"}
    assert not later.stderr
    assert not list(tmp_path.rglob("*.partial"))


def test_a_kill_in_mid_write_leaves_the_old_file(tmp_path):
    (file := tmp_path / "out.csv").write_text("old")
    with subprocess.Popen(
        [*COMMAND, "run", "sir", "--step", "2e-3", "--backend", "numpy", "-o", file]
    ) as process:
        while process.poll() is None and not any(x.stat().st_size for x in tmp_path.glob(".*.partial")):
            time.sleep(0.01)
        process.kill()
    assert (process.returncode, file.read_text()) == (-signal.SIGKILL, "old")


@pytest.mark.parametrize("name", ["out.csv", "out.npz", "out.parquet", "out.json"])
def test_a_full_disk_leaves_the_old_file(tmp_path, name):
    (file := tmp_path / name).write_text("old")
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))\n"
        "from compartc.__main__ import main; main()"
    )
    done = python("-B", "-c", program, "run", "sir", "--backend", "numpy", "-o", file)
    assert (done.returncode, done.stderr.count("error[E502]"), "Traceback" in done.stderr) == (1, 1, False)
    assert (list(tmp_path.iterdir()), file.read_text()) == ([file], "old")


def test_a_full_or_closed_standard_output():
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run([*COMMAND, "run", "sir"], check=False, **PIPES | {"stdout": full})
    assert (done.returncode, done.stderr[:11]) == (1, "error[E502]")
    with subprocess.Popen(
        [*COMMAND, "run", "sir", "--step", "0.01", "--backend", "numpy"], **PIPES
    ) as process:
        assert process.stdout.readline().startswith("t,S")
        process.stdout.close()
        assert process.stderr.read() == ""


@pytest.mark.parametrize(
    ("module", "extra", "arguments"),
    [
        ("libsbml", "sbml", "export sir"),
        ("pyarrow.parquet", "data", "run sir -o x.parquet"),
        ("distributed", "cluster", "sweep sir --vary beta=1,2 --measure R0 --scheduler 127.0.0.1:1"),
    ],
)
def test_a_missing_extra(cli, monkeypatch, tmp_path, module, extra, arguments):
    monkeypatch.setitem(sys.modules, module, None)
    code, _, err = cli(*arguments.split())
    assert (code, f"[{extra}]" in err, list(tmp_path.iterdir())) == (1, True, [])


def test_a_label_like_a_formula_stays_text(cli, tmp_path):
    (tmp_path / "m.comp").write_text(
        "compartments `=1+1` = 1\nparam k = 1\n`=1+1` -> @ k\nscenario `=cmd()`: k = 2"
    )
    assert list(read_csv(cli("run", "m.comp")[1])) == ["t", "'=1+1"]
    assert "\n'=cmd()," in cli("sweep", "m.comp", "--scenario", "=cmd()", "--measure", "k")[1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spec_as_people_save_it(cli, tmp_path, encoding):
    (folder := tmp_path / "mes modèles").mkdir()
    (folder / "données.csv").write_text("t,x\n0,2\n")
    text = "model m “Été”\r\ncompartments\tX = 3\xa0– 2\r\n"
    text += 'input x = read("données.csv", "x")\r\n-> X : 3 × x\r\n'
    (folder / "modèle 1.comp").write_bytes(text.encode(encoding))
    assert read_csv(cli("run", folder / "modèle 1.comp")[1])["X"][-1] == pytest.approx(601)


def test_threads_leave_the_warning_filters_alone():
    model, members = compartc.load("sir"), {"beta": np.linspace(0.2, 0.5, 4)}
    module = module_of(model)
    before = list(warnings.filters)
    seen, rates = [], module._rates
    module._solver().model.kernels["rates"] = lambda *arguments: (
        seen.append(warnings.filters == before),
        rates(*arguments),
    )[1]
    module.simulate([0, 1], module.parameters(), method="stiff")
    assert set(seen) == {True}
    model.ensemble(members, backend="numpy", method="stiff", threads=2, until=5)
    assert warnings.filters == before


def test_a_silence_holds_for_its_own_thread_and_time():
    has_begun, may_end = threading.Event(), threading.Event()

    def other():
        with ignoring_warnings():
            warnings.warn("unheard", stacklevel=1)
            has_begun.set()
            may_end.wait()

    with warnings.catch_warnings(record=True, action="always") as heard:
        before = list(warnings.filters)
        with ignoring_warnings("unheard"):
            (thread := threading.Thread(target=other)).start()
            has_begun.wait()
            warnings.warn("unheard", stacklevel=1)
            warnings.warn("heard", stacklevel=1)
        may_end.set()
        thread.join()
        assert (warnings.filters, [str(x.message) for x in heard]) == (before, ["heard"])


def test_a_bad_choice_is_told_plainly(cli):
    code, _, err = cli("run", "sir", "--backend", "fast")
    assert (code, "'--backend': 'fast' is not one of" in err) == (2, True)


def test_checking_several_specs(cli, tmp_path):
    (tmp_path / "bad.comp").write_text("compartments S = x")
    (tmp_path / "idle.comp").write_text("compartments S = 1\nparam unused = 1\nS -> @ 1")
    code, _, err = cli("check", "bad.comp", "idle.comp", "sir")
    summaries = ["bad.comp: 1 error", "idle.comp: 0 errors, 2 warnings", "sir: 0 errors, 0 warnings"]
    assert (code, [x in err for x in summaries]) == (1, [True] * 3)
    code, out, _ = cli("check", "idle.comp", "absent.comp", "bad.comp", "--json")
    codes = {kind: [x["code"][0] for x in found] for kind, found in json.loads(out).items()}
    assert (code, codes) == (1, {"errors": ["E", "E"], "warnings": ["W", "W"]})
    assert cli("check", "sir", "idle.comp")[0] == 0
