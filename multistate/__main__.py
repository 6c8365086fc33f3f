"""`python -m multistate` is the `multistate` command."""

from multistate.cli import main

main()
