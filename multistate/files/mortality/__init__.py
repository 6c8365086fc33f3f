"""Published life tables, as yearly death rates."""
