"""A progress bar on a terminal's standard error, for work that turns out to be long."""

import contextvars
import sys
import time
from typing import Any

_SECONDS_BEFORE_SHOWN = 0.7


_OUTER: contextvars.ContextVar["Progress | None"] = contextvars.ContextVar("outer", default=None)


class Progress:
    """A progress bar that counts up to `total` things, which `noun` names.

    It appears only on a terminal, and only after a short delay. One that is made while another is open shows
    nothing of its own, and only refreshes the outer one.
    """

    def __init__(self, total: int, noun: str) -> None:
        self._total = total
        self._noun = noun
        self._began = time.monotonic()
        self._is_wanted = bool(sys.stderr) and sys.stderr.isatty()
        self._bar: Any = None
        self._outer = _OUTER.get()
        self._done = 0
        _OUTER.set(self._outer or self)

    def update(self, done: int) -> None:
        """Record that `done` things are finished in all."""
        if self._outer:
            self._outer.update(self._outer._done)
            return
        self._done = done
        if self._bar is None and self._is_wanted and time.monotonic() - self._began > _SECONDS_BEFORE_SHOWN:
            self._open()
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=done)

    def close(self) -> None:
        _OUTER.set(self._outer)
        if self._bar is not None:
            self._bar.stop()

    def _open(self) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.BarColumn(),
            progress.TextColumn(f"{{task.completed:,}} of {self._total:,} {self._noun}"),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=5,
        )
        self._bar.add_task("", total=self._total)
        self._bar.start()
