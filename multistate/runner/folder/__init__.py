"""The folder that a job keeps its work and its results in."""
