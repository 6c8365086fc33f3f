"""Reads each section of a model file into its part of the definition."""
