"""From a model to what engines run: machine code, bounds and compartments."""
