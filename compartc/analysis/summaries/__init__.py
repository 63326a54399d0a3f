"""The values of summaries, such as `peak(I)` and `R0`, for one run and for ensembles."""
