"""What generated modules run on. It imports nothing else of compartc.

As it stands it is plain Python on NumPy and SciPy. For Numba, `codegen.linking` joins it into one module,
in which a few files give way to their twins. A standalone module gets such a copy, so no two files share a
top-level name. Functions that Numba compiles use no `:=`, which it can get wrong.
"""
