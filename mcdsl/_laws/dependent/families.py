"""The laws of one number, given parameters that may be nodes.

Where a parameter only shifts or scales, the leaf is the family's standard law, which keeps its
sampler, its tables and its exact means.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._graph.node import Node
from mcdsl._graph.tracing.capture import formula
from mcdsl._laws.builtin.closed_form import Exponential, LogNormal, Pareto, Weibull
from mcdsl._laws.builtin.counts import Bernoulli, Binomial, Poisson
from mcdsl._laws.builtin.gamma_family import Beta, Gamma, StudentT
from mcdsl._laws.builtin.normal import Normal
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.dependent import quantiles
from mcdsl._laws.dependent.scores import Scores
from mcdsl._laws.dependent.shapes import affine, combined, common_shape
from mcdsl._laws.dependent.solvers import GAMMA_ERROR
from mcdsl._laws.from_functions.pushforward import Pushforward
from mcdsl._laws.mixed import Mixed
from mcdsl._laws.parameters import POSITIVE
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._types import Function, Shape

if TYPE_CHECKING:
    from mcdsl._laws.dependent.scope import Scope


def parameters_of(scope: Scope, law: Mixed) -> tuple[list[Any], Shape]:
    """A built-in law's parameters, and the shape of its draw."""
    given = [scope.parameter(law, name, rule) for name, rule in law.kind._rules.items()]
    return given, common_shape(given, law.name, law.arguments["size"])


def _normal(scope: Scope, law: Mixed) -> Node:
    (mean, std), shape = parameters_of(scope, law)
    return affine(scope.root(Normal(size=shape or None)), std, mean)


def _uniform(scope: Scope, law: Mixed) -> Node:
    (low, high), shape = parameters_of(scope, law)
    width = high if type(low) is float and not low else combined(np.subtract, high, low)
    scope.require(width, POSITIVE, "Uniform: high - low")
    return affine(scope.root(Uniform(size=shape or None)), width, low)


def _exponential(scope: Scope, law: Mixed) -> Node:
    (rate,), shape = parameters_of(scope, law)
    return combined(np.divide, scope.root(Exponential(size=shape or None)), rate)


def _of_power(inverse: Function, scope: Scope, law: Mixed) -> Node:
    """A law with a shape and a scale, of which `inverse` gives the draw at a scale of 1."""
    (power, scale), shape = parameters_of(scope, law)
    if not isinstance(power, Node):
        return affine(scope.root(law.kind(power, size=shape or None)), scale, 0)
    leaf = Scores(shape, GAMMA_ERROR) if law.kind is Gamma else Exponential(size=shape or None)
    return affine(combined(inverse, scope.root(leaf), power), scale, 0)


def _of_score(quantile: Function, scope: Scope, law: Mixed) -> Node:
    given, shape = parameters_of(scope, law)
    is_count = law.kind in (Bernoulli, Binomial, Poisson)
    return combined(quantile, scope.root(Scores(shape, jumps=is_count)), *given)


def _bernoulli(score: Any, p: Any) -> Any:
    from scipy.special import ndtri

    return (score > -ndtri(p)).astype(np.int64)


def _stretched(scope: Scope, law: Mixed) -> Node:
    given, inner = law.arguments, law.arguments["law"]
    factor, shift = (
        given[name] if type(given[name]) is int else scope.parameter(law, name)
        for name in ("factor", "shift")
    )
    if isinstance(inner, ScalarLaw):
        # As for numbers, each coordinate has a draw of its own.
        shape = common_shape([factor, shift, np.empty(inner.draw_shape)], law.name)
        inner = inner if shape == inner.draw_shape else inner.resized(shape)
    node = scope.drawn(inner)
    if common_shape([node, factor, shift], law.name) != node.shape:
        raise ArgumentError(
            f"{inner!r} draws the shape {node.shape}, and is shifted or scaled by a larger array. "
            "Give it that size=, or derive the result from it as an input of its own."
        )
    return affine(node, factor, shift)


def _transformed(scope: Scope, law: Mixed) -> Node:
    node = scope.drawn(law.arguments["law"])
    inputs, label = scope.inputs([node]), "Transformed: f"
    values = inputs.capture(law.arguments["f"], label)
    return values.nodes[0] if len(values.nodes) == 1 else formula(_joined, label, *values.nodes)


def _joined(*parts: Any) -> Any:
    return np.stack(parts, axis=-1)


RULES: dict[Any, Function] = {
    None: _stretched,
    Pushforward: _transformed,
    Normal: _normal,
    LogNormal: lambda scope, law: combined(np.exp, _normal(scope, law)),
    Uniform: _uniform,
    Exponential: _exponential,
    Weibull: functools.partial(_of_power, lambda hazard, shape: np.power(hazard, 1 / shape)),
    Pareto: functools.partial(_of_power, lambda hazard, shape: np.exp(hazard / shape)),
    Gamma: functools.partial(_of_power, quantiles.gamma_of_normal),
    Beta: functools.partial(_of_score, quantiles.beta_of_normal),
    StudentT: functools.partial(_of_score, quantiles.student_of_normal),
    Bernoulli: functools.partial(_of_score, _bernoulli),
    Binomial: functools.partial(_of_score, quantiles.binomial_of_normal),
    Poisson: functools.partial(_of_score, quantiles.poisson_of_normal),
}
