"""Import and export of SBML, levels 2 and 3."""
