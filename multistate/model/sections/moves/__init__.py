"""Reads the sections that say how people move."""
