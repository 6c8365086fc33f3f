"""Finds how many enter each base during a cell, where people can come round again within it.

The entries obey a sparse linear system, x = b + K x. Solving it outright costs the same however
often people go round, which is what makes stiff cycles cheap.
"""

from multistate._arrays import Array
from multistate.engines.compartments.integral.particles import MatrixFull, TooLong
from multistate.engines.compartments.integral.polynomials import ORDER
from multistate.engines.runtime.jit import Record, clear, helper, inline

_NONE = -1
_SINGULAR = 1e-14
_A_PIECE = 256  # multiplications take about as long as a piece of a stay


@helper
def solve_entries(entries: Array, blocks: Array, matrix: Array, status: Record) -> int:
    """Replace each entry's masses by all that pass through it. Its blocks are `first` to `last`.

    Gives -1, or else an entry that people go round without time passing.
    """
    for index in range(len(entries)):
        entry = entries[index]
        entry.feeders, entry.leader, entry.next = 0, index, _NONE
    for entry in entries:
        for block in blocks[entry.first : entry.last]:
            entries[block.target].feeders += 1
    _pass_on(entries, blocks)
    # What is left falls into parts that share nobody. Each leader heads a list of its part.
    for index in range(len(entries)):
        entry = entries[index]
        for block in blocks[entry.first : entry.last if entry.feeders > 0 else 0]:
            a, b = _leader(entries, index), _leader(entries, block.target)
            entries[max(a, b)].leader = min(a, b)
    for index in range(len(entries) - 1, -1, -1):
        head = _leader(entries, index)
        if head != index:
            entries[index].next, entries[head].next = entries[head].next, index
    for first in range(len(entries)):
        is_head = entries[first].feeders > 0 and entries[first].leader == first
        if is_head and not _solve_part(entries, blocks, first, matrix, status):
            return first
    return _NONE


@inline
def _pass_on(entries: Array, blocks: Array) -> None:
    """Settle the entries that lie upstream of every cycle, in order (Kahn's algorithm)."""
    ready = _NONE
    for index in range(len(entries)):
        if entries[index].feeders == 0:
            entries[index].place, ready = ready, index
    while ready != _NONE:
        entry = entries[ready]
        ready = entry.place
        for block in blocks[entry.first : entry.last]:
            target = entries[block.target]
            for node in range(ORDER):
                for other in range(ORDER):
                    target.masses[node] += block.matrix[node, other] * entry.masses[other]
            target.feeders -= 1
            if target.feeders == 0:
                target.place, ready = ready, block.target


@inline
def _leader(entries: Array, index: int) -> int:
    while entries[index].leader != index:
        entries[index].leader = entries[entries[index].leader].leader
        index = entries[index].leader
    return index


@inline
def _solve_part(entries: Array, blocks: Array, head: int, matrix: Array, status: Record) -> bool:
    """Fill in I - K beside b, row by row, and solve it. False if it is singular."""
    size, index = 0, head
    while index != _NONE:
        entries[index].place, size, index = size, size + ORDER, entries[index].next
    if size * (size + 1) > len(matrix):
        raise MatrixFull
    clear(matrix[: size * (size + 1)])
    index = head
    while index != _NONE:
        entry = entries[index]
        for node in range(ORDER):
            column = entry.place + node
            matrix[column * (size + 1) + column] += 1
            matrix[column * (size + 1) + size] = entry.masses[node]
            for block in blocks[entry.first : entry.last]:
                for other in range(ORDER):
                    row = entries[block.target].place + other
                    matrix[row * (size + 1) + column] -= block.matrix[other, node]
        index = entry.next
    if not _eliminate(matrix, size, status):
        return False
    index = head
    while index != _NONE:
        for node in range(ORDER):
            entries[index].masses[node] = matrix[(entries[index].place + node) * (size + 1) + size]
        index = entries[index].next
    return True


@inline
def _eliminate(matrix: Array, size: int, status: Record) -> bool:
    """Gaussian elimination that passes over zeros. The solution is left in the last column."""
    stride = size + 1
    for column in range(size):
        if status.work > status.most_work:
            raise TooLong
        status.work += (size - column) // _A_PIECE * 16
        best = column
        for row in range(column + 1, size):
            if abs(matrix[row * stride + column]) > 2 * abs(matrix[best * stride + column]):
                best = row
        pivot, other = matrix[column * stride :], matrix[best * stride :]
        if not abs(other[column]) > _SINGULAR:
            return False
        for index in range(column, stride if best != column else 0):
            pivot[index], other[index] = other[index], pivot[index]
        for row in range(column + 1, size):
            factor = matrix[row * stride + column] / pivot[column]
            status.work += (stride - column) // _A_PIECE if factor else 0
            for index in range(column, stride if factor else 0):
                matrix[row * stride + index] -= factor * pivot[index]
    for row in range(size - 1, -1, -1):
        for index in range(row + 1, size):
            matrix[row * stride + size] -= (
                matrix[row * stride + index] * matrix[index * stride + size]
            )
        matrix[row * stride + size] /= matrix[row * stride + row]
    return True
