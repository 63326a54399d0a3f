"""Helpers that several test files share."""

import csv
import io
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import compartc

ROOT = Path(__file__).parent.parent
FAULTS = ROOT / "tests/faults"
OUTSIDE = ROOT.parent / "shared" / "outside"


def outside(name):
    if not (OUTSIDE / name).exists():
        pytest.skip(f"the public data `{name}` are not beside this checkout")
    return OUTSIDE / name


def diagnostics(text, **options):
    """The errors of a spec, or else its warnings."""
    try:
        return compartc.loads(text, **options).warnings
    except compartc.CompartcError as failure:
        return failure.diagnostics


def codes(text, **options):
    return [found.code for found in diagnostics(text, **options)]


def failure_of(function, *arguments, **options):
    with pytest.raises(compartc.CompartcError) as caught:
        function(*arguments, **options)
    return caught.value.diagnostics[0]


def module_of(model, backend="numpy", **options):
    module = types.ModuleType("generated")
    exec(model.compile(backend=backend, **options), module.__dict__)
    return module


def graph_of(text):
    return compartc.loads(text)._runner.program.graph


def states_of(model, run):
    return np.column_stack([run[name].reshape(len(run.t), -1) for name in model.compartments])


def read_csv(text):
    rows = list(csv.DictReader(io.StringIO(text)))
    return {
        title: [row[title] if title == "date" else float(row[title]) for row in rows] for title in rows[0]
    }


def python(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": 300} | options
    return subprocess.run([sys.executable, *map(str, arguments)], check=False, **options)
