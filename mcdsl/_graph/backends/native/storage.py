"""The memory of one compiled function: its constants, and scratch rows for a vector of draws."""

import contextlib
from math import prod

from mcdsl._graph.backends.native.code import Code, Memory, Variable
from mcdsl._graph.backends.native.values import DType, Value
from mcdsl._graph.backends.native.views import View
from mcdsl._types import Array, Shape

_ALIGNMENT = 64


class Storage:
    def __init__(self, code: Code, lanes: int, constants: Value, scratch: Value) -> None:
        self.code, self.lanes = code, lanes
        self.constants, self.scratch_bytes = bytearray(), 0
        self._bases = constants, scratch
        self._places: dict[bytes, int] = {}

    def constant(self, array: Array) -> View:
        content = array.tobytes()
        if content not in self._places:
            self._places[content] = len(self.constants)
            self.constants += content + bytes(-len(content) % _ALIGNMENT)
        memory = Memory.at(self._bases[0] + self._places[content], array.dtype)
        return View.packed(memory, array.shape, 1, 0)

    def scratch(self, shape: Shape, dtype: DType) -> View:
        memory = Memory.at(self._bases[1] + self.scratch_bytes, dtype)
        size = prod(shape) * self.lanes * dtype.itemsize
        self.scratch_bytes += size + -size % _ALIGNMENT
        return View.packed(memory, shape, self.lanes, self.lanes)

    def number(self, held: Value | View) -> Value:
        """One number for each lane."""
        return (held.load() if isinstance(held, View) else held).spread(self.lanes)

    def copy(self, source: Value | View, target: View | Variable) -> None:
        """Broadcasts and casts as numpy's assignment does."""
        if isinstance(target, Variable):
            target.set(self.number(source).to(target.model.dtype))
        elif not target.shape:
            target.store(self.number(source).to(target.memory.dtype))
        else:
            length = target.shape[0]
            with self.code.loop(0, length) if length > 1 else contextlib.nullcontext(0) as place:
                if isinstance(source, View):
                    source = source.broadcast(target.shape).part(0, place)
                self.copy(source, target.part(0, place))

    def gathered(self, source: View, rows: Array) -> View:
        """A copy of the given rows, which are counted from the start of its memory."""
        target, table = self.scratch(rows.shape, source.memory.dtype), self.constant(rows)
        with self.code.loop(0, rows.size) as place:
            target.store(source.load(table.load(place) - source.first), place)
        return target
