"""The formulas of generated code, in SymPy."""
