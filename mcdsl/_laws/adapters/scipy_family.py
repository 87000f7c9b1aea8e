"""scipy's frozen distributions, given parameters that may be nodes."""

from __future__ import annotations

import inspect
import re
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from mcdsl._errors import ArgumentError
from mcdsl._graph.node import Node
from mcdsl._laws.adapters.foreign import foreign_law
from mcdsl._laws.adapters.from_scipy import SAME_PARAMETERS, Frozen, family_name, frozen_law
from mcdsl._laws.base import Law
from mcdsl._laws.builtin.closed_form import LogNormal
from mcdsl._laws.builtin.gamma_family import Gamma
from mcdsl._laws.dependent.quantiles import VaryingQuantile
from mcdsl._laws.dependent.scores import Scores
from mcdsl._laws.dependent.shapes import affine, combined, common_shape
from mcdsl._laws.dependent.solvers import by_tail
from mcdsl._laws.mixed import Mixed
from mcdsl._laws.parameters import NUMBER, POSITIVE, Rule
from mcdsl._types import Array, Shape
from mcdsl._values import Value

if TYPE_CHECKING:
    from mcdsl._laws.dependent.scope import Scope

# The first has a `loc` and a `scale` that are no plain shift and stretch, the second takes a list.
_REFUSED = ("levy_stable", "poisson_binom")
_COST = 2000.0
_ALLOWED: Rule = (np.isfinite, "within the domain that scipy gives it")


def scipy_call(given: Any) -> Mixed | None:
    """The call that froze `given`, if it is a frozen distribution of one number."""
    if not isinstance(getattr(given, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return None
    return Mixed.of(ScipyFamily(given.dist), *given.args, **given.kwds)


class ScipyFamily(Value):
    """Called with numbers, it gives the law."""

    def __init__(self, family: Any) -> None:
        stock = getattr(stats, str(family.name), None)
        self._is_stock = type(stock) is type(family) and (stock.a, stock.b) == (family.a, family.b)  # type: ignore[union-attr]
        self._family: Any = stock if self._is_stock else family
        self._shapes = re.findall(r"\w+", family.shapes or "")
        self.__name__ = family_name(family)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        # Freezing copies a family, so one of the user's own is known by its class and its ends.
        return (self.__name__, type(self._family), self._family.a, self._family.b), {}

    @property
    def __signature__(self) -> inspect.Signature:
        kind, defaults = inspect.Parameter.POSITIONAL_OR_KEYWORD, {"loc": 0, "scale": 1}
        names = [*self._shapes, "loc", *["scale"] * isinstance(self._family, stats.rv_continuous)]
        empty = inspect.Parameter.empty
        return inspect.Signature(
            [inspect.Parameter(name, kind, default=defaults.get(name, empty)) for name in names]
        )

    def __call__(self, **arguments: Any) -> Law:
        return frozen_law(self._family, (), arguments)

    def _drawn(self, scope: Scope, law: Mixed) -> Node:
        if self._family.name in _REFUSED:
            raise ArgumentError(f"{law.name} cannot have parameters that differ between draws.")
        shapes = [scope.parameter(law, name, NUMBER) for name in self._shapes]
        loc = (
            law.arguments["loc"]
            if type(law.arguments["loc"]) is int
            else scope.parameter(law, "loc")
        )
        scale = scope.parameter(law, "scale", POSITIVE) if "scale" in law.arguments else 1
        size = common_shape([*shapes, loc, scale], law.name)
        return affine(self._standard(scope, shapes, size), scale, loc)

    def _standard(self, scope: Scope, shapes: list[Any], size: Shape) -> Node:
        name = self._family.name if self._is_stock else None
        if not any(isinstance(each, Node) for each in shapes):
            law: Any = frozen_law(self._family, tuple(shapes), {})
            return scope.root(law if law.draw_shape == size else law.resized(size))
        if name in SAME_PARAMETERS:
            return scope.drawn(Mixed.of(SAME_PARAMETERS[name], *shapes, size=size or None))
        if name == "lognorm":
            return scope.drawn(Mixed.of(LogNormal, 0, *shapes, size=size or None))
        if name == "chi2":
            return scope.drawn(Mixed.of(Gamma, affine(shapes[0], 0.5, 0), 2, size=size or None))
        is_count = isinstance(self._family, stats.rv_discrete)
        identity = repr(self._arguments())
        refusal = VaryingQuantile("scipy_refusal", _zeros, self._allows, False, 50.0, identity)
        label = f"{self.__name__}: {' or '.join(self._shapes)}"
        scope.require(combined(refusal, 0.0, *shapes), _ALLOWED, label)
        quantile = VaryingQuantile(
            "scipy_of_normal", self._solved, self._allows, is_count, _COST, identity
        )
        return combined(
            quantile, scope.root(Scores(size, jumps=is_count, source=self.__name__)), *shapes
        )

    def _allows(self, *shapes: Array) -> Any:
        return ~np.isnan(self._family.support(*shapes)[0]) & np.ones(len(shapes[0]), bool)

    def _solved(self, score: Array, *shapes: Array) -> Array:
        return by_tail(self._untabled, score, *shapes)

    def _untabled(self, *shapes: Array) -> Law:
        family = stats.vonmises_line if self._family is stats.vonmises else self._family
        law = foreign_law(Frozen(family, shapes))
        vars(law)["_columns"] = None
        return law


def _zeros(score: Array, *shapes: Array) -> Array:
    return np.zeros(len(score))
