"""numpy functions that only move a draw's entries about, traced as slices and joins."""

import itertools
import operator
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from mcdsl._graph.ops import make
from mcdsl._graph.tracing.stand_in import Traced, filled, inner_axes
from mcdsl._graph.tracing.state import UntraceableError
from mcdsl._types import Function


def at(a: Any, axis: int, key: Any) -> Any:
    return a[(slice(None),) * axis + (key,)]


def _one_axis(a: Traced, axis: Any, name: str, harmless: bool = False) -> int:
    return operator.index(inner_axes(a, axis, f"{name}()", harmless))


def _picked(a: Traced, axis: int, places: Any) -> Any:
    """A copy of the entries at `places`, as slices where they run on."""
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return np.concatenate([at(a, axis, slice(int(r[0]), int(r[-1]) + 1)) for r in runs], axis)


def _by_places(function: Function, a: Traced, how: Any, axis: Any = None) -> Any:
    """`function`, which numpy itself applies to the places along the axis."""
    axis = _one_axis(a, axis, function.__name__, harmless=function is not np.roll)
    return _picked(a, axis, function(np.arange(a.shape[axis]), how))


def _flip(m: Traced, axis: Any = None) -> Any:
    return at(m, _one_axis(m, axis, "flip"), slice(None, None, -1))


def _split(function: Function, ary: Traced, sections: Any, axis: int = 0) -> list[Any]:
    axis = _one_axis(ary, axis, "split", harmless=True)
    parts = function(np.arange(ary.shape[axis]), sections)
    return [at(ary, axis, slice(int(part[0]), int(part[-1]) + 1)) for part in parts]


def _pad(array: Traced, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Any:
    widths = np.broadcast_to(pad_width, (array.ndim, 2)).tolist()
    if any(widths[0]) or mode not in ("constant", "edge") or np.ndim(constant_values):
        raise UntraceableError("only padding within a draw, by one number or the edge, is traced")
    padded: Any = array.copy()
    for axis, ends in enumerate(widths):
        if any(ends) and mode == "edge":
            padded = _picked(padded, axis, np.pad(np.arange(padded.shape[axis]), ends, "edge"))
        elif any(ends):
            shapes = [(*padded.shape[1:axis], end, *padded.shape[axis + 1 :]) for end in ends]
            before, after = (filled(array, each, constant_values, array.dtype) for each in shapes)
            padded = np.concatenate([part for part in (before, padded, after) if part.size], axis)
    return padded


def _tile(a: Traced, reps: Any) -> Any:
    counts = np.atleast_1d(reps).tolist()
    counts = [1] * (a.ndim - len(counts)) + counts
    if len(counts) != a.ndim or counts[0] != 1:
        raise UntraceableError("it repeats the axis of draws")
    tiled: Any = a.copy()
    for axis, count in itertools.islice(enumerate(counts), 1, None):
        tiled = np.concatenate([tiled] * count, axis)
    return tiled


def _transpose(a: Traced, axes: Any = None) -> Any:
    if axes is None:
        return a.T
    order = tuple(normalize_axis_index(axis, a.ndim) for axis in axes)
    if order[0] != 0:
        return a.T if order == (1, 0) else _moves_draws()
    return a.view_of(make("transpose", a.node, axes=order))


def _moveaxis(a: Traced, source: Any, destination: Any) -> Any:
    # An array whose lengths are the numbers of its axes shows where each goes.
    return _transpose(a, np.moveaxis(np.empty(range(a.ndim)), source, destination).shape)


def _moves_draws() -> Any:
    raise UntraceableError("it moves the axis of draws")


REARRANGING: dict[Function, Function] = {
    np.roll: lambda a, shift, axis=None: _by_places(np.roll, a, shift, axis),
    np.repeat: lambda a, repeats, axis=None: _by_places(np.repeat, a, repeats, axis),
    np.delete: lambda arr, obj, axis=None: _by_places(np.delete, arr, obj, axis),
    np.flip: _flip,
    np.fliplr: lambda m: _flip(m, 1),
    np.split: lambda ary, sections, axis=0: _split(np.split, ary, sections, axis),
    np.array_split: lambda ary, sections, axis=0: _split(np.array_split, ary, sections, axis),
    np.hsplit: lambda ary, sections: _split(np.split, ary, sections, min(ary.ndim - 1, 1)),
    np.pad: _pad,
    np.tile: _tile,
    np.transpose: _transpose,
    np.moveaxis: _moveaxis,
    np.atleast_1d: lambda a: a,
    np.atleast_2d: lambda a: a if a.ndim > 1 else _moves_draws(),
}
