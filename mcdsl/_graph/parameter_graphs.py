"""Graphs whose constants have formulas: other values in them, no formulas, or formulas alone."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._graph.node import Loop, Node, Op, constant, evaluate, ordered, with_args
from mcdsl._graph.parameters import is_parametric, parameter, plain

_ROUNDING = 1e-9


def stripped(roots: Sequence[Node]) -> list[Node]:
    """`roots` with plain numbers for their constants, as code is generated from them."""
    return _with_numbers(roots, plain)


def stripped_loop(loop: Loop) -> Loop:
    return _loop_with_numbers(loop, plain)


def refilled(roots: Sequence[Node], values: Mapping[str, float]) -> list[Node]:
    """`roots` at other values of some parameters, with the branches that were taken for the old."""

    def moved(number: Any) -> Any:
        at = {}
        for node, value in number.at.items():
            name = node.params["name"]
            at[node] = parameter(name, values.get(name, value))
        return evaluate([number.formula], at)[0]

    return _with_numbers(roots, moved)


def forms(roots: Sequence[Node]) -> list[bytes]:
    """Keys that tell graphs apart by everything but the values of their parameters."""
    done: dict[bytes, Node] = {}
    for node in ordered(roots):
        form = with_args(node, done)
        if node.is_constant:
            form = _form_of(node.value)
        elif loop := node.op.loop:
            clock = [(tick.key, _form_of(table).key) for tick, table in loop.clock.items()]
            step = forms([*loop.states, *loop.items, *loop.nexts]), clock, loop.shows_start
            form = Node(evolve(node.op, identity=step), form.args, {}, node.shape, node.dtype)
        done[node.key] = form
    return [done[root.key].key for root in roots]


def _form_of(number: Any) -> Node:
    if not is_parametric(number):
        return constant(plain(number))
    formula: Node = number.formula
    # An array may have been written to since its formula was recorded.
    computed = evaluate([formula], number.at)[0]
    is_true = np.allclose(computed, number.plain, rtol=_ROUNDING, atol=0, equal_nan=True)
    return formula if is_true else constant(number.plain)


def _with_numbers(roots: Sequence[Node], change: Callable[[Any], Any]) -> list[Node]:
    if not any(root.is_parametric for root in roots):
        return list(roots)
    done: dict[bytes, Node] = {}
    for node in ordered(roots):
        made = with_args(node, done)
        if node.op.is_parametric and node.op.loop:
            op: Op = node.op.with_loop(_loop_with_numbers(node.op.loop, change))  # type: ignore[misc]
            made = Node(op, made.args, made.params, made.shape, made.dtype)
        elif node.op.is_parametric:
            made = constant(change(node.value))
        done[node.key] = made
    return [done[root.key] for root in roots]


def _loop_with_numbers(loop: Loop, change: Callable[[Any], Any]) -> Loop:
    clock = {
        tick: change(table) if is_parametric(table) else plain(table)
        for tick, table in loop.clock.items()
    }
    return evolve(loop, clock=clock, nexts=tuple(_with_numbers(loop.nexts, change)))
