"""The former name of a module, until its last importers have changed."""

from compartc.analysis.summaries.ensembles import SummariesJob, read_measure, summarise

__all__ = ["SummariesJob", "read_measure", "summarise"]
