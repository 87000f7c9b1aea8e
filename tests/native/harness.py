"""Running a graph on given inputs under either back end."""

import numpy as np

from mcdsl._graph.backends.native.program import generate_native
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import leaf
from mcdsl._graph.tracing.traced import node_of, trace_again


def routine_of(function, *arrays, role="noise"):
    leaves = [leaf(f"x{k}", a.shape[1:], a.dtype, role) for k, a in enumerate(arrays)]
    results = trace_again(function, *leaves)
    results = results if isinstance(results, list | tuple) else [results]
    return Routine("kernel", leaves, [("y", node_of(each)) for each in results])


def computed(program, routine, arrays):
    draws = len(arrays[0])
    inputs = [np.asfortranarray(each) for each in arrays]
    outputs = [allocate(draws, root.shape, root.dtype) for root in routine.roots]
    with np.errstate(all="ignore"):
        program.load()(*inputs, *outputs, *program.allocate_buffers(draws))
    return outputs


def natively(function, *arrays):
    """The function's results, from a program that leaves nothing to numpy."""
    routine = routine_of(function, *arrays)
    program = generate_native(routine)
    assert program.whole, program.declined
    return computed(program, routine, arrays)
