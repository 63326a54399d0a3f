"""The former form of `Evaluator`."""

from typing import Any

from compartc.model.evaluate import RELATIONS, Evaluator

__all__ = ["RELATIONS", "Broadcaster"]


def Broadcaster(axes: Any, value_of: Any, summary_of: Any) -> Any:
    return Evaluator(value_of, summary_of, axes).array
