"""The normal quantile from a table of parabolas, several times faster than `scipy.special.ndtri`.

The exponent and leading mantissa bits of the tail probability pick the cell, so the error stays
below 1e-10 all the way out to 2^-54.
"""

import functools
import threading

import numpy as np

from mcdsl._graph.codegen import allocate
from mcdsl._types import Array

_CELL_BITS = 9
_SHIFT = 52 - _CELL_BITS
_FIRST_CELL = (1023 - 54) << _CELL_BITS
_CELLS = (53 << _CELL_BITS) + 1
_TILE = 2**15
_scratch = threading.local()


@functools.cache
def _table() -> tuple[Array, Array, Array]:
    from scipy.special import ndtri

    edges = ((_FIRST_CELL + np.arange(_CELLS + 1)) << _SHIFT).view(float)
    middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    # Gauss nodes make the error average out to zero within each cell.
    reach = half * np.sqrt(0.6)
    left, centre, right = (ndtri(middle + side * reach) for side in (-1, 0, 1))
    slope, curve = (right - left) / (2 * reach), (right - 2 * centre + left) / (2 * reach**2)
    return centre - middle * (slope - middle * curve), slope - 2 * middle * curve, curve


def centred_to_normal(values: Array) -> None:
    """Replace each u - ½ in a contiguous vector by the normal quantile of u."""
    if not hasattr(_scratch, "tiles"):
        _scratch.tiles = [allocate(_TILE, (), kind) for kind in (float, float, float, np.int64)]
    constant, slope, curve = _table()
    for start in range(0, len(values), _TILE):
        centred = values[start : start + _TILE]
        tail, result, term, cell = (tile[: len(centred)] for tile in _scratch.tiles)
        np.abs(centred, tail)
        np.subtract(0.5, tail, tail)
        np.right_shift(tail.view(np.int64), _SHIFT, cell)
        np.subtract(cell, _FIRST_CELL, cell)
        curve.take(cell, out=result, mode="clip")
        np.multiply(result, tail, result)
        np.add(result, slope.take(cell, out=term, mode="clip"), result)
        np.multiply(result, tail, result)
        np.add(result, constant.take(cell, out=term, mode="clip"), result)
        np.copysign(result, centred, centred)


def uniform_to_noise(kind: str, values: Array) -> None:
    """Turn a contiguous vector of points in [0, 1] into base noise of the given kind."""
    np.clip(values, 2**-53, 1 - 2**-53, out=values)
    if kind == "normal":
        values -= 0.5
        centred_to_normal(values)
