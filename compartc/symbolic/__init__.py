"""The model's mathematics, in SymPy."""
