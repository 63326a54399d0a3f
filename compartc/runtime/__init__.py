"""The solvers that generated modules run on. This package imports nothing else of compartc.

As it stands it is plain Python on NumPy and SciPy. For Numba, `codegen.linking` joins it into one module, in
which a few files are replaced by their twins: files that define the same names for compiled code. A
standalone module gets such a copy, so no two files share a top-level name.

Functions that Numba compiles allocate nothing, and use no `:=`, which it can get wrong.
"""
