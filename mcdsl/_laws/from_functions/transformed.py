"""The laws that users build from a function: of another law's draw, or of a uniform."""

import functools
from typing import Any

import numpy as np

from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.adapters.ancestry import ancestors
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.from_functions.held_function import HeldFunction, require_function
from mcdsl._laws.from_functions.pushforward import Pushforward
from mcdsl._laws.parameters import size_shape
from mcdsl._types import Shape
from mcdsl._values import value_class


@value_class
class Transformed(Pushforward):
    """The law of f(X), where X has the law `law`.

    It shares the base noise of `law`, so mirrors, strata and Sobol points carry over. It has a
    density, and so can be a proposal, where `f` is a smooth monotone function of one number.

    >>> from mcdsl._laws import Bernoulli
    >>> Transformed(Bernoulli(0.5, size=10), lambda coins: coins.sum(axis=-1)).draw_shape
    ()
    """

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_ancestors", ancestors(self.law))
        object.__setattr__(self, "law", as_law(self.law, "Transformed"))
        require_function(self.f, "Transformed: f")


@value_class
class InverseCDF(Transformed):
    """The law of quantile(U), for a U that is uniform strictly between 0 and 1.

    `quantile` is a function of one number, and `size` gives independent draws of it. U comes no
    nearer to 1 than 1e-16, which bounds how far into its upper tail the law reaches.

    >>> weibull = InverseCDF(lambda u: np.sqrt(-np.log1p(-u)))
    >>> weibull.transform(np.array([0.5])).round(4)
    array([0.8326])
    """

    def __init__(self, quantile: Any, size: Any = None) -> None:
        require_function(quantile, "InverseCDF: quantile")
        size_shape(size, "InverseCDF")
        self.__attrs_init__(Uniform(size=size), quantile)  # type: ignore[attr-defined]

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.f,), {} if self.law.size is None else {"size": self.law.size}

    @functools.cached_property
    def _function(self) -> HeldFunction:
        return HeldFunction(self.f, Uniform(), repr(self))

    @property
    def draw_shape(self) -> Shape:
        return (*self.law.draw_shape, *self._function.draw_shape)

    def _applied(self, draws: Any) -> Any:
        if not self.law.draw_shape:
            return self._function(draws)
        values = self._function(np.asarray(draws).ravel())
        return values.reshape(*draws.shape, *values.shape[1:])
