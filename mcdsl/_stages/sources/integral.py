"""Integrals, as pipelines: ∫f = E[f(X)/q(X)] for a draw X with density q."""

import re
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError, FunctionError, Note
from mcdsl._graph.node import Node, evaluate
from mcdsl._graph.ops import flat, full, make
from mcdsl._graph.tracing.agreement import Advice
from mcdsl._graph.tracing.bound import may_take_apart, passed_over
from mcdsl._graph.tracing.capture import Values, capture, formula
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.second_reading import for_a_vector
from mcdsl._graph.tracing.traced import build
from mcdsl._graph.tracing.vectors import entries, with_doubt
from mcdsl._laws.from_functions.overflow import overflow_as_nan, quiet_before_nan
from mcdsl._pipeline.pipeline import Pipeline, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._stages.map import Map
from mcdsl._stages.sources.integral_bounds import (
    Box,
    default_law,
    given_law,
    read_bounds,
    require_cover,
)
from mcdsl._stages.sources.integral_region import Region, box_bounds, box_pairs
from mcdsl._stages.sources.sample import Sample
from mcdsl._values import is_sympy, spell, value_class

_DISTANCES = 2.0 ** np.arange(-4, 60, 0.25)
_ADVICE = Advice(
    "Write f for one point, as in x[0] * x[1], or for a batch whose first axis counts points, as "
    "in x[:, 0] * x[:, 1]. With vectorized=False it always gets one point.",
    "Make that randomness one more variable of the integral.",
)


def integral(f: Any, bounds: Any, using: Any = None, *, vectorized: bool | None = None) -> Pipeline:
    """A pipeline for the integral of `f`, which any technique can follow.

    It draws X from a law with density q, and averages f(X)/q(X) inside the bounds and 0 outside.

    Args:
        f: gets shape (n,) for one pair of bounds. For d pairs it gets (n, d), or d arrays if it
            takes d arguments. It may be written for one point, as `x[0] * x[1]` is, or be a sympy
            expression. Complex values give the outputs "real" and "imag".
        bounds: a pair (start, end) or a list of pairs; ends may be infinite. Reversed ends change
            the sign. For a sympy expression, (symbol, start, end) names each variable. An end may
            be a function of the earlier variables, or an expression of their symbols.
        using: the law of X, which must cover the bounds. One law of a number, or a list of them,
            serves for d coordinates. The default is uniform between finite ends, and otherwise has
            tails that fall as 1/x² and suits an `f` whose bulk lies within a few units of 0.
        vectorized: False gives `f` one point at a time.

    >>> round(integral(np.sin, (0, np.pi)).run(n=1e6, seed=1).value, 2)
    2.0
    >>> round(integral(lambda x: np.exp(-x**2), (-np.inf, np.inf)).run(n=1e6, seed=1).value, 2)
    1.77
    >>> triangle = [(0, 1), (0, lambda x: 1 - x)]
    >>> round(integral(lambda x, y: x * y, triangle).run(n=1e6, seed=1).value, 3)
    0.042
    """
    require_function(f, "integral")
    stage = Integrand(f, vectorized, bounds, using)
    box = box_bounds(stage.bounds, stage.varying)
    return Sample(default_law(box) if using is None else stage.using) >> stage


@value_class
class Integrand(Map):
    """The `Map` of an integral: f over the density of the draw, and 0 outside the bounds.

    Attributes:
        varying: as `box_pairs` gives it. It is kept, since `bind` may make a limit constant.
    """

    bounds: Any = None
    using: Any = None
    varying: Any = None
    implies_source: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        object.__setattr__(self, "bounds", read_bounds(self.bounds, is_sympy(self.f)))
        object.__setattr__(self, "varying", self.varying or box_pairs(self.bounds))
        if self.using is not None and self.varying:
            raise ArgumentError(
                "integral: `using` needs limits that do not vary. Leave it out, or integrate over "
                "a box around the region, and make f zero outside the region."
            )
        if self.using is not None:
            object.__setattr__(self, "using", given_law(self.using, self.bounds))

    def __repr__(self) -> str:
        parts = [spell(self.f), spell(self.bounds)]
        parts += [] if self.using is None else [f"using={self.using!r}"]
        parts += [] if self.vectorized is None else [f"vectorized={self.vectorized}"]
        return f"integral({', '.join(parts)})"

    def apply(self, plan: Plan, context: Context) -> Plan:
        label, box = repr(self), Box.of(box_bounds(self.bounds, self.varying))
        draw = plan.inputs.draw
        ((x, law),) = plan.inputs.laws.items()
        spills = self.using is not None and require_cover(law, box, label)
        points = capture(box.pulled_in, draw, label) if spills or not box.sign else draw
        factor = None
        if self.varying:
            region = Region(self.bounds, self.varying, self._variables(box), label)
            points, factor = region.points(points)
        values = self._values(points, box, label)
        if any(node.dtype.kind not in "biufc" for node in values.nodes):
            raise FunctionError(f"{label} must return numbers.")
        if factor is not None:
            values = evolve(values, nodes=tuple(_scaled(node, factor) for node in values.nodes))
        if sum(stage.phase == self.phase for stage in context.stages) <= 1:
            values = _as_real(values)
        notes = values.notes
        if not box.sign:
            nodes = [full(x, 0.0, node.shape) for node in values.nodes]
            empty = f"{label} is 0, since a pair of its bounds is equal."
            notes += (Note("empty-domain", empty, doubt=False),)
        elif self.using is None and box.bounded:
            nodes = [build(lambda y: y * (box.sign * box.volume), node) for node in values.nodes]
        else:
            weight = formula(lambda x: np.exp(-law.log_density(x)) * box.sign, label, x)
            inside = build(box.holds, x) if spills else None
            nodes = [_weighted(node, weight, inside) for node in _decayed(values, x, box)]
        weighted = evolve(
            values,
            nodes=tuple(nodes),
            probes=tuple(evaluate(nodes, {x: draw.probes[0]})),
            far_probes=lambda: evaluate(nodes, {x: draw.far_probes()[0]}),
        )
        step = f"Let Y be {spell(self.f)} of the draw, divided by the density of the draw"
        if self.varying:
            step = (
                f"Carry the draw to its place between the limits. Let Y be {spell(self.f)} of that "
                "point, divided by the density of the point"
            )
        step += ", or 0 outside the bounds." if spills else "."
        step += " Change its sign, since the bounds are reversed." if box.sign < 0 else ""
        step += f" It is called as it is, because {values.reason}." * bool(values.reason)
        return plan.changed(step, notes, integrand=weighted, label=label)

    def _values(self, points: Values, box: Box, label: str) -> Values:
        f, apart = self._function(box)
        if apart or may_take_apart(self.f, box.size):
            try:
                parts = entries(points)
                values = capture(f, parts, label, self.vectorized, advice=_ADVICE)
                values = with_doubt(values, f, parts, label, self.vectorized)
                return evolve(values, notes=values.notes + passed_over(self.f, box.size, label))
            except FunctionError:
                # What fails on coordinates may be written for the vector and a bound value.
                if apart or Parameters.of(f).count > 1:
                    raise
        return capture(f, points, label, self.vectorized, advice=_ADVICE, second=for_a_vector)

    def _variables(self, box: Box) -> list[str]:
        """What f calls its variables, if it has an argument for each."""
        names = list(map(str, box.symbols)) if is_sympy(self.f) else Parameters.of(self.f).required
        return list(names) if len(names) == box.size else []

    def _function(self, box: Box) -> tuple[Any, bool]:
        """The function to call, and whether it takes the coordinates as separate arguments."""
        f, count = self.f, box.size
        if not is_sympy(f):
            apart = count > 1 and Parameters.of(f).count >= count
            return f if box.bounded else overflow_as_nan(f), apart
        import sympy

        if box.symbols:
            return sympy.Lambda(tuple(box.symbols), f), bool(box.shape)
        if isinstance(f, sympy.Lambda):
            return f, bool(box.shape) and len(f.variables) == count and not f.has(sympy.Indexed)
        if not box.shape or f.has(sympy.Indexed) or not f.free_symbols:
            return f, False
        symbols = sorted(f.free_symbols, key=lambda each: (len(str(each)), str(each)))
        ordered = _in_plain_order([str(each) for each in symbols])
        interchangeable = len(set(zip(box.low, box.high, strict=True))) == 1
        if len(symbols) != count or not (ordered or interchangeable):
            raise FunctionError(
                f"{self!r}: it is not clear which of the symbols {symbols} goes with which pair. "
                "Write each as (symbol, start, end), and give the others values with bind."
            )
        return sympy.Lambda(tuple(symbols), f), True


def _in_plain_order(names: Sequence[str]) -> bool:
    """Whether the names are x, y, z, or one stem with numbers."""
    stems = {re.sub(r"\d+$", "", name) for name in names}
    return len(stems) == 1 or list(names) == ["x", "y", "z"][: len(names)]


def _against(batch: Any, values: Any) -> Any:
    """One number for each draw, shaped to broadcast against `values`."""
    return batch[(slice(None), *[None] * (values.ndim - 1))] if values.ndim > 1 else batch


def _scaled(node: Node, factor: Node) -> Node:
    # Where the limits meet, f counts for nothing and may not be defined.
    return build(lambda y, w: np.where(_against(w, y) != 0, y * _against(w, y), 0.0), node, factor)


def _as_real(values: Values) -> Values:
    """The values, with the real and the imaginary part of complex ones as named outputs."""
    if not any(node.dtype.kind == "c" for node in values.nodes):
        return values
    if values.names is None:
        whole = values.nodes[0]
        if len(values.nodes) > 1:
            whole = make("concatenate", *map(flat, values.nodes), axis=1)
        parts = {part: make(part, whole) for part in ("real", "imag")}
    else:
        parts = {}
        for name, node in zip(values.names, values.nodes, strict=True):
            if node.dtype.kind != "c":
                parts[name] = node
            else:
                parts |= {f"{name}_{part}": make(part, node) for part in ("real", "imag")}
        if len(parts) < sum(1 + (node.dtype.kind == "c") for node in values.nodes):
            raise FunctionError(f"integral: the parts of {list(values.names)} would share a name.")
    return evolve(values, nodes=tuple(parts.values()), names=tuple(parts))


def _weighted(node: Node, weight: Node, inside: Node | None) -> Node:
    # Far out the weight can overflow, where a value of 0 must stay 0.
    counts = build(lambda y: y != 0, node)
    if inside is not None:
        counts = build(lambda counts, inside: counts & _against(inside, counts), counts, inside)
    return build(lambda c, y, w: np.where(c, y * _against(w, y), 0.0), counts, node, weight)


@np.errstate(all="ignore")
def _decayed(values: Values, x: Node, box: Box) -> list[Node]:
    """The values, with 0 for the NaN that overflow gives far beyond where they have died away.

    Such is exp(x)·exp(-x²) at x = 800. Any other NaN is left to be reported.
    """
    limits = np.array([np.full(box.size, -np.inf), np.full(box.size, np.inf)])
    centre = box.interior.ravel()
    for side, axis in np.argwhere(np.isinf([box.low.ravel(), box.high.ravel()])):
        ray = np.tile(centre, (len(_DISTANCES), 1))
        ray[:, axis] += _DISTANCES if side else -_DISTANCES
        try:
            parts = evaluate(values.nodes, {x: ray.reshape(-1, *box.shape)})
        except FunctionError:
            continue
        sizes = np.hstack([np.abs(part.reshape(len(ray), -1) * 1.0) for part in parts])
        if (quiet := quiet_before_nan(sizes * _DISTANCES[:, None])) is not None:
            limits[side, axis] = ray[quiet, axis]
    if np.isinf(limits).all():
        return list(values.nodes)
    near = build(
        evolve(box, low=limits[0].reshape(box.shape), high=limits[1].reshape(box.shape)).holds, x
    )
    return [
        build(lambda y, near: np.where(np.isnan(y) & ~_against(near, y), 0.0, y), node, near)
        for node in values.nodes
    ]
