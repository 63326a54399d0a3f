"""Views of models and results."""

PICTURE_FORMATS = (".png", ".svg", ".pdf")
