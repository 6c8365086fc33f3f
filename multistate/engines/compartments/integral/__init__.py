"""The integral equation of the expected numbers, for `ode`."""
