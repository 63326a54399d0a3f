"""The exception by which a generated module reports an error, or describes a warning."""

# The kind and the number of the flow, event, switch or compartment at fault.
Origin = tuple[str, int]


class SimulationError(RuntimeError):
    """A run that cannot go on, or an R0 that is undefined. The message says why, and what to try."""

    def __init__(self, kind: str, cause: str, remedy: str, origin: Origin | None = None) -> None:
        super().__init__(kind, cause, remedy, origin)
        self._kind, self._cause, self._remedy, self._origin = kind, cause, remedy, origin

    def __str__(self) -> str:
        return f"{self._cause}; {self._remedy}"
