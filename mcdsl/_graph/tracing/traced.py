"""Calling a function on stand-ins for arrays, which gives its graph."""

from typing import Any

import numpy as np

from mcdsl._graph.node import Node
from mcdsl._graph.tracing.array_functions import HANDLERS
from mcdsl._graph.tracing.stand_in import (
    LIBRARY_DRAWS,
    Trace,
    Traced,
    UntraceableError,
    current_trace,
    node_of,
)
from mcdsl._types import Function

__all__ = ["Traced", "UntraceableError", "build", "node_of", "trace"]


def trace(function: Function, *args: Any, draws: int = LIBRARY_DRAWS, **keywords: Any) -> Any:
    """Call `function` with each `Node` argument standing in for an array."""

    def wrap(arg: Any) -> Any:
        if not isinstance(arg, Node):
            return arg
        return arg.value if arg.is_constant else Traced(arg)

    token = current_trace.set(Trace(draws, HANDLERS))
    try:
        with np.errstate(all="ignore"):
            return function(*map(wrap, args), **{key: wrap(arg) for key, arg in keywords.items()})
    finally:
        current_trace.reset(token)


def build(function: Function, *args: Any) -> Node:
    """The node for `function(*args)`, where `function` is numpy code known to be traceable."""
    return node_of(trace(function, *args))
