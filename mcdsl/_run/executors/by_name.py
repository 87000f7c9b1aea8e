"""Checking what reaches a worker by name: installed packages, and what cannot be pickled."""

import os
import sys
import threading
import zlib
from collections.abc import Collection, Iterable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from mcdsl._run.executors.handles import Place, handle_at
from mcdsl._store.fingerprints.marks import digest
from mcdsl._store.own_code import instructions_digest, module_of, names_in

# What mcdsl itself runs on. Their releases agree to rounding, which the kernel's marks confirm.
_FOUNDATIONS = frozenset({"mcdsl", "numpy", "scipy", "sympy", "mpmath", "attr", "attrs"})
_FOUNDATIONS |= {"cloudpickle", "llvmlite", "__main__", *sys.stdlib_module_names}
_MOST_ENTRIES = 2000

Readings = dict[Place, str]
"""By place, a digest of the code or the numbers in an entry."""


def readings(things: Iterable[Any], names: Collection[str]) -> Readings:
    """Of `things` and of the entries in their packages that they, or `names`, refer to."""
    found: Readings = {}
    waiting: list[tuple[ModuleType | None, Collection[str]]] = [
        (each, names) if isinstance(each, ModuleType) else (module_of(each), [each.__name__])
        for each in things
    ]
    while waiting and len(found) < _MOST_ENTRIES:
        module, wanted = waiting.pop(0)
        # A private package is some tool's inside, such as that of a debugger or a test runner.
        if module is None or _package(module) in _FOUNDATIONS or _package(module).startswith("_"):
            continue
        for name in sorted(vars(module).keys() & set(wanted)):
            entry = vars(module)[name]
            # A library's private entries, other than its definitions, are its working memory.
            counts = not name.startswith("_") or getattr(entry, "__qualname__", None) == name
            if counts and (module.__name__, name) not in found:
                found[module.__name__, name] = reading(entry)
                onward = [(entry, wanted)] if isinstance(entry, ModuleType) else _referred(entry)
                waiting += [each for each in onward if _package(each[0]) == _package(module)]
    return found


def _package(module: ModuleType | None) -> str:
    return getattr(module, "__name__", "").partition(".")[0]


def _referred(entry: Any) -> list[tuple[ModuleType | None, Collection[str]]]:
    members = vars(entry).values() if isinstance(entry, type) else [entry]
    return [(module_of(m), names_in(m.__code__)) for m in members if isinstance(m, FunctionType)]


def reading(entry: Any) -> str:
    return digest(_content(entry, depth=2))


def _content(entry: Any, depth: int) -> Any:
    """Paths, private attributes and other objects may differ between machines, and do not count."""
    if isinstance(entry, int | float | complex | np.number | np.bool_):
        return repr(entry)
    if isinstance(entry, str):
        return None if "/" in entry or os.sep in entry else entry
    if isinstance(entry, np.ndarray):
        return entry.dtype.kind in "biufc" and zlib.crc32(entry.tobytes())
    if not depth or isinstance(entry, ModuleType | threading.local):
        return None
    if isinstance(entry, FunctionType):
        held = [entry.__defaults__, getattr(entry, "__wrapped__", None)]
        return instructions_digest(entry.__code__), _content(held, depth)
    if isinstance(entry, list | tuple):
        return [_content(each, depth - 1) for each in entry]
    pairs = entry if isinstance(entry, dict) else getattr(entry, "__dict__", {})
    public = [name for name in pairs if isinstance(name, str) and not name.startswith("_")]
    contents = [(name, _content(pairs[name], depth - 1)) for name in sorted(public)]
    return [each for each in contents if each[1] is not None]


def first_difference(expected: Readings) -> Place | None:
    """The first entry that is otherwise in this process."""
    for place, theirs in expected.items():
        try:
            entry = handle_at(place)
        except (ImportError, AttributeError, KeyError):
            return place
        if reading(entry) != theirs:
            return place
    return None
