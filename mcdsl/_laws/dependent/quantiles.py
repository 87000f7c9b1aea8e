"""Quantile functions whose parameters may be graphs, each as one operation.

They take a standard normal score, and work value by value on arrays or their stand-ins. Where a
parameter is outside its domain they give NaN, or a count of -1: see `required`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._graph.node import Node, Op
from mcdsl._graph.tracing.stand_in import Traced, elementwise
from mcdsl._laws.builtin.counts import Binomial, Poisson
from mcdsl._laws.builtin.gamma_family import Beta, StudentT
from mcdsl._laws.dependent import solvers
from mcdsl._laws.parameters import POSITIVE, Rule, require_obeyed
from mcdsl._types import Array, Function

_MOST_DRAWS = 2**15
_STEP = 1e-5


@frozen(eq=False)
class VaryingQuantile:
    """Called with a score and the parameters.

    Attributes:
        solve: gives the quantiles for flat arrays of valid values.
        allows: tells, from the parameters, which values are valid.
        cost: rough nanoseconds for each value.
        identity: tells it from others of its name.
    """

    name: str
    solve: Function
    allows: Callable[..., Any]
    discrete: bool
    cost: float
    identity: object = None

    def __call__(self, score: Any, *parameters: Any) -> Any:
        if any(isinstance(each, Traced) for each in (score, *parameters)):
            return elementwise(self._op(len(parameters)), score, *parameters)
        whole = np.broadcast_arrays(*(np.asarray(each, float) for each in (score, *parameters)))
        flat = [each.ravel("F") for each in whole]
        with np.errstate(all="ignore"):
            if (valid := self.allows(*flat[1:]) & ~np.isnan(flat[0])).all():
                values = self.solve(*flat)
            else:
                values = np.full(len(valid), -1 if self.discrete else np.nan)
                values[valid] = self.solve(*(each[valid] for each in flat))
        return values.astype(np.int64 if self.discrete else float).reshape(
            whole[0].shape, order="F"
        )

    def _op(self, count: int) -> Op:
        slopes = tuple(functools.partial(self._slope, place) for place in range(count + 1))
        return Op(
            self.name,
            self,
            "fresh",
            self.cost,
            self.identity,
            most_draws=_MOST_DRAWS,
            partials=None if self.discrete else slopes,
        )

    def _slope(self, place: int, tangent: Any, result: Any, *args: Any) -> Any:
        """By a central difference, since no formula gives the slope by a shape."""
        step = (np.abs(args[place]) + (args[place] == 0)) * _STEP if place else _STEP
        ahead, behind = (
            self(*args[:place], args[place] + side * step, *args[place + 1 :]) for side in (1, -1)
        )
        return tangent * (ahead - behind) / (2 * step)


def _obeyed(rules: Sequence[Rule], *parameters: Array) -> Any:
    return np.logical_and.reduce([rule[0](p) for rule, p in zip(rules, parameters, strict=True)])


def _built_in(name: str, kind: Any, cost: float, solve: Function | None = None) -> VaryingQuantile:
    exact = functools.partial(solvers.by_tail, functools.partial(solvers.unchecked, kind))
    allows = functools.partial(_obeyed, tuple(kind._rules.values()))
    return VaryingQuantile(name, solve or exact, allows, kind in (Binomial, Poisson), cost)


gamma_of_normal = VaryingQuantile("gamma_of_normal", solvers.gamma, POSITIVE[0], False, 100.0)
beta_of_normal = _built_in("beta_of_normal", Beta, 1000.0)
student_of_normal = _built_in("student_of_normal", StudentT, 300.0)
poisson_of_normal = _built_in("poisson_of_normal", Poisson, 100.0, solvers.poisson)
binomial_of_normal = _built_in("binomial_of_normal", Binomial, 200.0, solvers.binomial)


@frozen(eq=False)
class _Requirement:
    rule: Rule
    label: str

    def __call__(self, values: Array) -> Array:
        require_obeyed(values, self.rule, self.label)
        return values


def required(values: Any, rule: Rule, label: str) -> Any:
    """`values`, of which any that breaks `rule` raises an error when it is computed."""
    requirement = _Requirement(rule, label)
    if not isinstance(values, Traced):
        requirement(np.atleast_1d(values))
        return values
    op = Op("required", requirement, "view", 1.0, (label, rule[1]), partials=(_same_tangent,))
    return Traced(Node(op, [values.node], {}, values.node.shape, values.dtype))


def _same_tangent(tangent: Any, *others: Any) -> Any:
    return tangent
