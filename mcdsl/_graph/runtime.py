"""The few functions that generated code calls beside numpy's own.

Blocks are stored with the draw axis fastest, so a loop over the other axis works on whole rows.
"""

from typing import Any

import numpy as np

from mcdsl._types import Array, Function, Shape

_FEWEST_DRAWS_FOR_ROWS = 128


def _accumulate(step: np.ufunc, values: Array, axis: int, out: Array | None) -> Array:
    if out is None:
        dtype = step.accumulate(np.zeros(1, values.dtype)).dtype
        out = np.empty(values.shape, dtype, order="F")
    if len(values) < _FEWEST_DRAWS_FOR_ROWS or values.dtype != out.dtype or not values.size:
        return step.accumulate(values, axis=axis, out=out)
    rows, results = values.swapaxes(0, axis), out.swapaxes(0, axis)
    previous = results[0]
    previous[...] = rows[0]
    for row, result in zip(rows[1:], results[1:], strict=True):
        previous = step(previous, row, out=result)
    return out


def cumsum(values: Array, axis: int, out: Array | None = None) -> Array:
    return _accumulate(np.add, values, axis, out)


def cumprod(values: Array, axis: int, out: Array | None = None) -> Array:
    return _accumulate(np.multiply, values, axis, out)


def cummax(values: Array, axis: int, out: Array | None = None) -> Array:
    return _accumulate(np.maximum, values, axis, out)


def cummin(values: Array, axis: int, out: Array | None = None) -> Array:
    return _accumulate(np.minimum, values, axis, out)


def matmul(values: Array, matrix: Array, out: Array | None = None) -> Array:
    """`values @ matrix`, as products that BLAS can do on blocks as they are stored."""
    if out is None:
        shape = values.shape[:-1] + matrix.shape[1:]
        out = np.empty(shape, np.result_type(values, matrix), order="F")
    if values.ndim == 2:
        np.matmul(matrix.T, values.T, out=out.T)
    else:
        results = np.moveaxis(out, 0, -1)
        np.matmul(matrix.T, np.moveaxis(values, 0, -1), out=results)
    return out


def index(values: Array, key: tuple[Any, ...]) -> Array:
    result: Array = values[key]
    return result


def lookup(positions: Array, table: Array) -> Array:
    """`table[positions]` for a constant table."""
    return np.take(table, positions, axis=0)


def reshape(values: Array, shape: Shape) -> Array:
    return values.reshape(len(values), *shape)


def full(like: Array, value: Any, shape: Shape) -> Array:
    """The same `value` for every draw of `like`."""
    return np.broadcast_to(value, (len(like), *shape))


def astype(values: Array, dtype: str, out: Array | None = None) -> Array:
    if out is None:
        return values.astype(dtype)
    np.copyto(out, values, casting="unsafe")
    return out


def stack(*parts: Array, axis: int, out: Array | None = None) -> Array:
    return np.stack(parts, axis=axis, out=out)


def concatenate(*parts: Array, axis: int, out: Array | None = None) -> Array:
    return np.concatenate(parts, axis=axis, out=out)


def item(results: tuple[Array, ...], position: int) -> Array:
    """One result of an opaque function that gives several."""
    return results[position]


def carry_on(progress: Function, *stretches: Any, out: Array) -> None:
    """Take an operation along paths, which knows how far it has come, through some more steps."""
    progress(*stretches, out=out)
