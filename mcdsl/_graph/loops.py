"""Time loops as nodes."""

import hashlib
from collections.abc import Sequence

import numpy as np

from mcdsl._graph.backends.numpy_loop import NumpyLoop
from mcdsl._graph.node import Loop, Node, Op, constant, cost, has_opaque
from mcdsl._graph.parameter_graphs import stripped_loop
from mcdsl._graph.parameters import is_parametric

# A step is a few calls of numpy on one row each, and threads share the interpreter between calls.
_LEAST_DRAWS = 2**15
_MOST_NANOSECONDS = 2e8


def loop_op(loop: Loop) -> Op:
    shape = (*loop.states[0].shape, loop.steps + loop.shows_start)
    width = max(int(np.prod(shape)), *(item.size * loop.steps for item in loop.items))
    each_draw = max(cost(loop.nexts), 0.1) * loop.steps
    graph = [node.key for node in (*loop.states, *loop.items, *loop.nexts)]
    clock = [tick.key + table.tobytes() for tick, table in loop.clock.items()]
    formulas = [constant(table).key for table in loop.clock.values() if is_parametric(table)]
    options = bytes([loop.shows_start, loop.check is None])
    has_parameters = bool(formulas) or any(node.is_parametric for node in loop.nexts)
    return Op(
        "opaque" if has_opaque(loop.nexts) else "time_loop",
        NumpyLoop(stripped_loop(loop) if has_parameters else loop),
        # A lone state's step reads its item before it writes, so a path may take the items' place.
        "elementwise" if len(loop.states) == len(loop.items) == 1 else "into",
        each_draw / width,
        identity=hashlib.blake2b(b" ".join([*graph, *clock, *formulas, options])).digest(),
        least_draws=_LEAST_DRAWS,
        most_draws=max(int(_MOST_NANOSECONDS / each_draw), 16),
        loop=loop,
        with_loop=loop_op,
        is_parametric=has_parameters,
    )


def loop_node(op: Op, sequences: Sequence[Node], starts: Sequence[Node]) -> Node:
    loop: Loop = op.loop  # type: ignore[assignment]
    shape = (*loop.states[0].shape, loop.steps + loop.shows_start)
    return Node(op, [*sequences, *starts], {}, shape, np.float64)
