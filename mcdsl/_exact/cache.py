"""Remembering results, and failures too, by graph and laws."""

import numbers
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from mcdsl._exact.errors import DivergenceError, OutOfReachError
from mcdsl._exact.quantity import Quantity
from mcdsl._graph.node import Node, ordered
from mcdsl._laws.base import Law
from mcdsl._values import Value, is_sympy

_Result = TypeVar("_Result")
_MOST_ENTRIES = 1024
_entries: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def key_of(nodes: Sequence[Node], laws: Mapping[Node, Law], label: str) -> Hashable | None:
    """None where a function that cannot be read takes part, since its globals may have changed."""
    order = ordered(nodes)
    if any(each.is_opaque for each in order):
        return None
    parts: list[Any] = [node.key for node in nodes]
    for each in order:
        law = laws.get(each)
        if law is not None and not _is_plain(law):
            try:
                inner = Quantity.of(each, laws, label)
            except OutOfReachError:
                return None
            if inner.is_opaque or not all(map(_is_plain, inner.laws.values())):
                return None
            parts.append((inner.node.key, *inner.laws.values()))
        elif law is not None:
            parts.append(law)
    return tuple(parts)


def _is_plain(thing: Any) -> bool:
    if isinstance(thing, Value):
        return type(thing).__module__.startswith("mcdsl.") and _is_plain(thing._arguments())
    if isinstance(thing, Mapping):
        return all(map(_is_plain, thing.values()))
    if isinstance(thing, list | tuple):
        return all(map(_is_plain, thing))
    if isinstance(thing, np.ndarray | numbers.Number | str | range | None) or is_sympy(thing):
        return True
    # A distribution of the user's own class may read globals.
    return type(thing).__module__.startswith("scipy.")


def remembered(key: Hashable | None, purpose: Hashable, find: Callable[[], _Result]) -> _Result:
    if key is None:
        return find()
    with _lock:
        entry: Any = _entries.get((key, purpose))
    if entry is None:
        try:
            entry = (None, find())
        except (OutOfReachError, DivergenceError) as error:
            entry = (type(error), str(error))
        with _lock:
            _entries[key, purpose] = entry
            if len(_entries) > _MOST_ENTRIES:
                _entries.popitem(last=False)
    failure, result = entry
    if failure is not None:
        raise failure(result)
    return result  # type: ignore[no-any-return]


def forget() -> None:
    with _lock:
        _entries.clear()
