"""The results besides R0 that a model of any size has: its periodic R0, and its outbreak."""

from functools import cached_property

from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.numeric.periodic_r0 import PeriodicR0
from compartc.analysis.outbreak import Outbreak
from compartc.diagnostics import CompartcError, Diagnostic, error


class SupplementaryResults:
    """The periodic R0 and the outbreak of one model. `period` is the one that the user gave, if any."""

    def __init__(self, numerics: NumericModel, period: float | None) -> None:
        self._numerics = numerics
        self._period = period
        self.outbreak = Outbreak(numerics)
        self._by_period: dict[float | None, PeriodicR0] = {}
        # Why a model that repeats has no periodic R0, once that has been sought.
        self.refusal: Diagnostic | None = None

    def check_period(self) -> None:
        """Refuse a given period that is not positive, or a model in which nothing repeats."""
        if self._period is not None and self._period <= 0:
            raise error("E505", f"the period is {self._period:g}", "give one above 0")
        if self._period is not None and not self.with_period(self._period).is_forced:
            raise error("E505", "nothing in this model repeats in time", "leave out `--period`")

    def with_period(self, period: float | None) -> PeriodicR0:
        """Return the periodic analysis for this period.

        None stands for the period that the user gave, or that a claim gives, or else the one found in the
        rates.
        """
        period = self._stated_period if period is None else period
        if period not in self._by_period:
            self._by_period[period] = PeriodicR0(self._numerics, period)
        return self._by_period[period]

    @cached_property
    def _stated_period(self) -> float | None:
        """Return the user's period; or a claim's, if there is none and the rates do not reveal one."""
        graph, point = self._numerics.runner.program.graph, self._numerics.frozen.point
        summaries = graph.claimed_summaries()
        claimed = (point(x.operands[0]) for x in summaries if x.kind.startswith("periodic") and x.operands)
        is_needed = self._period is None and PeriodicR0(self._numerics).needs_period
        return next(claimed, None) if is_needed else self._period

    @cached_property
    def periodic(self) -> PeriodicR0 | None:
        """Return the periodic analysis, or None if nothing repeats or if it fails (see `refusal`)."""
        try:
            periodic_r0 = self.with_period(None)
            return periodic_r0 if periodic_r0.is_forced and periodic_r0.value >= 0 else None
        except CompartcError as failure:
            self.refusal = failure.diagnostics[0]
            return None

    @property
    def doubts(self) -> list[Diagnostic]:
        """Return the warnings about the periodic R0. There are none until `periodic` has been read."""
        if periodic := self.__dict__.get("periodic"):
            return list(periodic.doubts)
        if self.refusal is None or self.refusal.code == "E309":  # what is withheld has its own warning
            return []
        return [Diagnostic("W305", self.refusal.message, self.refusal.hint)]
