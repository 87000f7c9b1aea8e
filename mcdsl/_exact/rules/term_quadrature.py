"""Quadrature of one term, over the few directions that it uses."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcdsl._exact.algebra.terms import Term
from mcdsl._exact.algebra.variables import Gaussian, dependent, loadings, rows
from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.quadrature.axes import STANDARD_NORMAL, Axis
from mcdsl._exact.quadrature.nested import Integral
from mcdsl._exact.quadrature.numeric import MOST_AXES, continuous, of_node
from mcdsl._graph.node import Node, leaf
from mcdsl._graph.tracing.traced import UntraceableError, build
from mcdsl._types import Array


def of_term(
    term: Term, axis: Callable[[Any], Axis], most_dimensions: int, most_points: float
) -> Integral:
    """Quadrature of a term, whose real and imaginary parts are the outputs if it is complex."""
    gaussians = [each for each in term.variables if isinstance(each, Gaussian)]
    others = [each for each in term.variables if not isinstance(each, Gaussian)]
    if len(others) > MOST_AXES or len(gaussians) > 16 * MOST_AXES:
        raise OutOfReachError("quadrature cannot cover so many dimensions")
    pairs = itertools.chain(itertools.combinations(others, 2), itertools.product(others, gaussians))
    if any(dependent(a, b) for a, b in pairs):
        raise OutOfReachError("it mixes values that depend on each other")
    weights = loadings(rows(gaussians)) if gaussians else np.zeros((0, 0))
    axes = [axis(each.law) for each in others] + [STANDARD_NORMAL] * weights.shape[1]
    if continuous(axes) > most_dimensions:
        raise OutOfReachError(f"quadrature cannot cover its {continuous(axes)} dimensions")

    def function(*columns: Any) -> Any:
        values: dict[Any, Any] = dict(zip(others, columns, strict=False))
        for gaussian, row in zip(gaussians, weights, strict=True):
            parts = [z * w for z, w in zip(columns[len(others) :], row, strict=True) if w]
            values[gaussian] = sum(parts[1:], parts[0])
        result = term.evaluate(values)
        return np.stack([result.real, result.imag], -1) if result.dtype.kind == "c" else result

    inputs = [leaf(f"axis{place}") for place in range(len(axes))]

    def draws(columns: Sequence[Array]) -> dict[Node, Array]:
        return {each: column * 1.0 for each, column in zip(inputs, columns, strict=True)}

    try:
        node = build(function, *inputs)
    except UntraceableError as reason:
        raise OutOfReachError(str(reason)) from None
    return of_node(node, draws, axes, most_points)
