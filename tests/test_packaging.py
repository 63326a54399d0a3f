"""Installs the project as users do. Its dependencies come from the environment of the tests."""

import os
import shutil
import subprocess

import pytest
from support import ROOT, python, read_csv


@pytest.mark.parametrize("route", ["wheel", "git"])
@pytest.mark.slow(every=2)
def test_an_installed_copy_runs_a_shipped_spec(route, tmp_path):
    checkout, site, elsewhere = tmp_path / "checkout", tmp_path / "site", tmp_path / "elsewhere"
    for name in ("compartc", "templates", "specs"):
        shutil.copytree(ROOT / name, checkout / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, checkout)
    offline = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    if route == "wheel":
        python("-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, checkout).check_returncode()
        (target,) = tmp_path.glob("*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
            subprocess.run(["git", *command], cwd=checkout, check=True, capture_output=True)
        target = f"git+{checkout.as_uri()}"
    python("-m", "pip", "install", *offline, "--target", site, target).check_returncode()
    shutil.rmtree(checkout)
    elsewhere.mkdir()

    options = {"cwd": elsewhere, "env": os.environ | {"PYTHONPATH": str(site), "COMPARTC_CACHE": "cache"}}
    where = python(
        "-c", "from compartc.resources import *; print(SPECS, TEMPLATES, sep='\\n')", **options
    ).stdout
    assert [line.startswith(str(site)) for line in where.splitlines()] == [True, True]
    done = python(site / "bin/compartc", "run", "jakarta_seirdv", **options)
    assert read_csv(done.stdout)["D"][-1] == pytest.approx(0.379502, abs=5e-7)
