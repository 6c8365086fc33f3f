"""Cost-effectiveness, its uncertainty, and where the costs fall."""
