"""Warnings for slips: what runs as written, but almost surely means something else."""
