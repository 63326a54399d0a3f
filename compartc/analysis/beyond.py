"""What the analysis of a model of any size has beyond R0: its seasons, and its outbreak."""

from functools import cached_property

from compartc.analysis.numeric.numerics import Numerics
from compartc.analysis.numeric.periodic import Periodic
from compartc.analysis.outbreak import Outbreak
from compartc.diagnostics import CompartcError, Diagnostic, error


class Beyond:
    def __init__(self, numerics: Numerics, period: float | None) -> None:
        self._numerics, self._period, self.outbreak = numerics, period, Outbreak(numerics)
        self._by_period: dict[float | None, Periodic] = {}
        # Why a model that repeats has no periodic R0, once that has been sought.
        self.refusal: Diagnostic | None = None

    def check_period(self) -> None:
        """One that was given must be of use."""
        if self._period is not None and self._period <= 0:
            raise error("E505", f"the period is {self._period:g}", "give one above 0")
        if self._period is not None and not self.with_period(self._period).is_forced:
            raise error("E505", "nothing in this model repeats in time", "leave out `--period`")

    def with_period(self, period: float | None) -> Periodic:
        """With None: the one that was given, or that a claim gives, or else the one that can be found."""
        period = self._stated if period is None else period
        if period not in self._by_period:
            self._by_period[period] = Periodic(self._numerics, period)
        return self._by_period[period]

    @cached_property
    def _stated(self) -> float | None:
        graph, point = self._numerics.runner.program.graph, self._numerics.frozen.point
        summaries = graph.claimed_summaries()
        claimed = (point(x.operands[0]) for x in summaries if x.kind.startswith("periodic") and x.operands)
        is_needed = self._period is None and Periodic(self._numerics).needs_period
        return next(claimed, None) if is_needed else self._period

    @cached_property
    def periodic(self) -> Periodic | None:
        try:
            found = self.with_period(None)
            return found if found.is_forced and found.value >= 0 else None
        except CompartcError as failure:
            self.refusal = failure.diagnostics[0]
            return None

    @property
    def doubts(self) -> list[Diagnostic]:
        """Of the periodic R0, if that has been read."""
        if periodic := self.__dict__.get("periodic"):
            return list(periodic.doubts)
        if self.refusal is None or self.refusal.code == "E309":  # what is withheld has its own warning
            return []
        return [Diagnostic("W305", self.refusal.message, self.refusal.hint)]
