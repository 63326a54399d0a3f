"""R0 for the line above a model. A process of its own works it out, so that typing never waits."""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

from compartc.diagnostics import CompartcError, internal_error

_LONGEST_FORMULA, _DRAFTS_A_PROCESS, _MOST_SECONDS = 160, 50, 120


def _serve(connection: Connection) -> None:
    """Answer each text that arrives with its headline, until the server has gone."""
    os.environ["COMPARTC_CACHE_LIMIT"] = "0"  # drafts would push real models out of the cache
    os.dup2(2, 1)  # standard output is the protocol's
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            text, folder = connection.recv()
            try:
                line = headline(text, folder)
            except Exception as cause:  # the next draft may be sound
                line = f"No R0: {internal_error(cause).message}"
            connection.send(line)


def headline(text: str, folder: Path) -> str:
    """Return the line that gives a spec's R0, with its formula and warnings, or says why it has none."""
    from compartc.api.loading import loads
    from compartc.language.printer import show

    try:
        model = loads(text, folder=folder)
        analysis = model.analyze()._analysis
        value = analysis.r0
        formula = analysis.printed_formulas.r0_formula
    except CompartcError as failure:
        return f"No R0: {failure.diagnostics[0].message}"
    cautions = "".join(f". Caution: {x.message} ({x.code})" for x in analysis.r0_warnings)
    if not analysis.has_r0:
        return f"No R0{cautions}"
    shown = f"{show(formula)} = " if formula and 0 < len(show(formula)) <= _LONGEST_FORMULA else ""
    if shown == f"{value:.6g} = ":  # the formula is just the number
        shown = ""
    when = f" at t = {analysis.frozen.time:g}" if model._runner.program.graph.changes_in_a_run else ""
    return f"R0 = {shown}{value:.6g}{when}{cautions}"


class _Worker:
    """A process that works out one headline at a time. It holds no lock, so it can be killed."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()
        self.drafts = 0

    async def headline(self, text: str, folder: Path) -> str:
        """Return the line for this text.

        Raise TimeoutError if it takes too long, and EOFError or ConnectionError if the process died.
        """
        self.drafts += 1
        self._connection.send((text, folder))
        async with asyncio.timeout(_MOST_SECONDS):
            while not self._connection.poll():
                await asyncio.sleep(0.02)
        return self._connection.recv()

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._connection.close()


class HeadlineService:
    """Gives drafts to a worker in turn, and replaces the worker when it dies, hangs or has grown old."""

    def __init__(self) -> None:
        self._worker: _Worker | None = None
        self._turn = asyncio.Lock()

    async def headline(self, text: str, folder: Path, is_wanted: Callable[[], bool]) -> str | None:
        """Return the line for this text; or None if, when its turn comes, it is no longer wanted."""
        async with self._turn:
            if not is_wanted():
                return None
            if self._worker and self._worker.drafts >= _DRAFTS_A_PROCESS:
                self.close()
            # A worker that died while it was idle is noticed only now, so a new one gets a second try.
            for _ in range(2):
                self._worker = self._worker or _Worker()
                try:
                    return await self._worker.headline(text, folder)
                except TimeoutError:
                    self.close()
                    return "R0 takes too long to show here: use `compartc analyze`"
                except (EOFError, ConnectionError):
                    self.close()
            return "No R0: the process that derives it was ended. Use `compartc analyze`"

    def close(self) -> None:
        if self._worker:
            self._worker.close()
            self._worker = None
