"""Reading from a traced graph where its branches lie, so that a search need not stumble on them."""

import functools
from collections.abc import Iterator

import numpy as np

from mcdsl._graph.kinds import COMPARISONS
from mcdsl._graph.node import Node, evaluate, has_opaque, ordered
from mcdsl._graph.ops import flat, make
from mcdsl._laws.probes import fixed_rng
from mcdsl._stages.techniques.importance.integrand import Evaluator, Leads, NoiseIntegrand
from mcdsl._stages.techniques.importance.space import NoiseSpace
from mcdsl._stages.techniques.importance.summits import nearest_to_margin, peak
from mcdsl._stages.techniques.margin import margins_of
from mcdsl._types import Array

_PAIRS = COMPARISONS | {"maximum", "minimum", "fmax", "fmin"}
_SINGLES = ("max", "min", "absolute")
_SUMS = ("add", "subtract", "logical_or", "bitwise_or")
_OVER_AN_AXIS = ("sum", "mean", "any", "matmul")
_SCALINGS = ("astype", "negative", "multiply", "divide")
_FACTORS = {"multiply": slice(2), "divide": slice(1), "where": slice(1, 3)}
_FACTORS_OPENED = 2
_MOST_TERMS = 16
_MOST_DIRECTIONS = 128
_MOST_SLOPES = 2**21
_STEP = 1e-3
_STARTS = 64


def leads_in(node: Node, space: NoiseSpace) -> Leads:
    """This is analysis of the graph, which calls no function of the user's and is not counted."""
    if has_opaque([node]):
        return Leads(*np.zeros((2, space.point.size, 0)))
    return Leads(_directions(node, space), _summits(node, space))


def _directions(node: Node, space: NoiseSpace) -> Array:
    """Unit columns, off the axes, along which the graph's comparisons and extremes move."""
    size = space.point.size
    switches, room = [], _MOST_SLOPES // size
    for each in reversed(ordered([node])):
        if each.op.name in _PAIRS or each.op.name in _SINGLES:
            args = [arg for arg in each.args if not arg.is_constant and arg.dtype.kind == "f"]
            args = [arg for arg in args if arg.size <= room]
            switches += args
            room -= sum(arg.size for arg in args)
    if not switches or size == 1:
        return np.zeros((size, 0))
    steps = _STEP * np.eye(size, size + 1, 1)
    tables = evaluate(space.over_point(switches), space.feeds(steps, fixed_rng()))
    table = np.hstack([each.reshape(size + 1, -1) for each in tables])
    slopes = np.nan_to_num(table[1:] - table[0], posinf=0, neginf=0)
    slopes = slopes[:, np.count_nonzero(slopes, axis=0) > 1]
    slopes /= np.abs(slopes).max(axis=0, initial=0)
    slopes /= np.linalg.norm(slopes, axis=0)
    slopes = slopes[:, :: 1 + slopes.shape[1] // (4 * _MOST_DIRECTIONS)]
    is_repeat = np.triu(np.abs(slopes.T @ slopes) > 0.99, 1).any(axis=0)
    distinct: Array = slopes[:, ~is_repeat][:, :_MOST_DIRECTIONS]
    return distinct


def _summits(node: Node, space: NoiseSpace) -> Array:
    """As columns, the likeliest point of each term of a sum, or of each way for an event to be."""
    terms = _terms(node)
    margins = margins_of(terms, space.inputs)
    points = [
        _term_summit(term, margin, space)
        for term, margin in zip(terms, margins, strict=True)
        if margin is not None or len(terms) > 1
    ]
    return np.reshape([each for each in points if each is not None], (-1, space.point.size)).T


def _terms(node: Node, depth: int = _FACTORS_OPENED) -> list[Node]:
    terms: list[Node] = []
    waiting = [node]
    while waiting:
        each = waiting.pop(0)
        parts = list(_parts(each, depth))
        if parts and len(terms) + len(waiting) + len(parts) <= _MOST_TERMS:
            waiting += parts
        else:
            terms.append(each)
    return list(dict.fromkeys(terms))


def _parts(node: Node, depth: int) -> Iterator[Node]:
    """What a scalar is a sum of, but for factors."""
    name, varying = node.op.name, [arg for arg in node.args if not arg.is_constant]
    if name in _SUMS or (name in _SCALINGS and _is_scaled(node)):
        yield from varying
    elif name in _FACTORS and depth and not node.shape:
        # A factor, such as the Jacobian of an integral, hardly moves the summit of a narrow term.
        for factor in node.args[_FACTORS[name]]:
            if len(terms := _terms(factor, depth - 1)) > 1:
                yield from terms
                return
    elif name in _OVER_AN_AXIS and len(varying) == 1 and varying[0].size <= _MOST_TERMS:
        vector = varying[0]
        while vector.op.name in _SCALINGS and _is_scaled(vector):
            vector = next(arg for arg in vector.args if not arg.is_constant)
        for place in range(vector.size):
            yield make("index", flat(vector), key=(slice(None), place))


def _is_scaled(node: Node) -> bool:
    is_reciprocal = node.op.name == "divide" and node.args[0].is_constant
    return sum(not arg.is_constant for arg in node.args) == 1 and not is_reciprocal


def _term_summit(term: Node, margin: Node | None, space: NoiseSpace) -> Array | None:
    rng = fixed_rng()
    if margin is not None:
        function = space.function(margin, margin, rng)
        return nearest_to_margin(NoiseIntegrand(function, space.point.size, True, rng, 1, 0))
    whole = term.args[0] if term.op.name == "index" else term
    # Far from a narrow peak its height underflows, and its exponent does not.
    if is_exponent := whole.op.name == "exp":
        term = whole.args[0] if whole is term else make("index", whole.args[0], **term.params)
    height = functools.partial(_log_height, space.function(term, None, rng), is_exponent)
    starts = rng.standard_normal((space.point.size, _STARTS)) * np.linspace(0, 3, _STARTS)
    return peak(height, starts[:, height(starts).argmax()]).mean


def _log_height(function: Evaluator, is_exponent: bool, points: Array) -> Array:
    values = function(points)[0]
    logs = (values if is_exponent else np.log(np.abs(values))) - np.square(points).sum(axis=0) / 2
    return np.where(np.isfinite(logs), logs, -np.inf)
