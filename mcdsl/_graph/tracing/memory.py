"""What an array and its views hold while a function writes to parts of them."""

import numpy as np

from mcdsl._graph.node import Node
from mcdsl._graph.ops import flat, make
from mcdsl._graph.tracing.state import UntraceableError
from mcdsl._types import Array

_ALL = slice(None)


class Memory:
    """The cells of one draw of an array. Each holds one entry of some node.

    A view is an array of cell numbers, so numpy itself works out which cells a key names.

    Attributes:
        cells: the numbers of all the cells, after an axis of length 1 that stands for the draws.
        version: how many writes there have been.
        is_sealed: whether some array may or may not share it, as after a reshape.
    """

    def __init__(self, node: Node) -> None:
        self.cells = np.arange(node.size).reshape(1, *node.shape)
        self.version = 0
        self.is_sealed = False
        self._nodes = [node]
        self._owners = np.zeros(node.size, int)
        self._entries = np.arange(node.size)

    def write(self, cells: Array, node: Node) -> None:
        """Put `node`, which has the array's type, into `cells`, broadcasting it."""
        if self.is_sealed:
            raise UntraceableError("it writes to an array that may share memory with another")
        self._entries[cells] = np.arange(node.size).reshape(node.shape)
        self._owners[cells] = len(self._nodes)
        self._nodes.append(node)
        self.version += 1

    def read(self, cells: Array) -> Node:
        shape = cells.shape[1:]
        owners, entries = self._owners[cells].ravel(), self._entries[cells].ravel()
        if not len(owners):
            raise UntraceableError("it takes an empty part of an array that it has written to")
        first = self._nodes[int(owners[0])]
        if not shape and first.shape:
            place = np.unravel_index(entries[0], first.shape)
            return make("index", first, key=(_ALL, *map(int, place)))
        if (owners == owners[0]).all() and first.shape == shape and _counts_up(entries):
            return first
        table, positions = self._table(owners, entries)
        if not (_counts_up(positions) and len(positions) == table.size):
            table = make("index", table, key=(_ALL, positions))
        return table if table.shape == shape else make("reshape", table, shape=shape)

    def _table(self, owners: Array, entries: Array) -> tuple[Node, Array]:
        """The nodes behind some cells, side by side, and each cell's place among them."""
        positions, start = np.empty(len(owners), int), 0
        parts = []
        for owner in dict.fromkeys(owners.tolist()):
            node, own = self._nodes[owner], owners == owner
            low, high = int(entries[own].min()), int(entries[own].max()) + 1
            if high - low < node.size:
                node = make("index", flat(node), key=(_ALL, slice(low, high)))
            parts.append(node)
            positions[own] = start + entries[own] - low
            start += high - low
        if not any(part.shape for part in parts):
            return make("stack", *parts, axis=1), positions
        rows = [flat(part) for part in parts]
        return rows[0] if len(rows) == 1 else make("concatenate", *rows, axis=1), positions


def _counts_up(numbers: Array) -> bool:
    return bool((numbers == np.arange(len(numbers))).all())
