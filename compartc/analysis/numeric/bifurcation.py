"""The former name of a module, until its last importers have changed."""

from compartc.analysis.numeric.centre_manifold import coefficients

__all__ = ["Coefficients", "coefficients"]
