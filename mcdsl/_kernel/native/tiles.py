"""The one loop of a block: each step in turn on a tile of units that stays in the nearest cache.

A step is a native function of its settings, the tile's first unit and its number of units.
"""

import functools
from collections.abc import Sequence

import numpy as np

from mcdsl._graph.backends.native.code import Memory, Module
from mcdsl._graph.backends.native.function import library_of
from mcdsl._graph.backends.native.machine import Library
from mcdsl._graph.backends.native.stints import Stints
from mcdsl._graph.backends.native.values import INT, at_most
from mcdsl._types import Array

Step = tuple[Library, str, Array]
"""Where a step's function is, its name, and its settings."""


@functools.cache
def loop_text() -> str:
    module = Module()
    code = module.function("run", 5)
    address, entries, tile, start, units = code.arguments
    table, stop = Memory.at(address, INT), start + units
    with code.loop(start, stop, tile) as first, code.loop(0, entries, 2) as entry:
        code.call_at(table.load(entry), table.load(entry + 1), first, at_most(stop - first, tile))
    return module.text()


class TileLoop:
    """Keeps its steps' code and settings alive. One thread uses it."""

    def __init__(self, steps: Sequence[Step], tile: int) -> None:
        self._steps = steps
        entries = [(code.address(name), settings.ctypes.data) for code, name, settings in steps]
        self._table = np.array(entries, np.int64)
        run = library_of(loop_text()).function("run", 5)
        self._run = functools.partial(run, self._table.ctypes.data, self._table.size, tile)
        self._stints = Stints(tile)

    def __call__(self, units: int) -> None:
        self._stints.cover(self._run, units)
