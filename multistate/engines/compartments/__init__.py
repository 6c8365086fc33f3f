"""People counted in compartments, for the other four engines."""
