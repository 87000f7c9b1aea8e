"""From a function of one draw to a function of batches, for use within a trace."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcdsl._graph.node import Node
from mcdsl._graph.tracing.one_draw.branches import every_way
from mcdsl._graph.tracing.one_draw.substitutes import SUBSTITUTES
from mcdsl._graph.tracing.one_draw.value import One
from mcdsl._graph.tracing.rebinding import Rebinding
from mcdsl._graph.tracing.stand_in import Traced
from mcdsl._graph.tracing.state import UntraceableError
from mcdsl._types import Function


def twin_for_one_draw(function: Function, extra: Mapping[Function, Function] | None = None) -> Any:
    """`function`, in which `np.zeros`, `math.exp`, `max` and the like take stand-ins."""
    return Rebinding({**SUBSTITUTES, **(extra or {})}).of_callable(function)


def over_draws(function: Function) -> Function:
    """A function of traced batches, which shows `function` one draw of each.

    It gives a traced batch, or a tuple or a dict of them. A list counts as an array.
    """

    def lifted(*args: Any) -> Any:
        like = next(each for each in args if type(each) is Traced)
        return for_all_draws(
            lambda: function(*(One(a.copy()) if type(a) is Traced else a for a in args)), like
        )

    return lifted


def for_all_draws(call: Callable[[], Any], like: Traced) -> Any:
    """The batches behind what `call` returns. It is called once for each way through its `if`s."""
    return every_way(lambda: _parts(lambda part: One.of(part).batch, call()), _either, like)


def _parts(function: Function, first: Any, *others: Any) -> Any:
    """`function` of each part of some results, which must have one form."""
    if any(_form(each) != _form(first) for each in others):
        raise UntraceableError("its branches return different outputs")
    if isinstance(first, Mapping):
        return {name: function(*(each[name] for each in (first, *others))) for name in first}
    if isinstance(first, tuple):
        return tuple(map(function, first, *others))
    return function(first, *others)


def _form(result: Any) -> Any:
    if isinstance(result, Mapping):
        return {name: part.shape for name, part in result.items()}
    return [part.shape for part in result] if isinstance(result, tuple) else result.shape


def _either(condition: Node, first: Any, second: Any) -> Any:
    def chosen(a: Traced, b: Traced) -> Traced:
        if a.node == b.node:
            return a
        return One.elementwise(np.where, One(Traced(condition)), One(a), One(b)).batch

    return _parts(chosen, first, second)
