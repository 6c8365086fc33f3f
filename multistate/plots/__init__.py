"""Figures, from arrays and tables alone."""
