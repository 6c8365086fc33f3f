"""Threads, MPI ranks, and the folders in which work is kept."""
