"""compartc's own side of each benchmark, through the public interface alone, so that any release can run it.

`regression.py` starts this file in a process for each checkout, and asks for the workloads by name.
"""

import functools
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import compartc
from benchmarks import delays, fit, posterior, seirdv, strata
from benchmarks.measure import python
from benchmarks.models import SEASONAL, SEIRDV, WANING, Case, vaccinating_from
from tests.classics import CLASSICS, dense_model

Job = Callable[[], object]
_ONE_THREAD = {"backend": "numba", "threads": 1}
# A quick job is repeated for this many seconds, so that the clock can tell its time.
_LEAST_SECONDS = 0.2


def _single(backend: str, values: dict[str, float] | None = None) -> Job:
    model = compartc.load("jakarta_seirdv")
    return lambda: model.simulate(values, step=7, rtol=1e-6, atol=1e-9, backend=backend)


def _ensemble(case: Case, **options: object) -> Job:
    model = compartc.loads(case.spec)
    values = dict(zip(case.defaults, case.members(8192).T, strict=True))
    return lambda: model.ensemble(values, **_ONE_THREAD, **options)


def _strata(patches: int) -> Job:
    model = compartc.loads(strata.SPEC.format(patches=patches))
    return lambda: model.simulate(rtol=5e-7, atol=5e-10, backend="numba")


def _jumps(method: str, runs: int, **options: object) -> Job:
    model, values = compartc.load("sir"), {"N": 100_000, "I0": 100}
    options |= {"method": method, "runs": runs, "seed": 1, "times": [0, 400]}
    return lambda: model.ensemble(values, **_ONE_THREAD, **options)


def _jumps_in_strata() -> Job:
    text = strata.SPEC.format(patches=10).replace("= 0.999", "= 199").replace("= 0.001", "= 1")
    model = compartc.loads(text.replace("@ beta[r]", "@ beta[r] / 200"))
    return lambda: model.ensemble(method="ssa", runs=6, seed=1, times=[200], **_ONE_THREAD)


def _delays() -> Job:
    model = compartc.loads(delays.SPEC)
    return lambda: model.ensemble({"beta": delays.RATES}, times=delays.TIMES, rtol=1e-8, **_ONE_THREAD)


def _fit() -> Job:
    model = compartc.loads(fit.SPEC)
    return lambda: model.fit(fit.DATA, ["beta", "gamma"]).intervals


def _posterior() -> Job:
    model = compartc.loads(posterior.SPEC)
    return lambda: model.sample(fit.DATA, seed=0)


def _control() -> Job:
    from benchmarks.control import LOCKDOWN

    model = compartc.loads(LOCKDOWN)
    return lambda: model.control("u", minimize="integral(u^2)", subject_to="peak(I) <= 0.05")


def _table() -> Job:
    days = np.datetime64("1990-01-01") + np.arange(1000)
    rows = (f"{day},Region {k},{k % 97}\n" for day in days for k in range(1000))
    Path("long.csv").write_text("date,region,cases\n" + "".join(rows))
    return lambda: compartc.table("long.csv", reading={"where": {"region": "Region 7"}})


def _r0_formulas() -> Job:
    from benchmarks.r0 import ours

    return lambda: [ours(classic.spec) for classic in CLASSICS.values()]


def _command(*arguments: str, is_cached: bool = False) -> Job:
    """Return a job that runs a command in a new process, with an empty cache unless `is_cached`."""

    def with_empty_cache() -> None:
        with tempfile.TemporaryDirectory() as empty:
            python("-m", "compartc", *arguments, COMPARTC_CACHE=empty)

    return functools.partial(python, "-m", "compartc", *arguments) if is_cached else with_empty_cache


def _dense_analysis() -> Job:
    Path("dense.comp").write_text(dense_model())
    return _command("analyze", "dense.comp")


_SWEEP = "sweep", "seir", "--vary", "beta=0.1:0.6:1000", "--measure", "final(R)", "--backend", "numba"
# Each entry prepares a job.
WORKLOADS: dict[str, Callable[[], Job]] = {
    "single": lambda: _single("numba"),
    "single, setting 7": lambda: _single("numba", SEIRDV.defaults),
    "single, numpy": lambda: _single("numpy"),
    "taylor, SEIRDV": lambda: _ensemble(SEIRDV),
    "taylor, end states": lambda: _ensemble(WANING, times=[700]),
    "taylor, seasonal": lambda: _ensemble(SEASONAL),
    "ensemble, switch": lambda: _ensemble(vaccinating_from(seirdv.SWITCH), rtol=1e-6, atol=1e-9),
    "ensemble, summaries": lambda: _ensemble(WANING, summaries=["peak(I)", "peak_time(I)", "final(D)"]),
    "strata, 64": lambda: _strata(1),
    "strata, 6400": lambda: _strata(100),
    "jumps, ssa": lambda: _jumps("ssa", 20),
    "jumps, tau": lambda: _jumps("tau", 200),
    "jumps, binomial": lambda: _jumps("binomial", 200, dt=0.25),
    "jumps, strata": _jumps_in_strata,
    "delays": _delays,
    "fit": _fit,
    "posterior": _posterior,
    "control": _control,
    "tables": _table,
    "r0": _r0_formulas,
    "startup, first": lambda: _command("run", "seir"),
    "startup, repeat": lambda: _command("run", "seir", is_cached=True),
    "check": lambda: _command("check", "sv1v2eir"),
    "compiling, first": lambda: _command(*_SWEEP),
    "compiling, repeat": lambda: _command(*_SWEEP, is_cached=True),
    "analysis, jakarta_sir": lambda: _command("analyze", "jakarta_sir"),
    "analysis, regions": lambda: _command("analyze", "regions"),
    "analysis, dense": _dense_analysis,
}


def _processor_seconds() -> float:
    """Return the processor time of this process and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def serve() -> None:
    """For each name on standard input, print the processor time of one call of that workload."""
    warnings.simplefilter("ignore")
    jobs: dict[str, Job] = {}
    for name in map(str.strip, sys.stdin):
        if name not in jobs:
            jobs[name] = WORKLOADS[name]()
        calls, began = 0, _processor_seconds()
        while not calls or _processor_seconds() - began < _LEAST_SECONDS:
            for _ in range(max(calls // 4, 1)):
                jobs[name]()
                calls += 1
        print((_processor_seconds() - began) / calls, flush=True)
