"""What every engine draws on: compiling, random numbers, integration, amounts and faults."""
