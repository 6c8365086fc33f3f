"""Checks of every engine against independent truth. Run them with `python -m validation`."""
