"""Marks of the user's code and of the values that it reads, for what probes cannot show."""

import enum
import functools
import inspect
import sys
import zlib
from collections import defaultdict, deque
from collections.abc import Iterable
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import attrs
import numpy as np

from mcdsl._graph.written import is_library_code
from mcdsl._store.fingerprints.marks import CODE, Mark, digest, joined, sketch
from mcdsl._store.fingerprints.pruning import pruned
from mcdsl._store.own_code import (
    instructions_digest,
    is_users_file,
    is_users_module,
    module_of,
    modules_imported_by,
    names_in,
)

# Instructions differ between releases of Python, and the values that they read do not.
_INSTRUCTIONS = f"{CODE}in Python {sys.version_info.major}.{sys.version_info.minor}"
_MOST_THINGS = 5000
_LARGEST_SKETCHED_ARRAY = 2**12
_NUMBERS = (int, float, complex, np.number, np.bool_)
_SPECIAL_METHODS = frozenset({"__call__", "__getitem__", "__getattr__"})
_LAW_METHODS = frozenset({"transform", "from_normal", "sample"})


def code_marks(roots: Iterable[Any]) -> dict[str, Mark]:
    """Of the functions and laws within `roots`, and all of the user's own that they can reach."""
    reach = _Reach()
    reach.explore(roots)
    if not reach.digests:
        return {}
    marks: dict[str, Mark] = {f"{_INSTRUCTIONS}: the code": digest(sorted(reach.digests))}
    for name, values in reach.values.items():
        if name not in reach.written:
            marks[f"{CODE}reads text: {name}"] = digest([v for v in values if isinstance(v, str)])
            arrays = [each for each in values if not isinstance(each, str)]
            marks[f"{CODE}reads numbers: {name}"] = joined([sketch(a, slack=0) for a in arrays])
    return marks


class _Reach:
    """A walk from functions to what they name.

    Attributes:
        digests: those of the functions that were met.
        values: text and arrays, under the name by which the code knows them.
        written: the names of what the code itself changes.
    """

    def __init__(self) -> None:
        self.digests: list[str] = []
        self.values: dict[str, list[Any]] = defaultdict(list)
        self.written: set[str] = set()
        self._names: set[str] = {*_SPECIAL_METHODS, *_LAW_METHODS}
        self._holders: list[dict[str, Any]] = []
        self._waiting: deque[tuple[str, Any]] = deque()
        self._seen: dict[tuple[str, int], Any] = {}

    def explore(self, roots: Iterable[Any]) -> None:
        self._waiting += [("", each) for each in roots]
        while self._waiting and len(self._seen) < _MOST_THINGS:
            self._visit(*self._waiting.popleft())
            for entries in () if self._waiting else self._holders:
                named = sorted(entries.keys() & self._names)
                self._waiting += [(name, entries.pop(name)) for name in named]

    def _visit(self, name: str, thing: Any) -> None:
        """`name` is empty within the library's own objects, of which only functions count."""
        if (value := _plain(thing)) is not None:
            if name:
                self.values[name] += value
            return
        key = ("" if callable(thing) or isinstance(thing, ModuleType) else name, id(thing))
        if key in self._seen or name in self.written:
            return
        self._seen[key] = thing
        if isinstance(thing, FunctionType) and _is_users_function(thing):
            self._read(thing)
        elif isinstance(thing, functools.partial):
            self._waiting += [(name, thing.func), (name or "an argument", thing.args)]
            self._waiting += thing.keywords.items()
        elif is_users_module(thing):
            self._holders.append(dict(vars(thing)))
        elif not isinstance(thing, ModuleType):
            self._waiting += [(name, each) for each in _contents(thing)]
            self._holders.append(_own_attributes(thing))

    def _read(self, function: FunctionType) -> None:
        whole = function.__code__
        kept = pruned(whole, whole.co_filename)
        names = names_in(kept.code)
        self.digests.append(instructions_digest(kept.code))
        self.written |= kept.written
        self._names.update(names)
        scope = function.__globals__
        self._waiting += [(name, scope[name]) for name in names if name in scope]
        for name, cell in zip(whole.co_freevars, function.__closure__ or (), strict=True):
            if name in kept.code.co_freevars:
                self._waiting += [(name, each) for each in _in_cell(cell)]
        parameters = whole.co_varnames[: whole.co_argcount]
        self._waiting += zip(parameters[::-1], (function.__defaults__ or ())[::-1], strict=False)
        self._waiting += (function.__kwdefaults__ or {}).items()
        self._waiting += [
            (n, sys.modules.get(n)) for n in modules_imported_by(function) if n in sys.modules
        ]


def _is_users_function(function: FunctionType) -> bool:
    filename = function.__code__.co_filename
    return is_users_file(filename) or is_users_module(module_of(function))


def _in_cell(cell: Any) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _plain(thing: Any) -> list[Any] | None:
    """Text and arrays that stand for it, if it is plain data."""
    if thing is None or isinstance(thing, str | bytes | range | slice | enum.Enum | PurePath):
        return [repr(thing)]
    is_sequence = isinstance(thing, list | tuple) and all(isinstance(e, _NUMBERS) for e in thing)
    is_table = type(thing).__module__.startswith("pandas") and hasattr(thing, "to_numpy")
    if not (is_sequence or is_table or isinstance(thing, (*_NUMBERS, np.ndarray))):
        return None
    array = np.asarray(thing)
    if array.dtype.kind == "O":
        return [digest([each for each in array.flat if isinstance(each, (str, *_NUMBERS))])]
    if array.dtype.kind in "biuf" and 0 < array.size <= _LARGEST_SKETCHED_ARRAY:
        # A sketch allows for rounding on another machine, and leaves out what is not finite.
        odd = array[~np.isfinite(array)].tolist()
        return [f"{array.shape} {odd}", array.astype(float).reshape(-1, 1)]
    return [f"{array.shape} {zlib.crc32(array.ravel().view(np.uint8).data)}"]


def _contents(thing: Any) -> list[Any]:
    """What a container, a wrapper, or an object of a library holds."""
    if isinstance(thing, dict):
        return [each for pair in list(thing.items()) for each in pair]
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(repr(each) for each in thing if isinstance(each, (str, *_NUMBERS)))
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, FunctionType):
        cells = [each for cell in thing.__closure__ or () for each in _in_cell(cell)]
        return [each for each in cells if callable(each)]
    if isinstance(thing, type | SimpleNamespace) or is_users_module(module_of(type(thing))):
        return []
    if is_library_code(type(thing)) and attrs.has(type(thing)):
        return [getattr(thing, each.name) for each in attrs.fields(type(thing)) if each.init]
    # Other libraries' objects hold caches and handles too, so only their plain settings count.
    entries = sorted(getattr(thing, "__dict__", {}).items())
    return [
        each
        for name, each in entries
        if name in ("__wrapped__", "pyfunc", "func")
        or (not name.startswith("_") and _is_setting(each))
    ]


def _is_setting(thing: Any) -> bool:
    if isinstance(thing, dict | tuple):
        return all(map(_is_setting, thing.values() if isinstance(thing, dict) else thing))
    return isinstance(thing, (*_NUMBERS, np.ndarray))


def _own_attributes(thing: Any) -> dict[str, Any]:
    """Those of a class of the user's or its instance, of which the code may name some."""
    if isinstance(thing, SimpleNamespace):
        return dict(vars(thing))
    kind = thing if isinstance(thing, type) else type(thing)
    entries: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        if is_users_module(module_of(base)):
            entries |= vars(base)
    if not entries:
        return {}
    if thing is kind:
        return entries | {"__call__": entries.get("__init__")}
    slots = [name for name, each in entries.items() if inspect.ismemberdescriptor(each)]
    return (
        entries
        | {name: getattr(thing, name, None) for name in slots}
        | getattr(thing, "__dict__", {})
    )
