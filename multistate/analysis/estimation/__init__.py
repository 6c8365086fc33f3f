"""Estimates from what was observed."""
