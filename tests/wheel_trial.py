"""A short trial of an installed wheel, without extras. `make test-newest` runs it in an empty folder."""

import importlib
import json
import math
import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

SPEC = """
time 0 to 300
compartments S = 990, I = 10, R
param beta = 0.3 in [0.1, 1], gamma = 0.1
S -> I : beta * S * I / 1000  as infection
I -> R @ gamma
output cases = incidence(infection)
observe cases ~ poisson(incidence(infection))
prior beta ~ lognormal(0.3, 1)
claim R0 = beta / gamma
"""
# Kermack and McKendrick's final size.
RECOVERED = brentq(lambda r: 1000 - r - 990 * math.exp(-3 * r / 1000), 1, 1000)


def compartc(line):
    done = subprocess.run([sys.executable, "-m", "compartc", *line.split()], capture_output=True, text=True)
    assert done.returncode == 0, f"compartc {line}\n{done.stderr}"
    return done.stdout


def result(line):
    return json.loads(compartc(f"{line} --json"))


def try_commands():
    for backend in ("numpy", "numba"):
        last = result(f"run m.comp --backend {backend}")["columns"]["R"][-1]
        assert math.isclose(last, RECOVERED, rel_tol=1e-6)
    last = result("run m.comp --method ssa --seed 1")["columns"]["R"][-1]
    assert math.isclose(last, RECOVERED, rel_tol=0.1)
    assert math.isclose(result("analyze m.comp")["r0"]["value"], 3)
    assert result("verify m.comp")["passed"]
    assert np.allclose(result("sweep m.comp --vary beta=0.2,0.4 --measure R0")["columns"]["R0"], [2, 4])

    cases = result("run m.comp --set beta=0.4 --until 30")["columns"]["cases"]
    Path("cases.csv").write_text("t,cases\n" + "".join(f"{t},{round(cases[t])}\n" for t in range(1, 31)))
    assert math.isclose(
        result("fit m.comp cases.csv --estimate beta")["estimates"]["beta"], 0.4, rel_tol=0.01
    )
    posterior = result("sample m.comp cases.csv --samples 400")["posterior"]
    assert math.isclose(posterior["beta"]["mean"], 0.4, rel_tol=0.02)

    compartc("report m.comp -o m.html")
    assert "image/svg+xml" in Path("m.html").read_text(encoding="utf-8")


def try_modules():
    for backend in ("numpy", "numba"):
        compartc(f"compile m.comp --backend {backend} -o with_{backend}.py")
        importlib.invalidate_caches()
        module = importlib.import_module(f"with_{backend}")
        states = module.simulate([0, 300])
        assert math.isclose(states[-1, 2], RECOVERED, rel_tol=1e-6)
        assert math.isclose(module.r0(), 3)
    subprocess.run([sys.executable, "with_numba.py"], check=True, capture_output=True)
    script = "from with_numba import *; simulate([1], method='stiff'); jacobian(0, [9, 1, 0], parameters())"
    variables = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=variables, check=True, capture_output=True)
    assert b"data loaded" in done.stdout and b"compiling" not in done.stdout
    compartc("compile m.comp --only equations -o short.py")
    importlib.invalidate_caches()
    assert math.isclose(importlib.import_module("short").r0(), 3)


if __name__ == "__main__":
    Path("m.comp").write_text(SPEC)
    try_commands()
    try_modules()
    print(f"The wheel works on Python {platform.python_version()}.")
