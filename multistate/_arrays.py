"""The one name for a numpy array in annotations, and division by a count of people."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def ratio(counted: Array, among: Array) -> Array:
    """One over the other; NaN where there is nobody to divide by."""
    return counted / np.where(among > 0, among, np.nan)
