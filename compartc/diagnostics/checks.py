"""Withholds a result that contradicts something else that is known, and says which two things disagree."""

from collections.abc import Callable

from compartc.diagnostics import CompartcError, Diagnostic

_OWN_FAULT = "the other results do not rest on it; please report this with your spec"


class Checks:
    """The checks that the results of one piece of work have failed.

    The code that works a result out calls `confirm`, and keeps the result only if that returns True. So no
    view of it, be it text, JSON or a plot, needs a check of its own.
    """

    def __init__(self) -> None:
        self._failed: dict[str, Diagnostic] = {}
        # Is told of each failure as it happens, for results that are worked out when they are first read.
        self.listener: Callable[[Diagnostic], None] | None = None

    def confirm(
        self, agree: bool, result: str, claim: str, evidence: str, hint: str = _OWN_FAULT, code: str = "W315"
    ) -> bool:
        """Return `agree`. If it is false, record "`result` is withheld: `claim`, but `evidence`".

        `result` is a singular noun phrase; `claim` and `evidence` are clauses. Only the first failure of
        each result is kept.
        """
        if not agree and result not in self._failed:
            self._failed[result] = Diagnostic(code, f"{result} is withheld: {claim}, but {evidence}", hint)
            if self.listener:
                self.listener(self._failed[result])
        return bool(agree)

    @property
    def warnings(self) -> list[Diagnostic]:
        """Return a warning for each result that has been withheld so far."""
        return list(self._failed.values())

    def is_withheld(self, result: str) -> bool:
        return result in self._failed

    def warning(self, result: str) -> Diagnostic:
        """Return the warning for a result that has been withheld."""
        return self._failed[result]

    def refusal(self, result: str) -> CompartcError:
        """Return the error for a caller who asks for a withheld result and nothing else."""
        failed = self._failed[result]
        return CompartcError(Diagnostic("E309", failed.message, failed.hint))
