"""Writes the instructions that compute a graph for one vector of draws.

An array operation becomes a loop whose turn is again a graph, until only single numbers are left.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from mcdsl._graph.backends.native import blockwise, tables
from mcdsl._graph.backends.native.axes import VIEWS, WHOLE
from mcdsl._graph.backends.native.branches import Branch, branches_of, skippable
from mcdsl._graph.backends.native.code import Variable
from mcdsl._graph.backends.native.scalars import Fault, elementwise
from mcdsl._graph.backends.native.schedule import Sweep, schedule
from mcdsl._graph.backends.native.storage import Storage
from mcdsl._graph.backends.native.turn import Turn
from mcdsl._graph.backends.native.values import BOOL, Value, at_most
from mcdsl._graph.backends.native.views import View
from mcdsl._graph.node import Node, ordered

# Short loops with small turns are written out.
_MOST_UNROLLED_TURNS, _MOST_UNROLLED_VALUES = 4, 48

Known = dict[Node, Any]
"""For each node that is computed, its `Value` or its `View`."""


class Emitter:
    def __init__(self, storage: Storage, fault: Fault) -> None:
        self._storage, self._code, self._fault = storage, storage.code, fault
        self._names = itertools.count()

    def compute(self, roots: Sequence[Node], known: Known, homes: Mapping[Node, View]) -> None:
        """Add the roots to `known`. One that a loop stores goes straight to its home, if any."""
        order = [node for node in ordered(roots, stop=known) if node not in known]
        put_off = skippable(order, roots)
        for step in schedule(order, roots):
            if isinstance(step, Sweep):
                self._sweep(step, known, homes)
            elif step not in put_off:
                for place, branch in branches_of(step).items():
                    if step.args[place] in put_off:
                        self._branch(branch, step.args[place], known)
                known[step] = self._single(step, known)

    def _branch(self, branch: Branch, root: Node, known: Known) -> None:
        code, lanes = self._code, self._storage.lanes
        order = [node for node in ordered([root], stop=known) if node not in known]
        kept = {node: code.variable(code.number(0, node.dtype, lanes)) for node in order}
        condition = self._storage.number(known[branch[0]]).to(BOOL)
        with code.when(condition if branch[1] else ~condition):
            for node in order:
                known[node] = self._single(node, known)
                kept[node].set(known[node])
        known.update((node, variable.get()) for node, variable in kept.items())

    def _single(self, node: Node, known: Known) -> Value | View:
        """A node that belongs to no loop."""
        storage, name, args = self._storage, node.op.name, [known[arg] for arg in node.args]
        if node.is_constant:
            if node.shape:
                return storage.constant(node.value)
            return self._code.number(node.value, node.dtype, storage.lanes)
        if name in VIEWS:
            return self._view(node, self._in_memory(args[0]))
        if name == "full":
            return self._in_memory(args[1]).broadcast(node.shape)
        if name == "lookup":
            return tables.lookup(storage.number(args[0]), args[1], self._fault)
        if name == "interp":
            return tables.interp(storage.number(args[0]), *args[1:])
        if name in WHOLE:
            return self._whole(node, args)
        return elementwise(node, [storage.number(arg) for arg in args], self._fault)

    def _in_memory(self, held: Value | View) -> View:
        if isinstance(held, View):
            return held
        view = self._storage.scratch((), held.dtype)
        view.store(held)
        return view

    def _view(self, node: Node, source: View) -> View:
        rows = node.op.function(source.rows[None], **node.params)[0, ...]
        return source.rearranged(rows) or self._storage.gathered(source, rows)

    def _whole(self, node: Node, args: list[Any]) -> View:
        storage, name = self._storage, node.op.name
        out = storage.scratch(node.shape, node.dtype)
        if name == "product":
            # It is read many times, and the rows of a block all compete for one set of the cache.
            vector = storage.scratch(node.args[0].shape, node.dtype)
            storage.copy(args[0], vector)
            blockwise.multiply(self._code, vector, args[1], out)
        elif name == "sort":
            storage.copy(args[0], out)
            blockwise.sort(self._code, out, storage.constant(blockwise.exchanges(node.size)))
        else:
            first = 0
            for arg, held in zip(node.args, args, strict=True):
                storage.copy(held, out.run(first, arg.size))
                first += arg.size
        return out

    def _sweep(self, sweep: Sweep, known: Known, homes: Mapping[Node, View]) -> None:
        storage, code, turn = self._storage, self._code, Turn(sweep, self._names)
        cells: dict[Node, View | Variable] = {}
        for carry in turn.carries:
            shape, dtype = carry.before.shape, carry.before.dtype
            zero = code.number(0, dtype, storage.lanes)
            cells[carry.before] = storage.scratch(shape, dtype) if shape else code.variable(zero)
            start = known[carry.start] if carry.start in known else self._single(carry.start, {})
            storage.copy(start, cells[carry.before])
        for node in (each for each in sweep.members if each in sweep.stored):
            known[node] = homes.get(node) or storage.scratch(node.shape, node.dtype)
        size = sum(node.size for node in ordered([*turn.parts.values()], stop=known))
        size += sum(carry.after.size for carry in turn.carries)
        if sweep.length <= min(_MOST_UNROLLED_TURNS, max(_MOST_UNROLLED_VALUES // size, 1)):
            for number in range(sweep.length):
                self._turn(sweep, turn, number, known, cells)
        else:
            with code.loop(0, sweep.length) as counter:
                self._turn(sweep, turn, counter, known, cells)
        known.update((node, _read(cells[before])) for node, before in turn.results.items())

    def _turn(
        self, sweep: Sweep, turn: Turn, number: Any, outer: Known, cells: Mapping[Node, Any]
    ) -> None:
        whole = (arg for node in sweep.members for arg in node.args if arg not in sweep.members)
        known: Known = {arg: outer[arg] for arg in whole}
        known |= {before: _read(cell) for before, cell in cells.items()}
        known[turn.number] = self._code.number(number)
        for (arg, axis), part in turn.inputs.items():
            known[part] = outer[arg].part(axis, _within(number, arg.shape[axis], sweep.length))
        stores = [
            (turn.parts[node], outer[node].part(way.own, number))
            for node, way in sweep.members.items()
            if node in sweep.stored
        ]
        homes = {c.after: cells[c.before] for c in turn.carries if c.in_place and c.after.shape}
        homes = dict(stores) | homes
        stores += [(carry.after, cells[carry.before]) for carry in turn.carries]
        self.compute([node for node, _ in stores], known, homes)
        self.deliver(stores, known)

    def deliver(self, stores: Sequence[tuple[Node, Any]], known: Known) -> None:
        # Single numbers are read first, since one may lie in memory that is about to be written.
        held = [known[n] if n.shape else self._storage.number(known[n]) for n, _ in stores]
        for source, (_, target) in zip(held, stores, strict=True):
            if source is not target:
                self._storage.copy(source, target)


def _read(cell: View | Variable) -> View | Value:
    return cell.get() if isinstance(cell, Variable) else cell


def _within(number: Any, length: int, turns: int) -> Any:
    if length == turns:
        return number
    if length == 1 or isinstance(number, int):
        return 0 if length == 1 else min(number, length - 1)
    return at_most(number, length - 1)
