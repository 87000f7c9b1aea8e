"""A routine as one function in LLVM's intermediate form, and the settings that it reads."""

import functools
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import frozen

from mcdsl._graph.backends.native.code import Memory, Module
from mcdsl._graph.backends.native.emitter import Emitter
from mcdsl._graph.backends.native.primitives import checks, spelled
from mcdsl._graph.backends.native.storage import Storage
from mcdsl._graph.backends.native.values import BOOL, INT, Value, at_most
from mcdsl._graph.backends.native.views import View
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import Node
from mcdsl._types import Array

if TYPE_CHECKING:
    from mcdsl._graph.backends.native.machine import Library, Machine

BUNDLE = 16
"""The draws that lie side by side in a tile, and the widest vector."""

LANES = 16
"""The draws in a vector. It spans several registers, so that none waits for its last result."""

FAULT = 0
"""Where among a function's settings it notes that numpy must compute these draws."""

_CONSTANTS, _SCRATCH, _PORTS = 1, 2, 3
_COMPILING = threading.Lock()


class Port(NamedTuple):
    """Where an array lies. Distances count its elements.

    Attributes:
        advance: 1 if it holds the whole block, and 0 if each tile is put at its start.
        step: from one bundle to the next.
        pitch: from one of a draw's values to the next, in Fortran order.
    """

    address: int
    advance: int
    step: int
    pitch: int

    @classmethod
    def of_block(cls, block: Array) -> "Port":
        """For an array that is stored with the draw axis fastest."""
        return cls(block.ctypes.data, 1, BUNDLE, len(block))


@frozen(eq=False)
class NativeFunction:
    """`compute(settings, first, count)` for at least a bundle of draws, from `first` on.

    It suits every processor, and so can be sent to a worker and compiled there.
    """

    text: str
    constants: Array
    scratch_bytes: int

    def library(self) -> "Library":
        return library_of(self.text)

    def allocate_scratch(self) -> Array:
        return allocate(self.scratch_bytes, (), np.uint8)

    def settings(self, scratch: Array, ports: list[Port]) -> Array:
        head = [0, self.constants.ctypes.data, scratch.ctypes.data]
        return np.array([*head, *(number for port in ports for number in port)], np.int64)


def library_of(text: str) -> "Library":
    from mcdsl._graph.backends.native.machine import host

    # Threads that want the same code wait for the first to compile it.
    with _COMPILING:
        library = _library(text, host())
    return library.result()


@functools.lru_cache(maxsize=128)
def _library(text: str, machine: "Machine") -> "Future[Library]":
    """On a thread of its own, since LLVM does not stop for Ctrl-C."""
    from mcdsl._graph.backends.native.machine import Library

    thread = ThreadPoolExecutor(1, "mcdsl-compiler")
    library = thread.submit(Library, text, machine)
    thread.shutdown(wait=False)
    return library


def written(routine: Routine) -> NativeFunction:
    """For a routine of which nothing is declined."""
    # A loop's check is no part of its identity.
    checked = tuple(checks(routine.roots))
    return _written(tuple(routine.inputs), tuple(routine.roots), checked, LANES)


@functools.lru_cache(maxsize=128)
def _written(
    inputs: tuple[Node, ...], outputs: tuple[Node, ...], checked: tuple[Node, ...], lanes: int
) -> NativeFunction:
    module, roots = Module(), spelled([*outputs, *checked])
    code = module.function("compute", 3)
    settings, first, count = Memory.at(code.arguments[0], INT), *code.arguments[1:]
    storage = Storage(code, lanes, settings.load(_CONSTANTS), settings.load(_SCRATCH))
    with code.loop(0, count, lanes) as wished:
        # The last vector may overlap the one before it.
        draw = at_most(wished, count - lanes)
        views = [
            _view(node, settings.shifted(_PORTS + place * len(Port._fields)), first, draw, lanes)
            for place, node in enumerate((*inputs, *outputs))
        ]
        faulty = code.variable(code.number(False, BOOL, lanes))
        emitter = Emitter(storage, lambda lanes: faulty.set(faulty.get() | lanes))
        known = dict(zip(inputs, views, strict=False))
        stores = list(zip(roots, views[len(inputs) :], strict=False))
        emitter.compute(roots, known, dict(stores))
        emitter.deliver(stores, known)
        with code.when(faulty.get(), rarely=True):
            settings.store(FAULT, code.number(1))
    constants = np.frombuffer(bytes(storage.constants), np.uint8)
    return NativeFunction(module.text(), constants, storage.scratch_bytes)


def _view(node: Node, port: Memory, first: Value, draw: Value, lanes: int) -> View:
    address, advance, step, pitch = map(port.load, range(len(Port._fields)))
    place = first * advance + (draw >> BUNDLE.bit_length() - 1) * step + (draw & BUNDLE - 1)
    return View.packed(Memory.at(address, node.dtype).shifted(place), node.shape, pitch, lanes, "F")
