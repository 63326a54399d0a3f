"""What generated modules run on. It needs only NumPy, and SciPy for large models.

A standalone module gets a copy of the definitions that it uses, so no two files here share a top-level name.
"""
