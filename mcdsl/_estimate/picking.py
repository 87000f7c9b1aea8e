"""Which outputs a key asks for, as in `estimate["first"]["load"]` or `estimate[0]`."""

import itertools
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, suggest
from mcdsl._estimate.summary import Layout, Ticks
from mcdsl._types import Array

_MOST_SUGGESTED = 100


class UnknownOutputError(ArgumentError, KeyError, IndexError):
    """An estimate has no such output."""

    __str__ = ArgumentError.__str__


def picked(layout: Layout, key: Any) -> tuple[Array, Layout]:
    """The flat positions of the outputs that `key` asks for, and their own layout."""
    keys, names = key if isinstance(key, tuple) else (key,), layout.names or ()
    if names and keys and isinstance(keys[0], str):
        if keys[0] not in names:
            return _across_parts(layout, keys[0], keys[1:])
        part, keys = names.index(keys[0]), keys[1:]
        positions, ticks = layout.positions(part), layout.ticks_of(part)
    else:
        positions = np.arange(layout.size).reshape(layout.shape)
        is_whole = not names and len(layout.shapes) == 1
        ticks = layout.ticks_of(0) if is_whole else (None,)
    axes = itertools.chain(ticks, itertools.repeat(None))
    keys = tuple(_place(each, labels) for each, labels in zip(keys, axes, strict=False))
    try:
        positions = np.asarray(positions[keys])
    except IndexError as error:
        raise UnknownOutputError(f"There is no output {key!r}: {error}.") from None
    return positions.ravel(), _layout_of(positions, _kept(ticks, keys))


def _place(key: Any, labels: tuple[str, ...] | None) -> Any:
    if not isinstance(key, str):
        return key
    if labels is None or key not in labels:
        raise _unknown(key, labels or ())
    return labels.index(key)


def _unknown(key: str, known: tuple[str, ...]) -> UnknownOutputError:
    return UnknownOutputError(
        f"There is no output {key!r}. {suggest(key, known[:_MOST_SUGGESTED])}"
    )


def _across_parts(layout: Layout, key: str, rest: tuple[Any, ...]) -> tuple[Array, Layout]:
    """A label that the parts share picks its entries from each of them."""
    names, shared = layout.names or (), layout.shared_ticks or ()
    axis = next((k for k, labels in enumerate(shared) if key in (labels or ())), None)
    if axis is None or rest:
        raise _unknown(key, names + tuple(each for labels in shared for each in labels or ()))
    place, left = (shared[axis] or ()).index(key), shared[:axis] + shared[axis + 1 :]
    parts = [np.take(layout.positions(k), place, axis) for k in range(len(names))]
    shapes = tuple(np.shape(part) for part in parts)
    return np.ravel(parts), Layout(names, shapes, (left,) * len(names) if any(left) else None)


def _kept(ticks: Ticks, keys: tuple[Any, ...]) -> Ticks:
    """The labels of the axes that plain indexing leaves."""
    if not all(type(key) is not bool and isinstance(key, int | np.integer | slice) for key in keys):
        return ()
    whole = itertools.chain(keys, itertools.repeat(slice(None)))
    return tuple(
        labels and labels[key]
        for labels, key in zip(ticks, whole, strict=False)
        if isinstance(key, slice)
    )


def _layout_of(positions: Array, ticks: Ticks) -> Layout:
    if len(ticks) == 1 and (names := ticks[0]):
        return Layout(names, ((),) * len(names))
    return Layout(None, (positions.shape,), (ticks,) if any(ticks) and positions.size else None)
