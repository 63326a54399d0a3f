"""Ctrl-C, progress, and a real scheduler with two worker processes on loopback."""

import json
import os
import pty
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_array_equal
from support import failure_of, read_csv

import compartc
from compartc.simulate import backend_choice, dispatch

SPEC = """
time 0 to 40
input beta = read("beta.csv", "beta")
param gamma = 0.1
compartments S = 190, I = 10, R
S -> I : beta * S * I / 200
I -> R @ gamma
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The scheduler's address, and the workers' processes. Their cache and folder are their own."""
    folder = tmp_path_factory.mktemp("cluster")
    options = {
        "cwd": folder,
        "stderr": subprocess.DEVNULL,
        "env": os.environ | {"COMPARTC_CACHE": str(folder)},
    }
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "s.json",
    ]
    commands = [["scheduler", "--port", "0"]] + [["worker", "--no-nanny", "--nthreads", "1"]] * 2
    processes = [subprocess.Popen([sys.executable, "-m", "dask", *x, *common], **options) for x in commands]
    try:
        with Client(scheduler_file=folder / "s.json", timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield json.loads((folder / "s.json").read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow(every=2)
def test_a_cluster_gives_the_local_results_even_if_a_worker_dies(cluster, tmp_path, monkeypatch, cli):
    address, workers = cluster
    (tmp_path / "beta.csv").write_text("t,beta\n0,0.5\n9,0.2\n")
    model, vary = compartc.loads(SPEC, folder=tmp_path), {"gamma": "0.05:0.3:60"}
    local = model.sweep(["peak(I)", "R0"], vary)
    (tmp_path / "beta.csv").unlink()

    command = ("run", "sir", "--method", "ssa", "--runs", 9, "--seed", 1, "--until", 9)
    assert cli(*command, "--scheduler", address) == cli(*command)
    (tmp_path / "noisy.comp").write_text("compartments X = 1\ndX = -X * dt + 0.1 * X * dW")
    command = ("run", tmp_path / "noisy.comp", "--runs", 9, "--seed", 1, "--until", 2, "--backend", "numpy")
    assert cli(*command, "--scheduler", address) == cli(*command)

    def update(_, done):
        if done >= 20:
            workers[0].kill()

    monkeypatch.setattr(dispatch.Progress, "update", update)
    with Client(address, set_as_default=False) as client:
        remote = model.sweep(["peak(I)", "R0"], vary, client=client)
        assert len(client.nthreads()) == 1
    assert remote.to_pandas().equals(local.to_pandas())

    monkeypatch.setattr("compartc.simulate.cluster.compiler_digest", lambda: "another")
    assert "another version" in failure_of(model.sweep, "R0", vary, client=address).message


def test_a_scheduler_that_does_not_answer(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("compartc.simulate.cluster._SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        code, _, err = cli("sweep", "sir", "--measure", "R0", "--scheduler", address, "-o", "out.csv")
    assert code == 1
    assert f"no scheduler answers at `{address}`" in err
    assert not list(tmp_path.iterdir())


def test_ctrl_c_keeps_whole_runs_under_a_name_that_says_so(tmp_path):
    (tmp_path / "out.csv").write_text("earlier results")
    ours, theirs = pty.openpty()
    arguments = [
        "run",
        "sir",
        "--method",
        "ssa",
        "--runs",
        "99999",
        "--backend",
        "numpy",
        "--until",
        "9",
        "-o",
        "out.csv",
    ]
    process = subprocess.Popen(
        [sys.executable, "-m", "compartc", *arguments],
        cwd=tmp_path,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    shown = b""
    while shown.count(b"of 99,999 runs") < 3:
        shown += os.read(ours, 4096)
    process.send_signal(signal.SIGINT)
    assert process.wait(20) == 130
    assert b"partial" in os.read(ours, 65536)
    os.close(ours)
    runs = read_csv((tmp_path / "out.partial.csv").read_text())["run"]
    assert_array_equal(runs, np.repeat(np.arange(runs[-1]) + 1, 10))
    assert (tmp_path / "out.csv").read_text() == "earlier results"
    assert len(list(tmp_path.iterdir())) == 2


def test_ctrl_c_in_python_hands_over_the_finished_rows(monkeypatch):
    def update(_, done):
        if done:
            raise compartc.Interrupted

    monkeypatch.setattr(dispatch.Progress, "update", update)
    with pytest.raises(KeyboardInterrupt) as stop:
        compartc.load("sir").sweep("R0", {"beta": "0:1:1001"})
    assert 0 < len(rows := stop.value.results) < 1001
    assert rows["R0"] == pytest.approx(rows["beta"] * 10)


def test_a_slow_start_in_python_changes_over_to_machine_code(monkeypatch):
    monkeypatch.setattr(backend_choice, "_SECONDS_TO_COMPILE", 0.01)
    monkeypatch.setattr(
        backend_choice.BackendChoice, "numba_pays", lambda self, jumps: jumps in self._prefers_numba
    )
    options = {"params": {"N": 1e7, "I0": 100}, "method": "ssa", "seed": 1}
    run = compartc.load("sir").simulate(**options)
    assert_array_equal(run["I"], compartc.load("sir").simulate(**options, backend="numba")["I"])
