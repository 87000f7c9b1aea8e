"""Memory for the values of a block of draws."""

import math
from typing import Any

import numpy as np

from mcdsl._types import Array, Shape

_ALIGNMENT = 64


def allocate(draws: int, shape: Shape, dtype: Any = np.float64) -> Array:
    """An uninitialised block, aligned for SIMD and stored with the draw axis fastest."""
    dtype = np.dtype(dtype)
    if dtype.hasobject:
        return np.empty((draws, *shape), dtype, order="F")
    size = draws * math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    block: Array = memory[start : start + size].view(dtype)
    return block.reshape((draws, *shape), order="F")
