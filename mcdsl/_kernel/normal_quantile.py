"""The normal quantile from a table of lines, several times faster than `scipy.special.ndtri`.

The exponent and leading mantissa bits of the tail probability pick the cell, so the error stays
below 2e-8 all the way out to 2^-54. Each line is its cell's least-squares fit, so the errors
cancel in a mean: what is left of them is of the order of their square.
"""

import functools
import threading

import numpy as np

from mcdsl._graph.blocks import allocate
from mcdsl._types import Array

_CELL_BITS = 11
_SHIFT = 52 - _CELL_BITS
_FIRST_CELL = (1023 - 54) << _CELL_BITS
_CELLS = (53 << _CELL_BITS) + 1
_SIGN = np.int64(-(2**63))
_TILE = 2**16
_scratch = threading.local()


@functools.cache
def _table() -> Array:
    """The quantile's size as real + imag·tail. One look-up fetches both numbers."""
    from scipy.special import ndtri

    edges = ((_FIRST_CELL + np.arange(_CELLS + 1)) << _SHIFT).view(float)
    middle, reach = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / np.sqrt(12)
    left, right = -ndtri(middle - reach), -ndtri(middle + reach)
    slope = (right - left) / (2 * reach)
    lines: Array = (left + right) / 2 - slope * middle + 1j * slope
    # The last cell holds the median alone.
    lines[-1] = 0
    return lines


def to_normal(values: Array, centre: float = 0.5) -> None:
    """Replace each u in a contiguous vector, shifted to have this centre, by its quantile."""
    if not hasattr(_scratch, "tiles"):
        _scratch.tiles = [allocate(_TILE, (), kind) for kind in (float, np.int64, complex)]
    lines = _table()
    for start in range(0, len(values), _TILE):
        centred = values[start : start + _TILE]
        tail, cell, line = (tile[: len(centred)] for tile in _scratch.tiles)
        np.subtract(centred, centre, centred)
        np.abs(centred, tail)
        np.subtract(0.5, tail, tail)
        np.right_shift(tail.view(np.int64), _SHIFT, cell)
        np.subtract(cell, _FIRST_CELL, cell)
        lines.take(cell, out=line, mode="clip")
        np.multiply(line.imag, tail, tail)
        np.add(line.real, tail, tail)
        # np.copysign takes more than twice as long as these two.
        signs = centred.view(np.int64)
        np.bitwise_and(signs, _SIGN, signs)
        np.bitwise_xor(signs, tail.view(np.int64), signs)


def uniform_to_noise(kind: str, values: Array) -> None:
    """Turn a contiguous vector of points in [0, 1] into base noise of the given kind."""
    np.clip(values, 2**-53, 1 - 2**-53, out=values)
    if kind == "normal":
        to_normal(values)
