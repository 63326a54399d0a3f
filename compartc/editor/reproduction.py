"""R0 for the line above a model. A process of its own works it out, so that typing never waits."""

import asyncio
import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable
from multiprocessing.pool import Pool
from pathlib import Path

from compartc.diagnostics import CompartcError

_LONGEST_FORMULA, _DRAFTS_A_PROCESS, _MOST_SECONDS = 160, 50, 120


def _prepare() -> None:
    os.environ["COMPARTC_CACHE_LIMIT"] = "0"  # drafts would push real models out of the cache
    os.dup2(2, 1)  # standard output is the protocol's
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")


def headline(text: str, folder: Path) -> str:
    from compartc.analysis.results import Reproduction
    from compartc.api.loading import loads
    from compartc.language.printer import show

    try:
        model = loads(text, folder=folder)
        examined = model.analyze()._examined
        value, formula = examined.r0, Reproduction(examined, is_printed=True)._formula
    except CompartcError as failure:
        return f"No R0: {failure.diagnostics[0].message}"
    shown = f"{show(formula)} = " if formula and 0 < len(show(formula)) <= _LONGEST_FORMULA else ""
    shown = "" if shown == f"{value:.6g} = " else shown
    when = f" at t = {examined.frozen.time:g}" * model._runner.program.graph.changes_in_a_run
    return f"R0 = {shown}{value:.6g}{when}" + "".join(
        f". Caution: {x.message} ({x.code})" for x in examined.doubts
    )


class Analyst:
    def __init__(self) -> None:
        self._pool: Pool | None = None
        self._turn = asyncio.Lock()

    async def headline(self, text: str, folder: Path, is_wanted: Callable[[], bool]) -> str | None:
        """None if, when its turn comes, the text has changed."""
        async with self._turn:
            if not is_wanted():
                return None
            self._pool = self._pool or multiprocessing.get_context("spawn").Pool(
                1, _prepare, (), _DRAFTS_A_PROCESS
            )
            job = self._pool.apply_async(headline, (text, folder))
            for _ in range(50 * _MOST_SECONDS):
                if job.ready():
                    return job.get()
                await asyncio.sleep(0.02)
            self.close()
            return "R0 takes too long to show here: use `compartc analyze`"

    def close(self) -> None:
        if self._pool:
            self._pool.terminate()
            self._pool = None
