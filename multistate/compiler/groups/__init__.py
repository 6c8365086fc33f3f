"""Weighted representatives who stand in for a population."""
