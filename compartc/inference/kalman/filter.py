"""An extended Kalman filter for given data: its likelihood at many values, on several threads."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.filtering.observed_rows import require_distributions, row_at
from compartc.inference.kalman.system import KalmanSystem
from compartc.inference.observations.series import ObservedSeries
from compartc.inference.observations.version_notes import data_fields
from compartc.language import expressions as ex
from compartc.runtime.core.run import TOO_SLOW
from compartc.runtime.kalman import state as ks
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import with_table
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

T = TypeVar("T")

NOTE = "an extended Kalman filter, which is an approximation"
# The least that a step times the fastest rate may be: for one filter, and for the many of a search.
FINE, COARSE = 0.02, 0.25
_MOST_STEPS = 2_000_000
# Threads pay if a filter takes at least so many steps of one state.
_LEAST_WORK_FOR_THREADS = 5000


class FilterPass:
    """The memory of one filter, which serves one set of values after another.

    Attributes:
        run: The runtime's struct.
        terms: What it has found of each observation, in the runtime's order: (observations, TERM_WIDTH).
        failure: Why the present pass has ended early, if it has.
    """

    def __init__(self, system: KalmanSystem) -> None:
        self.system, self.run = system, system.new_run()
        layout = system.layout
        self.terms = self.run.terms.reshape(-1, ks.TERM_WIDTH)
        self.blocks = self.run.covariance.reshape(layout.states, layout.block_width)
        self.factor = self.run.factor.reshape(layout.states, layout.factor_width)
        self.failure: Diagnostic | None = None
        self._p: Vector = np.zeros(0)
        self._y0: Vector = np.zeros(0)

    def start(self, p: Vector, y0: Vector) -> None:
        """Begin a pass. `y0` is that of the dynamics, and so holds the arguments of the noises."""
        layout = self.system.layout
        self._p, self._y0 = np.ascontiguousarray(p), y0.copy()
        self.blocks[:] = self.factor[:] = self.run.last_errors[:] = 0.0
        self.failure = None
        for name, family, states, drivers in self.system.noises:
            sd = y0[drivers]
            if not (sd.min() >= 0 and y0[states].min(initial=1.0) > 0):
                message = f"the `sd` of the noise `{name}` is negative, or its `time` is not positive"
                self.failure = Diagnostic("E410", message, "keep `sd` at 0 or more, and `time` above 0")
            self._y0[states] = self._y0[drivers] = 0.0
            if family == "ou":
                positions = layout.positions[states]
                if positions[0] >= layout.first_shared:
                    self.factor[positions, positions - layout.first_shared] = sd
                else:
                    self.blocks[positions, layout.columns[positions]] = sd * sd

    def advance(self, first: int, last: int) -> int:
        """Run the phases from `first` up to `last`, and return the runtime's status. It sets `failure`."""
        if self.failure:
            return ks.DIVERGED
        status = self.system.runtime.run_kalman_phases(self.run.handle, self._p, self._y0, first, last)
        if status and status != ks.OUT_OF_NORMALS:
            self.failure = self._failure_of(status)
        return int(status)

    def finish(self) -> None:
        """Run all phases."""
        self.advance(0, ks.PHASES_IN_A_STAGE * len(self.system.plan.times))

    def check(self) -> None:
        """Raise CompartcError if the pass has failed."""
        if self.failure:
            raise CompartcError(self.failure)

    def _failure_of(self, status: int) -> Diagnostic:
        system, t, culprit = self.system, float(self.run.t), int(self.run.culprit)
        if status == ks.NO_DENSITY:
            item = row_at(system.series, int(np.flatnonzero(system.numbers == culprit)[0]))
            arguments = self.terms[culprit, ks.TERM_ARGUMENTS :][: len(item.arguments)]
            given = ", ".join(f"{x:g}" for x in arguments)
            message = (
                f"at t = {t:g} the filter makes `{item.name}` {item.family}({given}), which has no density"
            )
            hint = "each `sd` and `k` must be positive, and each `p` between 0 and 1"
            return Diagnostic("E601", message, hint, item.place_of(item.t[0]))
        if status == ks.DIVERGED:
            name = system.model.labels[culprit].partition("`")[0]
            message = f"at t = {t:g} the Kalman filter's mean or variance of `{name}` is not finite"
            hint = f"check the values with `run`; if the runs are sound, give {option('filter', 'particle')}"
            if system.dt:
                hint = f"give a shorter {option('dt')}, or leave it out"
        elif status == TOO_SLOW:
            message = f"the Kalman filter had taken {int(self.run.steps):,} steps by t = {t:g}"
            hint = "some rate is very fast, or the model blows up; check the values with `run`"
        else:
            message = f"at t = {t:g} an event has no valid time or result in the Kalman filter"
            hint = "`run` at the same values says more"
        return Diagnostic("E607", message, hint)


class KalmanFilter:
    """The filter of a model with noise for some series of data.

    Attributes:
        size: The number of observations.
        freedom: The degrees of freedom of Student's tails for the standardised errors. Infinity is the spec's
            own likelihood.
        most_steps: A pass that takes more steps fails.
    """

    def __init__(
        self,
        runner: Runner,
        options: RunOptions,
        series: Sequence[ObservedSeries],
        threads: int,
        finest: float,
        report_times: Vector | None = None,
        reported: Sequence[ex.Expr] = (),
    ) -> None:
        """Take the runner that `compare` gives, and options from `kalman_options`. See `KalmanSystem`."""
        require_distributions(series)
        self.runner, self.outline, self.options = runner, runner.outline, options
        self.series, self.threads = series, threads
        self.size = sum(len(item.t) for item in series)
        self.system = KalmanSystem(runner, options, series, finest, report_times, reported)
        self.freedom, self.most_steps = np.inf, _MOST_STEPS
        self._idle = [FilterPass(self.system)]

    def starts(self, values: Values, members: int) -> tuple[Vector, Vector]:
        """Return `p` and `y0` with a row for each member. Each of the values is shared, or has a row too."""
        with np.errstate(all="ignore"):
            p, y0 = self.system.dynamics.start(self.system.module, values, members)
        return with_table(p, values), y0

    @contextlib.contextmanager
    def started(self, p: Vector, y0: Vector, is_recording: bool = False) -> Iterator[FilterPass]:
        """Lend a pass that has been started from one row of `starts`."""
        try:
            lent = self._idle.pop()
        except IndexError:
            lent = FilterPass(self.system)
        run = lent.run
        run.freedom, run.most_steps = self.freedom, self.most_steps
        run.is_recording, run.is_path = int(is_recording), 0
        lent.start(p, y0)
        yield lent
        self._idle.append(lent)

    def for_each(
        self,
        work: Callable[[FilterPass, int], T],
        values: Values,
        members: int,
        on_progress: Callable[[int], None] | None = None,
    ) -> list[T]:
        """Start a pass for each member, and return what `work` makes of it and of the member's number."""
        p, y0 = self.starts(values, members)

        def run(member: int) -> T:
            with self.started(p[member], y0[member]) as started:
                return work(started, member)

        size = self.system.layout.states * len(self.system.plan.times)
        threads = min(self.threads, members) if size > _LEAST_WORK_FOR_THREADS else 1
        results = []
        pool = ThreadPoolExecutor(threads)
        try:
            for result in (pool.map if threads > 1 else map)(run, range(members)):
                results.append(result)
                if on_progress:
                    on_progress(len(results))
        finally:
            pool.shutdown(cancel_futures=True)
        return results

    def terms(self, values: Values) -> Vector:
        """Return all terms at one set of values, series by series. Raise CompartcError if the pass fails."""
        p, y0 = self.starts(values, 1)
        with self.started(p[0], y0[0], is_recording=True) as started:
            started.finish()
            started.check()
            return started.terms[self.system.numbers]

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of a result's JSON that say which data and which filter were used."""
        used = {
            "kind": "kalman",
            "method": "sde",
            "dt": self.system.dt,
            "particles": None,
            "approximate": True,
        }
        return {**data_fields(self.series), "observations": self.size, "filter": used}
