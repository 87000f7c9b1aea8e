"""Where a traced function may jump, bend, peak or blow up."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mcdsl._exact.quadrature.axes import Axis, Scores
from mcdsl._graph.kinds import COMPARISONS
from mcdsl._graph.node import Node, ordered
from mcdsl._graph.tracing.traced import build
from mcdsl._types import Array

_CROSSINGS = (*COMPARISONS, "maximum", "minimum", "fmax", "fmin")
_ZEROS = ("absolute", "fabs", "sign", "square", "power", "sqrt", "cbrt", "log", "reciprocal")
_BENDING = ("square", "power", "sin", "cos", "cosh")
_MOST_CURVED = 8
_MOST_SWITCHES = 256
_MOST_FOR_EACH_LINE = 2000
_PASSES = 3
_MANY_ROOTS = 512
_INNER_SCORES = np.array([0.0, -7.5, 7.5])


def switch_nodes(node: Node, thorough: bool) -> list[Node]:
    """Nodes between whose changes of sign `node` is smooth; if `thorough`, also peakless."""
    found: list[Node] = []
    for each in ordered([node]):
        name, args = each.op.name, each.args
        if not args or any(arg.dtype.kind not in "iuf" for arg in args):
            continue
        if name in _CROSSINGS:
            found.append(build(_difference, *args))
        elif name in (*_ZEROS, "heaviside", "hypot"):
            found += args
        elif name == "divide":
            found.append(args[1])
        elif thorough and name in ("add", "subtract"):
            found.append(each)
        elif name in ("floor", "ceil", "trunc", "rint"):
            found.append(build(lambda whole: np.remainder(whole, 2) - 0.5, each))
        elif name == "interp" and not args[0].is_constant and args[1].size <= _MOST_SWITCHES:
            found.append(build(lambda x, knots: x[..., None] - knots, *args[:2]))
        elif name in ("max", "min", "sort", "median", "argmax", "argmin") and 1 < args[0].size < 9:
            found.append(build(_gaps, args[0]))
    found = [
        each for each in dict.fromkeys(found) if not each.is_constant and each.op.name != "exp"
    ]
    # Those nearest the result come first, since a long graph has more than can be followed.
    sizes = itertools.accumulate(
        each.size if each.size <= _MOST_SWITCHES else 0 for each in found[::-1]
    )
    return [
        e for e, size in zip(found[::-1], sizes, strict=True) if max(size, e.size) <= _MOST_SWITCHES
    ]


def curved(node: Node, switches: Sequence[Node]) -> list[Node]:
    """The switches and exponents that may turn back, perhaps just after touching zero."""
    order = ordered([node, *switches])
    bent: set[Node] = set()
    for each in order:
        product = each.op.name == "multiply" and not any(arg.is_constant for arg in each.args)
        if product or each.op.name in _BENDING or not bent.isdisjoint(each.args):
            bent.add(each)
    exponents = [each.args[0] for each in order if each.op.name == "exp" and each.dtype.kind == "f"]
    found = [each for each in dict.fromkeys([*switches, *exponents]) if each in bent]
    return [each for each in found if each.size <= _MOST_CURVED][:_MOST_CURVED]


def _difference(a: Array, b: Array) -> Array:
    return a * 1.0 - b


def _gaps(values: Array) -> Array:
    row = values.reshape(len(values), -1)
    first, second = np.triu_indices(row.shape[1], 1)
    return row[:, first] - row[:, second]


def break_points(
    switches: Callable[[Sequence[Array], int], Array],
    outer: Sequence[Array],
    axes: Sequence[Axis],
    scan: Array,
    count: int,
) -> tuple[Array, Array]:
    """The lines, and the scores on the first of `axes`, at which a switch changes sign.

    The other axes are held at their middles and ends, where a boundary enters or leaves them.
    """
    along, *inner = (axis for axis in axes if isinstance(axis, Scores))
    held = [axis.draw(np.clip(_INNER_SCORES, axis.low, axis.high)) for axis in inner]
    corners = np.array(list(itertools.product(*held)))
    corners = corners[[0]] if len(inner) > 1 and count > 1 else corners

    def signs(lines: Array, draws: Array) -> Array:
        columns = [column[lines // len(corners)] for column in outer]
        values = switches([*columns, draws, *corners[lines % len(corners)].T], len(outer))
        return np.where(np.isnan(values), 2, np.sign(values)).astype(np.int8)

    lines = np.repeat(np.arange(count * len(corners)), len(scan))
    scores = np.tile(scan, count * len(corners))
    sides = signs(lines, np.tile(along.draw(scan), count * len(corners)))
    found = [(lines[:0], scores[:0])]
    # A second pass finds the edges of a window so narrow that only its middle was seen at first.
    for _ in range(_PASSES):
        apart = np.diff(scores) > 4e-16 * np.abs(scores[1:]) + (
            2e-14 if len(lines) > 8 * _MANY_ROOTS else 1e-300
        )
        changes = (sides[1:] != sides[:-1]) & ((lines[1:] == lines[:-1]) & apart)[:, None]
        on_zero = (sides[1:] == 0) | (sides[:-1] == 0)
        place, which = np.nonzero(changes & ~(on_zero & (np.diff(scores) < 1e-13)[:, None]))
        if not len(place) or len(place) > _MOST_FOR_EACH_LINE * count:
            break
        line = lines[place]
        read = functools.partial(_one_sign, signs, along, line, which)
        low, high = _narrowed(read, scores[place], scores[place + 1], sides[place, which])
        found.append((line // len(corners), high))
        new_lines, new_scores = np.r_[line, line], np.r_[low, high]
        lines, scores = np.r_[lines, new_lines], np.r_[scores, new_scores]
        order = np.lexsort((scores, lines))
        sides = np.concatenate([sides, signs(new_lines, along.draw(new_scores))])[order]
        lines, scores = lines[order], scores[order]
    return np.concatenate([each[0] for each in found]), np.concatenate([each[1] for each in found])


def _one_sign(
    signs: Callable[[Array, Array], Array], axis: Scores, lines: Array, which: Array, scores: Array
) -> Array:
    each = scores.shape[1]
    sides = signs(np.repeat(lines, each), axis.draw(scores.ravel()))
    return np.reshape(sides[np.arange(len(sides)), np.repeat(which, each)], scores.shape)


def _bisected(
    read: Callable[[Array], Array], low: Array, high: Array, start: Array
) -> tuple[Array, Array]:
    for _ in range(48):
        middle = (low + high) / 2
        same = read(middle[:, None])[:, 0] == start
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return low, high


def _narrowed(
    read: Callable[[Array], Array], low: Array, high: Array, start: Array
) -> tuple[Array, Array]:
    """Neighbouring floats between which the sign stops being `start`; no interval spans zero."""
    if len(low) > _MANY_ROOTS:
        return _bisected(read, low, high, start)
    sign = np.where(high > 0, 1, -1)
    # Floats of one sign are ordered as their bits are, so this ends after 64 halvings at most.
    left, right = (np.abs(each).view(np.int64) * sign for each in (low, high))
    cuts = np.arange(1, min(max(512 // len(low), 2), 128))
    rows = np.arange(len(low))
    while (right - left > 1).any():
        step = np.maximum((right - left) // (len(cuts) + 1), 1)
        inside = np.minimum(left[:, None] + step[:, None] * cuts, right[:, None])
        changed = read(np.abs(inside).view(np.float64) * sign[:, None]) != start[:, None]
        changed |= inside == right[:, None]
        first = np.where(changed.any(axis=1), changed.argmax(axis=1), len(cuts))
        bounds = np.column_stack([left, inside, right])
        left, right = bounds[rows, first], bounds[rows, first + 1]
    return np.abs(left).view(np.float64) * sign, np.abs(right).view(np.float64) * sign
