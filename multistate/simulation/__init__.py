"""A population that is run in stages, and changed between them."""
