"""The former name of a module, until its last importers have changed."""

from compartc.analysis.time_dependence import frozen_settings

__all__ = ["frozen_settings"]
