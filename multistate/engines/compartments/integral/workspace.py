"""The arrays that the solution of the integral equation works on."""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import FIXED, MOST_DIMENSIONS
from multistate.engines.compartments.integral.particles import Table, Triple
from multistate.engines.compartments.integral.polynomials import ORDER
from multistate.engines.runtime.jit import Frame, inline

BASE = np.dtype([("state", "i8"), ("link", "i8"), ("dimensions", "i8")])
# `reads` has a bit for each of the source's dimensions that a fixed wait's end depends on.
# One that `is_idle` leads back to its base with every clock running, so it takes no one away.
LINK = np.dtype(
    [("base", "i8"), ("origins", "i8", MOST_DIMENSIONS), ("reads", "i8"), ("is_idle", "i8")]
)
# How much of the mass at each node of one entry reaches each node of another, by (target, source).
BLOCK = np.dtype([("target", "i8"), ("matrix", "f8", (ORDER, ORDER))])

# What following someone is for. The people themselves are moved by a `MOVE`. A `PROBE` only lists
# the pieces that it takes, and a `TRANSFER` only fills in blocks.
MOVE, PROBE, TRANSFER = range(3)
STATUS = np.dtype(
    # The cell, the end of the run, and the gap within which two times are the same.
    [(name, "f8") for name in ("left", "right", "end", "instant")]
    # How fine this level is: the hazard in a piece, the relative error of a piece, and how many
    # times its width a stretch of starts must lie in the past to be merged.
    + [(name, "f8") for name in ("most_hazard", "tolerance", "distance")]
    # The people whose fate could not be settled, and the pieces tried and allowed.
    + [("unresolved", "f8"), ("work", "i8"), ("most_work", "i8")]
    # A trial of a cell only finds its counts. Entries of the `solved` rank have their whole mass.
    + [(name, "i8") for name in ("mode", "is_trial", "solved", "output", "cells", "cell")]
    + [(name, "i8") for name in ("cuts", "blocks", "first_block", "depth")]
    + [("basis", "f8", ORDER)]
)


class Equation(NamedTuple):
    """A system and its compartments. Bases and links end with one for each inflow of arrivals."""

    states: Array
    edges: Array
    bases: Array
    links: Array
    dimension_of: Array
    counted: Array
    first_stream: int  # among the states
    outcomes: int
    rows: Array
    shared: Array
    out: Array
    report: Array


class Workspace(NamedTuple):
    """What changes as one run is solved."""

    status: Array
    entries: Table  # those who enter a base during the cell
    survivors: Table  # those who are there at its end
    points: Array  # the mesh
    stops: Array  # its points at which results are taken
    cuts: Array  # where the times of an entry are divided
    blocks: Array
    piece: Array  # by (row, exit or outcome): see `exposure`
    targets: Array  # by exit: the entry that it leads to, or -1 if that is not yet known
    counts: Array  # by (column, state): see `galerkin`
    moves: Array  # by (output, edge)
    totals: Array
    census: Array  # by (output, group, column)


@inline
def frame_at(equation: Equation, base: int, starts: Triple) -> Frame:
    """The frame for the people of a base whose clocks began at `starts`."""
    row = equation.rows[base]
    for position in range(equation.dimension_of.shape[1]):
        if equation.dimension_of[base, position] != FIXED:
            row[position] = starts[equation.dimension_of[base, position]]
    return Frame(row, equation.shared, equation.out, equation.report)
