"""Partitioned survival, in which curves give the occupancy and no one is followed."""
