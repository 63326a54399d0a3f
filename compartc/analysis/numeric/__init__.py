"""The numbers of an analysis, from the generated module: equilibria, eigenvalues and continuation."""
