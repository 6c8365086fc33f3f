"""Compartments in fixed steps, for `cohort` and `leap`."""
