"""Binary trees in arrays, for a weighted choice or the earliest of many in logarithmic time.

The root is at 1, and the leaves fill the second half. A node is always recomputed from its
children, so rounding errors never build up.
"""

import numpy as np

from multistate._arrays import Array
from multistate.engines.runtime.jit import inline, private

_ONE = np.uint64(1)


def blank_tree(leaves: int) -> Array:
    """A tree with room for `leaves`."""
    return private(2 << max(leaves - 1, 1).bit_length())


@inline
def set_weight(tree: Array, leaf: int, weight: float) -> None:
    """Change a leaf of a tree of sums."""
    node = np.uint64(len(tree) // 2 + leaf)
    if tree[node] != weight:
        while node:
            tree[node] = weight
            weight += tree[node ^ _ONE]
            node >>= _ONE


@inline
def pick(tree: Array, height: float) -> tuple[int, float]:
    """The leaf at `height` in the stack of all weights, and the height within that leaf."""
    node, half = _ONE, np.uint64(len(tree) // 2)
    while node < half:
        node += node
        is_above = np.uint64(height >= tree[node])
        height -= tree[node * is_above]  # Element 0 is 0. A choice of floats would be a branch.
        node += is_above
    return np.int64(node - half).item(), height


@inline
def set_time(tree: Array, leaf: int, time: float) -> None:
    """Change a leaf of a tree of minima."""
    node = np.uint64(len(tree) // 2 + leaf)
    while node and tree[node] != time:
        tree[node] = time
        time = min(time, tree[node ^ _ONE])
        node >>= _ONE


@inline
def earliest(tree: Array) -> int:
    """The first of the leaves that hold the minimum."""
    node, half = _ONE, np.uint64(len(tree) // 2)
    while node < half:
        node += node
        node += np.uint64(tree[node] != tree[1])
    return np.int64(node - half).item()
