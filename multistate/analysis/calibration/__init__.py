"""Fitting a model to outside figures."""
