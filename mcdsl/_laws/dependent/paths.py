"""Processes, given parameters that may be nodes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._graph.loops import loop_node
from mcdsl._graph.node import Node, rewrite
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.dependent.scores import Scores
from mcdsl._laws.dependent.shapes import affine, combined, common_shape
from mcdsl._laws.mixed import Mixed, is_random
from mcdsl._laws.parameters import FINITE, NON_NEGATIVE, POSITIVE
from mcdsl._laws.processes.gaussian import GBM, Brownian
from mcdsl._laws.processes.heston import Heston
from mcdsl._laws.processes.sde import SDE
from mcdsl._types import Function

if TYPE_CHECKING:
    from mcdsl._laws.dependent.scope import Scope

_AS_A_COMPONENT = " In an SDE, make it one more component of x0, with no drift or diffusion."


def _fixed_arguments(law: Mixed, *varying: str, advice: str = "") -> dict[str, Any]:
    fixed = {name: each for name, each in law.arguments.items() if name not in varying}
    for name, each in fixed.items():
        if is_random(each):
            raise ArgumentError(
                f"{law.name}: {name} must be the same for every draw. Only "
                f"{', '.join(varying)} may be random.{advice}"
            )
    return fixed


def _gaussian(scope: Scope, law: Mixed) -> Node:
    """Both are functions of a standard Brownian motion, which `Multilevel` can refine."""
    first, rule = ("s0", POSITIVE) if law.kind is GBM else ("x0", FINITE)
    fixed = _fixed_arguments(law, first, "drift", "volatility")
    rules = {first: rule, "drift": FINITE, "volatility": NON_NEGATIVE}
    given = [scope.parameter(law, name, each) for name, each in rules.items()]
    if len(shape := common_shape(given, law.name, fixed.get("components"))) > 1:
        raise ArgumentError(f"{law.name}: give one number, or one for each component.")
    motion = scope.root(Brownian(**{**fixed, "components": shape[0] if shape else None}))
    times = scope.laws[motion].grid  # type: ignore[attr-defined]
    start, drift, volatility = map(_along_time, given)
    if law.kind is Brownian:
        return affine(motion, volatility, _formula(lambda a, b: a + b * times, start, drift))
    trend = _formula(lambda rate, size: (rate - np.square(size) / 2) * times, drift, volatility)
    return affine(combined(np.exp, affine(motion, volatility, trend)), start, 0)


def _along_time(parameter: Any) -> Any:
    if isinstance(parameter, Node):
        return make("reshape", parameter, shape=(*parameter.shape, 1))
    return parameter[:, None] if np.ndim(parameter) else parameter


def _formula(function: Function, *operands: Any) -> Any:
    is_graph = any(isinstance(each, Node) for each in operands)
    return combined(function, *operands) if is_graph else function(*operands)


def _sde(scope: Scope, law: Mixed) -> Node:
    fixed = _fixed_arguments(law, "x0", advice=_AS_A_COMPONENT)
    start = scope.parameter(law, "x0")
    return _started(scope, SDE(x0=scope.examples(start)[0], **fixed), [start])


def _heston(scope: Scope, law: Mixed) -> Node:
    fixed = _fixed_arguments(law, "s0", "drift", "v0", advice=_AS_A_COMPONENT)
    s0, drift, v0 = given = [
        scope.parameter(law, e, Heston._rules[e]) for e in ("s0", "drift", "v0")
    ]
    if common_shape(given, "Heston"):
        raise ArgumentError("Heston: s0, drift and v0 must each be one number for each draw.")
    process = Heston(1, 0, scope.examples(v0).mean() if isinstance(v0, Node) else v0, **fixed)
    growth = _formula(lambda a, b: a * np.exp(b * process.grid), *map(_along_time, (s0, drift)))
    return affine(_started(scope, process, [None, v0]), growth, 0)


def _started(scope: Scope, process: Any, starts: list[Any]) -> Node:
    """The paths of a time loop, from those of `starts` that are nodes."""
    process = process.suited_to(scope.placement)
    noise = scope.root(Scores(process.noise.shape, notes=process.caveats))

    def restarted(node: Node) -> Node:
        if node.op.loop is None:
            return node
        pairs = zip(starts, node.args[1:], strict=True)
        return loop_node(
            node.op, node.args[:1], [a if isinstance(a, Node) else b for a, b in pairs]
        )

    return rewrite([build(process.transform, noise)], restarted)[0]


RULES: dict[Any, Function] = {Brownian: _gaussian, GBM: _gaussian, SDE: _sde, Heston: _heston}
