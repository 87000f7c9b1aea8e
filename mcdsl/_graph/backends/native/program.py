"""The native back end: a routine as native functions, with numpy between them where needed."""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import inert
from mcdsl._graph.backends.native.function import BUNDLE, FAULT, NativeFunction, Port, written
from mcdsl._graph.backends.native.pieces import TOO_MANY_TURNS, cut, declined
from mcdsl._graph.backends.native.stints import Stints
from mcdsl._graph.backends.numpy_code import Program, generate
from mcdsl._graph.backends.protocol import Code, Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import Node, leaf
from mcdsl._types import Array, Function, Shape


@frozen(eq=False)
class Step:
    """One piece. `places` says which of the program's arrays it takes, and then gives."""

    code: NativeFunction | Program
    places: tuple[int, ...]
    taken: int


@frozen(eq=False)
class NativeProgram:
    """Its arrays are the inputs, the outputs, and those that pass between its steps.

    Attributes:
        reference: computes a block in which a native function met a fault, and so raises what
            the numpy back end would.
        declined: what is left to numpy, and why.
    """

    steps: tuple[Step, ...]
    passed: tuple[tuple[Shape, np.dtype[Any]], ...]
    reference: Code
    declined: tuple[str, ...]

    @property
    def whole(self) -> NativeFunction | None:
        """The one function that does it all, if there is one."""
        code = self.steps[0].code
        return code if isinstance(code, NativeFunction) and not self.declined else None

    @property
    def source(self) -> str:
        lines = [f"# Left to numpy: {each}.\n" for each in self.declined]
        listed = "The rest" if lines else "All of this"
        heading = f"# {listed} is compiled to vector code, which stores only what is read twice.\n"
        return "".join([*lines, heading, self.reference.source])

    def allocate_buffers(self, draws: int) -> list[Array]:
        return [allocate(draws, *form) for form in self.passed]

    def load(self) -> Function:
        calls = [_loaded(step) for step in self.steps]

        def compute(*arrays: Array) -> None:
            for call, step in zip(calls, self.steps, strict=True):
                if call(*(arrays[place] for place in step.places)):
                    self.by_numpy(arrays[: len(arrays) - len(self.passed)])
                    return

        return compute

    def by_numpy(self, arrays: Sequence[Array]) -> None:
        self.reference.load()(*arrays, *self.reference.allocate_buffers(len(arrays[0])))


def _loaded(step: Step) -> Function:
    """A function of the step's arrays, which is true if it met a fault."""
    code, local = step.code, threading.local()
    if isinstance(code, Program):
        run = code.load()

        def in_numpy(*arrays: Array) -> None:
            if getattr(local, "draws", None) != len(arrays[0]):
                local.draws, local.buffers = len(arrays[0]), code.allocate_buffers(len(arrays[0]))
            run(*arrays, *local.buffers)

        return in_numpy
    compute = code.library().function("compute", 3)

    def natively(*arrays: Array) -> bool:
        draws = len(arrays[0])
        blocks = [_as_block(array) for array in arrays]
        if not hasattr(local, "scratch"):
            local.scratch, local.stints = code.allocate_scratch(), Stints(BUNDLE)
        settings = code.settings(local.scratch, [Port.of_block(block) for block in blocks])
        local.stints.cover(functools.partial(compute, settings.ctypes.data), max(draws, BUNDLE))
        for array, block in zip(arrays[step.taken :], blocks[step.taken :], strict=True):
            if block is not array:
                array[...] = block[:draws]
        return bool(settings[FAULT])

    return natively


def _as_block(array: Array) -> Array:
    """With the draw axis fastest, and at least a bundle of draws."""
    if len(array) < BUNDLE:
        array = array[np.arange(BUNDLE) % len(array)]
    return np.asfortranarray(array)


def generate_native(routine: Routine, reference: Code | None = None) -> NativeProgram:
    """For a routine whose inputs and outputs share no memory."""
    reasons, ends = declined(tuple(routine.roots)), len(routine.inputs) + len(routine.outputs)
    reference, steps = reference or generate(routine), list[Step]()
    if not reasons:
        whole = Step(written(routine), tuple(range(ends)), len(routine.inputs))
        return NativeProgram((whole,), (), reference, ())
    places = {node: k for k, node in reversed(list(enumerate((*routine.inputs, *routine.roots))))}
    passed: list[Node] = []
    for piece in cut(routine, reasons):
        for node in (each for each in piece.gives if each not in places):
            places[node] = ends + len(passed)
            passed.append(node)
        code = written(piece.routine) if piece.is_native else generate(piece.routine)
        used = tuple(places[node] for node in (*piece.takes, *piece.gives))
        steps.append(Step(code, used, len(piece.takes)))
    for place, root in enumerate(routine.roots, len(routine.inputs)):
        if places[root] != place:
            given = leaf("given", root.shape, root.dtype)
            copy = generate(Routine("copy", [given], [("result", given)]))
            steps.append(Step(copy, (places[root], place), 1))
    listed = dict.fromkeys(
        f"{'all else' if why == TOO_MANY_TURNS else _label(node)}, since {why}"
        for node, why in reasons.items()
    )
    forms = tuple((node.shape, node.dtype) for node in passed)
    return NativeProgram(tuple(steps), forms, reference, tuple(listed))


def _label(node: Node) -> str:
    return " ".join(inert(str(getattr(node.op.function, "label", node.op.name))).split())
