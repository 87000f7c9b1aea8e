"""Limits that depend on earlier variables, as a change of variables from a box.

Between two finite limits, x = start + t·(end - start) for t in (0, 1), and the integrand gains the
factor end - start. Where one limit is infinite, x = t + the other.
"""

import contextlib
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import ArgumentError, FunctionError
from mcdsl._graph.node import Node, evaluate
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._graph.tracing.capture import Values, capture
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.second_reading import for_a_vector
from mcdsl._graph.tracing.traced import build
from mcdsl._graph.tracing.vectors import entries
from mcdsl._laws.base import unbound_error
from mcdsl._laws.parameters import NUMBER, numeric
from mcdsl._values import is_sympy, spell


def box_pairs(bounds: Any) -> tuple[tuple[float, float] | None, ...] | None:
    """For each pair whose limits vary, the range of its t. None if no pair's do."""
    rows = bounds if isinstance(bounds, list) else [bounds]
    symbols = [row[0] for row in rows if len(row) == 3]
    pairs = []
    for place, row in enumerate(rows):
        for end in row[-2:]:
            is_function = callable(end) and not is_sympy(end)
            if (is_function and not place) or _symbols_of(end) & {*symbols[place:]}:
                raise ArgumentError(
                    f"integral: the limit {spell(end)} can depend only on the variables of "
                    "earlier pairs. List the outermost variable first."
                )
        varies = any(_varies(end, symbols) for end in row[-2:])
        far = [float(end) if _is_infinite(end) else 0.0 for end in row[-2:]]
        pairs.append(((far[0], far[1]) if any(far) else (0.0, 1.0)) if varies else None)
    return tuple(pairs) if any(pairs) else None


def box_bounds(bounds: Any, pairs: Sequence[tuple[float, float] | None] | None) -> Any:
    """The bounds of the box that is sampled."""
    if pairs is None:
        return bounds
    return [(*row[:-2], *(pair or row[-2:])) for row, pair in zip(bounds, pairs, strict=True)]


def _symbols_of(end: Any) -> set[Any]:
    return set(getattr(end, "free_symbols", ()))


def _varies(end: Any, symbols: Sequence[Any]) -> bool:
    return (callable(end) and not is_sympy(end)) or bool(_symbols_of(end) & {*symbols})


def _is_infinite(end: Any) -> bool:
    return bool(getattr(end, "is_infinite", isinstance(end, numbers.Real) and math.isinf(end)))


@frozen(eq=False)
class Region:
    """The domain of an integral whose limits vary.

    Attributes:
        pairs: as `box_pairs` gives them.
        names: what the integrand calls its variables, if it has an argument for each.
    """

    bounds: Sequence[tuple[Any, ...]]
    pairs: Sequence[tuple[float, float] | None]
    names: list[str]
    label: str

    def points(self, in_box: Values) -> tuple[Values, Node | None]:
        """The points for those of the box, and the factor by which volumes grow, unless it is 1."""
        variables, factor = list(entries(in_box).nodes), None
        notes = in_box.notes
        for place, (row, pair) in enumerate(zip(self.bounds, self.pairs, strict=True)):
            if pair is None:
                continue
            earlier = _values(variables[:place], in_box)
            limits = []
            for end, of_box in zip(row[-2:], pair, strict=True):
                if math.isfinite(of_box):
                    limit = self._limit(end, earlier)
                    limits.append(build(lambda y: y[:, 0], flat(as_float(limit.nodes[0]))))
                    notes += limit.notes
            if len(limits) == 1:
                variables[place] = build(np.add, limits[0], variables[place])
                continue
            width = build(np.subtract, limits[1], limits[0])
            variables[place] = build(lambda a, t, w: a + t * w, limits[0], variables[place], width)
            factor = width if factor is None else build(np.multiply, factor, width)
        return evolve(_values([make("stack", *variables, axis=1)], in_box), notes=notes), factor

    def _limit(self, end: Any, earlier: Values) -> Values:
        label = f"In {self.label}, the limit {spell(end)}"
        if callable(end) and not is_sympy(end):
            values = self._called(end, earlier, label)
        else:
            values = capture(self._formula(end, len(earlier.nodes)), earlier, label)
        node, *others = values.nodes
        if others or node.size != 1 or node.dtype.kind not in "biuf":
            raise FunctionError(
                f"{label} must give one real number. Give it an argument for each of the "
                f"{len(earlier.nodes)} earlier variable(s)."
            )
        if not np.isfinite(values.probes[0]).all():
            raise FunctionError(
                f"{label} gives NaN or infinity. For an infinite limit, write np.inf itself."
            )
        return values

    def _formula(self, end: Any, count: int) -> Any:
        """A number or a sympy expression, as a function of the first `count` variables."""
        symbols = [row[0] for row in self.bounds[:count] if len(row) == 3]
        if unbound := _symbols_of(end) - {*symbols}:
            raise unbound_error(self.bounds, sorted(map(str, unbound)))
        if _symbols_of(end):
            import sympy

            return sympy.Lambda(tuple(symbols), end)
        number = numeric(end, "integral: each bound", NUMBER)
        return lambda *variables: np.zeros_like(variables[0]) + number

    def _called(self, limit: Any, earlier: Values, label: str) -> Values:
        parameters, count = Parameters.of(limit), len(earlier.nodes)
        asked = parameters.required
        if later := [name for name in asked if name in self.names[count:]]:
            raise FunctionError(
                f"{label} asks for {later[0]}, which is not an earlier variable. The arguments of "
                "f go with the pairs in order, and the outermost comes first."
            )
        if asked and {*asked} <= {*self.names[:count]}:
            earlier = _values([earlier.nodes[self.names.index(name)] for name in asked], earlier)
        elif moved := [n for i, n in enumerate(asked) if n in self.names[:i] + self.names[i + 1 :]]:
            raise FunctionError(
                f"{label} would get another variable for {moved[0]} than f does. Name all of its "
                f"arguments as f does: {', '.join(self.names[:count])}."
            )
        if parameters.count != 1:
            return capture(limit, earlier, label)
        if len(earlier.nodes) == 1:
            # A lone variable may be read as a number or as a vector of one.
            with contextlib.suppress(FunctionError):
                return capture(limit, earlier, label)
        vector = _values([make("stack", *earlier.nodes, axis=1)], earlier)
        return capture(limit, vector, label, second=for_a_vector)


def _values(nodes: Sequence[Node], source: Values) -> Values:
    """`nodes`, which are graphs over those of `source`, with their probes."""

    def on(draws: Sequence[Any]) -> list[Any]:
        return evaluate(nodes, dict(zip(source.nodes, draws, strict=True)))

    return Values(tuple(nodes), None, tuple(on(source.probes)), lambda: on(source.far_probes()))
