"""Survival curves, and the ways to make one from others."""
