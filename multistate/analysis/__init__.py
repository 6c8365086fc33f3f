"""What is done with runs: comparing engines, and the analyses of their results."""
