"""Finding the draws in which NaN decided a comparison whose result reaches the output.

numpy takes every comparison with NaN to be false, so the output looks like any other.
"""

import enum
import functools
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mcdsl._graph.kinds import is_discontinuous
from mcdsl._graph.node import LEAF, Node, ordered, remembered
from mcdsl._graph.ops import full, make
from mcdsl._graph.tracing.traced import build

_MOVES = frozenset({"index", "reshape", "transpose"})
_JOINS = frozenset({"stack", "concatenate"})
_PICKS = frozenset({"where", "maximum", "minimum", "max", "min", "cummax", "cummin", "sort"})
_KEEPS_NUMBERS = _MOVES | _JOINS | _PICKS | {"astype", "negative", "absolute", "square", "lookup"}
_FINITE_OF_FINITE = frozenset(
    {"add", "subtract", "multiply", "sum", "mean", "cumsum", "matmul", "sin", "cos", "tanh"}
    | {"floor", "ceil", "rint", "sign", "median", "interp", "ndtr", "arctan"}
)
_REDUCTIONS = frozenset({"sum", "mean", "prod", "max", "min", "median", "argmax", "argmin"})
_TESTS_FOR_NAN = frozenset({"isnan", "isfinite", "isinf"})
_SPEAKS_OF_NAN = re.compile(r"nan|isfinite|(is|not|fill|drop)(na|null)$|masked_invalid|fm(ax|in)$")


class _Range(enum.IntEnum):
    FINITE = 0
    INFINITE = 1
    NAN = 2


def decided_by_nan(roots: Sequence[Node]) -> Node | None:
    """For each draw, whether NaN decided some part of `roots`. None where it never can."""
    return remembered(decided_by_nan, roots, lambda: _decided_by_nan(roots))


def _decided_by_nan(roots: Sequence[Node]) -> Node | None:
    ranges: dict[Node, _Range] = {}
    doubtful: dict[Node, Node] = {}
    for node in ordered(roots):
        ranges[node] = _range_of(node, ranges)
        if node.op.name == "full":
            continue
        flags = [doubtful.get(arg) for arg in node.args]
        found = [_carried(node, flags)] if any(flags) else []
        suspects = [ranges[arg] is _Range.NAN and not arg.is_constant for arg in node.args]
        if any(suspects) and _decides(node):
            deciding = node.args[:1] if node.op.name == "where" else node.args
            nans = [
                build(np.isnan, arg) if is_suspect else None
                for arg, is_suspect in zip(deciding, suspects, strict=False)
            ]
            found += [_spread(node, nans)] if any(nans) else []
        if found:
            doubtful[node] = _either(found)
    reached = [_in_any_place(doubtful[root]) for root in roots if root in doubtful]
    return _either(reached) if reached else None


def _range_of(node: Node, ranges: Mapping[Node, _Range]) -> _Range:
    """The worst that `node` can be. Sums and products of finite values count as finite."""
    name = node.op.name
    if node.dtype.kind != "f":
        return _Range.FINITE
    if node.is_constant:
        return _Range(int(not np.isfinite(node.value).all()) + int(np.isnan(node.value).any()))
    if node.op is LEAF:
        return _Range.FINITE if node.params["role"] == "noise" else _Range.NAN
    if node.op.loop and node.op.loop.check:
        return _Range.FINITE
    worst = max(ranges[arg] for arg in node.args[name == "full" :])
    if name in _KEEPS_NUMBERS or name == "full":
        return worst
    if name == "exp":
        return max(worst, _Range.INFINITE)
    if name in _FINITE_OF_FINITE and worst is _Range.FINITE:
        return worst
    numbers = [arg.value for arg in node.args[name == "divide" :] if arg.is_constant]
    if name in ("add", "subtract", "multiply", "divide") and len(numbers) == 1:
        is_plain = np.isfinite(numbers[0]).all() and np.all(numbers[0])
        return worst if is_plain else _Range.NAN
    return _Range.NAN


def speaks_of_nan(names: Iterable[str]) -> bool:
    """Whether code that uses these names seems to look out for NaN."""
    return any(map(_SPEAKS_OF_NAN.search, names))


def _decides(node: Node) -> bool:
    """Whether `node` gives an ordinary value for NaN, and was not written to look for it."""
    if node.is_opaque:
        function = getattr(getattr(node.op.function, "call", None), "function", None)
        names = getattr(getattr(function, "__code__", None), "co_names", ())
        names = (*names, str(getattr(function, "__name__", "")))
        return not node.op.loop and not speaks_of_nan(names)
    if node.op.name in _TESTS_FOR_NAN or (len(node.args) == 2 and node.args[0] == node.args[1]):
        return False
    gives_no_nan = node.dtype.kind != "f" or node.op.name == "where"
    return node.op.name == "sort" or (gives_no_nan and is_discontinuous(node))


def _carried(node: Node, flags: Sequence[Node | None]) -> Node:
    """Where `node` depends on the flagged places of its arguments."""
    name, given = node.op.name, [False if each is None else each for each in flags]
    if name == "where":
        return _shaped(build(_of_choice, node.args[0], *given), node)
    if name in ("multiply", "logical_and") or (name == "bitwise_and" and node.dtype == bool):
        return _shaped(build(_unless_settled, *node.args, *given, False), node)
    if name in ("logical_or", "bitwise_or") and node.dtype == bool:
        return _shaped(build(_unless_settled, *node.args, *given, True), node)
    if name in ("any", "all"):
        axis, settling = node.params["axis"], name == "any"
        return build(
            lambda x, flag: flag.any(axis) & ~(((x != 0) == settling) & ~flag).any(axis),
            node.args[0],
            flags[0],
        )
    return _spread(node, flags)


def _of_choice(condition: Any, own: Any, first: Any, second: Any) -> Any:
    return own | ((condition != 0) & first) | ((condition == 0) & second)


def _unless_settled(a: Any, b: Any, flag_a: Any, flag_b: Any, settling: bool) -> Any:
    """A sound 0 settles a product or an `and`, and a sound 1 an `or`."""
    open_a, open_b = (a != 0) != settling, (b != 0) != settling
    return (flag_a & (flag_b | open_b)) | (flag_b & open_a)


def _spread(node: Node, flags: Sequence[Node | None]) -> Node:
    """The same for an operation that any flagged argument can move."""
    name, given = node.op.name, [each for each in flags if each is not None]
    if isinstance(node.op.function, np.ufunc) or name in ("where", "astype", "round", "interp"):
        return _shaped(_either(given), node)
    if name in _MOVES:
        return make(node.op, given[0], **node.params)
    if name in _JOINS:
        pairs = zip(flags, node.args, strict=True)
        return make(node.op, *(f or full(arg, False, arg.shape) for f, arg in pairs), **node.params)
    if name in _REDUCTIONS:
        return make("any", given[0], **node.params)
    if name.startswith("cum"):
        return make("cummax", given[0], **node.params)
    anywhere = _either([_in_any_place(each) for each in given])
    return _shaped(make("reshape", anywhere, shape=(1,) * len(node.shape)), node)


def _either(flags: Sequence[Node]) -> Node:
    return functools.reduce(lambda a, b: build(operator.or_, a, b), dict.fromkeys(flags))


def _in_any_place(flag: Node) -> Node:
    return make("any", flag, axis=tuple(range(1, len(flag.shape) + 1))) if flag.shape else flag


def _shaped(flag: Node, like: Node) -> Node:
    if flag.shape == like.shape:
        return flag
    return build(operator.or_, flag, np.zeros(like.shape, bool))
