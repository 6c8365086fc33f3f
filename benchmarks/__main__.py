"""Prints the table in docs/benchmarks.md, and exits with 1 if a target is missed."""

import sys
from importlib import import_module

SUITES = ("people", "counts", "economics", "events", "ranks", "outbreaks", "files")


def main(names: list[str]) -> int:
    """Run the named suites, or all of them."""
    print("| benchmark | measured | yardstick | ratio | target |\n| --- | --- | --- | --- | --- |")
    missed = 0
    for name in names or SUITES:
        for finding in import_module(f"benchmarks.{name}").findings():
            print(finding, flush=True)
            missed += not finding.is_met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
