"""Writes loops that step several runs side by side, in vector lanes."""
