"""The stochastic simulation algorithm, for `gillespie`."""
