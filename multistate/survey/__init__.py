"""Surveys of a simulated population, with the faults of real ones and the truth kept apart."""

from multistate.survey.survey import Survey, sample

__all__ = ["Survey", "sample"]
