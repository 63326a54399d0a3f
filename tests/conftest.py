import collections
import gc
import os
import shutil
import sys
import tempfile

import pytest


def pytest_configure(config):
    # SymPy and Numba fill the heap, and a collection walks all of it.
    gc.set_threshold(200_000, 20, 100)
    # Workers inherit the folder, so each module is compiled once for the whole suite.
    if not hasattr(config, "workerinput"):
        folder = os.environ.get("COMPARTC_TEST_CACHE")
        if not folder:
            folder = tempfile.mkdtemp(prefix="compartc-tests-")
            config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ |= {"COMPARTC_CACHE": folder, "MPLBACKEND": "agg", "COMPARTC_DEBUG": "1"}
        # Two workers already fill two cores.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run all that is marked slow")


def pytest_collection_modifyitems(config, items):
    """Of a slow test, the usual run has no case, or every so many."""
    seen, left_out = collections.Counter(), []
    for item in [] if config.getoption("--all") else items:
        if mark := item.get_closest_marker("slow"):
            every = mark.kwargs.get("every")
            left_out += [item] * bool(not every or seen[item.function] % every)
            seen[item.function] += 1
    items[:] = [item for item in items if item not in left_out]
    config.hook.pytest_deselected(items=left_out)


@pytest.fixture(params=["numpy", "numba"])
def backend(request):
    return request.param


@pytest.fixture
def jax():
    """JAX, in double precision."""
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    return jax


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder. Returns (exit code, stdout, stderr)."""
    from compartc.cli.app import _COMPILING, run_app

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["compartc", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            run_app()
        # Which test is the first to need the solvers is a matter of chance.
        out, err = capsys.readouterr()
        return stop.value.code, out, err.replace(f"{_COMPILING}\n", "")

    return run
