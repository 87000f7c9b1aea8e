"""Locks, connections and the like in a module. They cannot travel, so a worker uses its own."""

import contextlib
import importlib
import io
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from mcdsl._store.own_code import is_users_module, module_of

_DEEPEST = 6

Place = tuple[Any, ...]
"""The name of a module, and the keys that lead from it to an object."""


def handles_in(thing: Any, place: Place) -> Iterator[tuple[int, Place]]:
    """The id and the place of each innermost object that cannot be pickled."""
    is_code = isinstance(thing, FunctionType | type)
    if is_code or not _can_pickle(thing):
        parts = _parts(thing) if len(place) < _DEEPEST else {}
        for key, part in parts.items():
            yield from handles_in(part, (*place, key))
        if not parts and not is_code:
            yield id(thing), place


def handle_at(place: Place) -> Any:
    thing = getattr(importlib.import_module(place[0]), place[1])
    for key in place[2:]:
        thing = _parts(thing)[key]
    return thing


def _parts(thing: Any) -> dict[Any, Any]:
    if isinstance(thing, FunctionType):
        parts: dict[Any, Any] = dict(enumerate(thing.__defaults__ or ()))
        for name, cell in zip(thing.__code__.co_freevars, thing.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                parts[name] = cell.cell_contents
        parts.pop("__class__", None)
        return parts | (thing.__kwdefaults__ or {})
    if isinstance(thing, list | tuple):
        return dict(enumerate(thing))
    if isinstance(thing, dict):
        return {key: each for key, each in thing.items() if isinstance(key, str | int)}
    if is_users_module(module_of(thing if isinstance(thing, type) else type(thing))):
        entries = getattr(thing, "__dict__", {})
        return {name: entries[name] for name in entries if not name.startswith(("__", "_abc"))}
    return {}


class _WithoutCode(cloudpickle.Pickler):  # type: ignore[misc]
    def persistent_id(self, thing: Any) -> str | None:
        return "code" if isinstance(thing, FunctionType | type | ModuleType) else None


def _can_pickle(thing: Any) -> bool:
    try:
        _WithoutCode(io.BytesIO()).dump(thing)
    except Exception:
        return False
    return True
