"""In which boxes of its inputs a graph may jump, bend, blow up or peak."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from attrs import frozen

from mcdsl._exact.bounds.enclosure import Enclosure
from mcdsl._exact.bounds.operations import DOMAINS, Bounds, rule_for
from mcdsl._exact.bounds.spelling import spelled
from mcdsl._graph.node import Node, ordered
from mcdsl._graph.tracing.traced import Traced, trace
from mcdsl._types import Array

Kind: TypeAlias = Literal["zero", "whole", "peak", "wave"]
"""What a gauge tells of its operation. That breaks only where the gauge is zero, or is a whole
number; and it has no room for a peak or a wave to hide in while the gauge moves by less than 1.
"""

_CROSSING = ("greater", "greater_equal", "less", "less_equal", "maximum", "minimum", "fmax", "fmin")
_SORTING = ("max", "min", "sort", "median", "argmax", "argmin", "argsort")
_EXPONENTIAL = ("exp", "exp2", "expm1", "exprel", "sinh", "cosh", "expit", "log_expit")
_SIGMOID = ("tanh", "erf", "erfc", "ndtr")
_STEEP = ("arctan", "stdtr", "gammainc", "gammaincc", "betainc", "betaincc", "erfcx", "log_ndtr")
_LARGEST_EXPONENT = 750.0
_GENTLE_POWER = 8


@frozen(eq=False)
class Sighting:
    """What may lie in some boxes, with a row for each.

    Attributes:
        low: the least value of each output; `high` is the greatest.
        breaks: for each gauge of a break point, whether one may lie in the box or on its rim.
        peaks: how far each gauge of a peak may move. `waves` is the same for waves.
        moves: whether each gauge of `breaks` and then of `peaks` may move at all.
    """

    low: Array
    high: Array
    breaks: Array
    peaks: Array
    waves: Array
    moves: Array


class Features:
    """The features of `node` as `leaves` vary.

    Attributes:
        is_complete: whether every operation is known. What follows an unknown one has no gauges.
        gauges: the gauges of each kind.
    """

    def __init__(self, node: Node, leaves: Iterable[Node]) -> None:
        root, varying = spelled(node, leaves)
        unknown: set[Node] = set()
        found: dict[Kind, dict[Node, None]] = {"zero": {}, "whole": {}, "peak": {}, "wave": {}}
        for each in ordered([root]):
            if each not in varying or not each.args:
                continue
            if not unknown.isdisjoint(each.args) or rule_for(each, varying) is None:
                unknown.add(each)
            elif any(arg in varying and arg.dtype != bool for arg in each.args):
                for kind, gauge in trace(lambda *args, n=each: list(_gauges(n, *args)), *each.args):
                    if isinstance(gauge, Traced) and gauge.node.size:
                        found[kind][gauge.node] = None
        self.is_complete = root not in unknown
        self.gauges = {kind: list(nodes) for kind, nodes in found.items()}
        roots = [root, *(gauge for nodes in found.values() for gauge in nodes)]
        for each in ordered(roots, stop=varying):
            if each not in varying and each.op.name != "full" and varying.intersection(each.args):
                varying.add(each)
        self._enclosure = Enclosure(roots, varying)
        self.width = sum(each.size for each in ordered(roots) if not each.is_constant)

    @np.errstate(all="ignore")
    def within(self, boxes: Mapping[Node, Bounds]) -> Sighting:
        whole, *rest = self._enclosure(boxes)
        count, remaining = len(whole[0]), iter(rest)

        def table(parts: list[Bounds]) -> Bounds:
            low, high = (
                np.hstack([np.zeros((count, 0)), *(p[end].reshape(count, -1) for p in parts)])
                for end in (0, 1)
            )
            return low, high

        zero, stairs, peaks, waves = (
            table([next(remaining) for _ in nodes]) for nodes in self.gauges.values()
        )
        moves = [low < high for low, high in (zero, stairs, peaks)]
        breaks = [
            moves[0] & (zero[0] <= 0) & (zero[1] >= 0),
            moves[1] & (np.ceil(stairs[0]) <= stairs[1]),
        ]
        spans = [np.fmax(high - low, 0) for low, high in (peaks, waves)]
        return Sighting(*table([whole]), np.hstack(breaks), spans[0], spans[1], np.hstack(moves))


def _gauges(node: Node, *args: Any) -> Iterator[tuple[Kind, Any]]:
    """The gauges of an operation that has bounds. One that has none is smooth and gentle."""
    name = node.op.name
    if name in ("where", "lookup", "index", "reshape", "transpose", "stack", "concatenate"):
        return
    x, last = (a.astype(float) if isinstance(a, Traced) else a * 1.0 for a in (args[0], args[-1]))
    # Reals are equal on a whole stretch only between the break points of what made them.
    is_whole = all(arg.is_constant or arg.dtype.kind != "f" for arg in node.args)
    if name in _CROSSING or (name in ("equal", "not_equal") and is_whole):
        yield "zero", x - last
    elif name in ("absolute", "sign", "cbrt"):
        yield "zero", x
    elif name in ("floor", "ceil", "trunc") or (name == "astype" and node.dtype.kind != "f"):
        yield "whole", x
    elif name in ("rint", "round"):
        yield "whole", x * 10.0 ** node.params.get("decimals", 0) + 0.5
    elif name in ("remainder", "floor_divide"):
        yield "whole", x / last
    elif name in DOMAINS and node.dtype.kind != "f":
        yield "whole", Traced(node) + 0.5
    elif name == "tan":
        yield "whole", x / np.pi + 0.5
    elif name in ("sin", "cos"):
        yield "wave", x / 8
    elif name == "interp":
        yield "whole", np.interp(x, args[1], np.arange(len(args[1])))
    elif name in _SORTING:
        yield "zero", _gaps(name, x, node.params["axis"])
    elif name in ("cummax", "cummin"):
        axis, before = node.params["axis"], (slice(None),) * node.params["axis"]
        running = (np.maximum if name == "cummax" else np.minimum).accumulate(x, axis=axis)
        yield "zero", x[*before, 1:] - running[*before, :-1]
    elif name in ("divide", "power"):
        base, power = (last, -1.0) if name == "divide" else (x, last)
        is_fixed = not isinstance(power, Traced)
        if not (is_fixed and np.all((power >= 0) & (power % 1 == 0))):
            yield "zero", base
        if not (is_fixed and np.all((power >= 0) & (power <= _GENTLE_POWER))):
            yield "peak", _exponent(np.log(np.abs(base)) * power) / 8
    elif name in _EXPONENTIAL or name.startswith("logaddexp"):
        yield "peak", _exponent(x if len(args) == 1 else x - last) / 16
    elif name in _SIGMOID:
        yield "peak", np.clip(x, -40, 40) / 2
    elif name in _STEEP:
        yield "peak", np.arcsinh(last * (1 + math.sqrt(np.max(x)) if len(args) > 1 else 1))
    yield from (("zero", last - end) for end in DOMAINS.get(name, ()) if math.isfinite(end))


def _exponent(x: Any) -> Any:
    return np.clip(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)


def _gaps(name: str, x: Any, axis: Any) -> Any:
    """The distances between neighbours in rank, where their order matters."""
    if not isinstance(axis, int):
        return np.diff(np.sort(x.reshape(len(x), -1)))
    gaps = np.diff(np.sort(x, axis=axis), axis=axis)
    place = {"max": slice(-1, None), "min": slice(1)}.get(name, slice(None))
    return gaps[*(slice(None),) * axis, place]
