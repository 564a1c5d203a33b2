"""Names for the numeric types."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]

# An Array, or a plain float in scalar averaging, where numpy's overhead would be most of the
# cost. Vectors are never changed in place, so messages and samples can share them.
Vector: TypeAlias = Any


def norm(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def bounded(vector: Vector) -> bool:
    """False for NaN, infinity, and values so large that their square overflows."""
    return math.isfinite(vector * vector if type(vector) is float else vector.dot(vector))
