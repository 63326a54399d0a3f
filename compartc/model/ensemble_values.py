"""The former name of `EnsembleEvaluator`."""

from compartc.model.evaluate import EnsembleEvaluator

EnsembleValues = EnsembleEvaluator
