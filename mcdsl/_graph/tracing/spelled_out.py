"""numpy functions that are traced as the simpler operations that they come to."""

import functools
import math
import operator
import string
from typing import Any

import numpy as np

from mcdsl._graph.tracing.rearranging import at
from mcdsl._graph.tracing.selection import chosen, picked
from mcdsl._graph.tracing.stand_in import Traced, filled, inner_axes
from mcdsl._graph.tracing.state import StandIn, UntraceableError, in_another_order

# Spelled out, these take a value for each entry, where numpy needs far less.
_MOST_EDGES = 64
_MOST_PRODUCTS = 4096


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    edges = np.asarray(a)
    if edges.ndim != 1 or len(edges) > _MOST_EDGES or not (edges[:-1] <= edges[1:]).all():
        raise UntraceableError(f"only a search among up to {_MOST_EDGES} rising edges is traced")
    # Counted from above, since NaN sorts last.
    above = v[..., None] <= edges if side == "left" else v[..., None] < edges
    return len(edges) - above.sum(axis=-1)


def digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return searchsorted(bins, x, "left" if right else "right")


def take_along_axis(arr: Traced, indices: Traced, axis: int = -1) -> Any:
    if not isinstance(arr, Traced) or inner_axes(arr, axis, "take_along_axis()") != arr.ndim - 1:
        raise UntraceableError("take_along_axis is traced along the last axis only")
    if arr.node.size * indices.shape[-1] > _MOST_PRODUCTS:
        raise UntraceableError("it takes too many entries along an axis")
    return picked(arr[..., None, :], chosen(indices, arr.shape[-1]))


def insert(arr: Traced, obj: Any, values: Any, axis: int | None = None) -> Any:
    axis = inner_axes(arr, axis, "insert()", harmless=True)
    place, length = operator.index(obj), arr.shape[axis]
    is_column = arr.ndim == 2 and isinstance(values, Traced) and values.ndim == 1
    if np.ndim(obj) or not (is_column or np.ndim(values) == 0):
        raise UntraceableError("only the insertion of one number for each draw is traced")
    place += length * (place < 0)
    new = filled(arr, (*arr.shape[1:axis], 1, *arr.shape[axis + 1 :]), 0, arr.dtype)
    new[...] = values[:, None] if is_column else values
    parts = [at(arr, axis, slice(place)), new, at(arr, axis, slice(place, None))]
    return np.concatenate([part for part in parts if part.size], axis=axis)


def trapezoid(y: Traced, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    axis = inner_axes(y, axis, "trapezoid()")
    if x is not None and (isinstance(x, StandIn) or np.ndim(x) != 1):
        raise UntraceableError("only one fixed grid is traced in np.trapezoid")
    widths = dx if x is None else np.diff(x).reshape(-1, *[1] * (y.ndim - axis - 1))
    return (widths * (at(y, axis, slice(1, None)) + at(y, axis, slice(-1))) / 2.0).sum(axis)


def quantile(a: Traced, q: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    axis = inner_axes(a, axis, "quantile()")
    if np.ndim(q) or not isinstance(axis, int) or a.dtype != np.float64:
        raise UntraceableError("only one quantile of real numbers along one axis is traced")
    ranked, last = np.sort(a, axis=axis), a.shape[axis] - 1
    below = math.floor(last * q)
    share = float(last * q - below)
    low, high = at(ranked, axis, below), at(ranked, axis, min(below + 1, last))
    # From the nearer end, as numpy does it, so that ties fall alike.
    between = low + (high - low) * share if share < 0.5 else high - (high - low) * (1 - share)
    result = np.where(np.isnan(at(ranked, axis, last)), np.nan, between)
    return np.expand_dims(result, axis) if keepdims else result


def percentile(a: Traced, q: Any, *args: Any, **options: Any) -> Any:
    return quantile(a, np.true_divide(q, 100), *args, **options)


def outer(a: Any, b: Any) -> Any:
    if not isinstance(a, Traced) or a.ndim != 1:
        raise UntraceableError("only a number for each draw times a fixed vector is traced")
    return a[:, None] * np.asarray(b).ravel()


def einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    terms, output = _terms(subscripts, operands)
    batch = output[:1]
    lengths = {c: n for term, each in terms for c, n in zip(term, np.shape(each), strict=False)}
    is_plain = all(
        term.isalpha()
        and len(set(term)) == len(term)
        and (term[0] == batch if isinstance(each, Traced) else batch not in term)
        for term, each in terms
    )
    if not is_plain or math.prod(n for c, n in lengths.items() if c != batch) > _MOST_PRODUCTS:
        raise UntraceableError("this form of np.einsum is not traced")
    letters = output + "".join(c for c in lengths if c not in output)
    factors = [_spread(each, term, letters) for term, each in terms]
    if any(each.dtype != np.float64 for each in factors):
        raise UntraceableError("np.einsum is traced for real numbers only")
    product = functools.reduce(operator.mul, factors)
    summed = tuple(range(len(output), len(letters)))
    return in_another_order(product.sum(axis=summed)) if summed else product


def _terms(subscripts: str, operands: Any) -> tuple[list[tuple[str, Any]], str]:
    """Each operand with a letter for each axis, and the letters of the result."""
    given, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = list(zip(given.split(","), operands, strict=True))
    if not arrow:
        once = sorted(c for c in given if c.isalpha() and given.count(c) == 1)
        output = "..." * ("..." in given) + "".join(once)
    spans = [np.ndim(each) - len(term) + 3 if "..." in term else 0 for term, each in terms]
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)[: max(spans)]
    named = [
        (term.replace("...", spare[len(spare) - span :]), each)
        for (term, each), span in zip(terms, spans, strict=True)
    ]
    return named, output.replace("...", spare)


def _spread(operand: Any, term: str, letters: str) -> Any:
    """`operand`, whose axes are called `term`, with an axis for each of `letters` in order."""
    operand = operand if isinstance(operand, Traced) else np.asarray(operand)
    names = list(term)
    for place, letter in enumerate(c for c in letters if c in term):
        if (found := names.index(letter)) != place:
            operand = np.swapaxes(operand, place, found)
            names[place], names[found] = letter, names[place]
    return operand[tuple(slice(None) if c in term else None for c in letters)]
