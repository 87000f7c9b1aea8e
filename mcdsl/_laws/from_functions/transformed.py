"""The law of a function of another law's draw."""

import functools
from typing import Any, Self

import attrs
import numpy as np

from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.base import Law, Noise, Placement, sum_over_coordinates
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.from_functions.held_function import HeldFunction, require_function
from mcdsl._laws.from_functions.monotone import Monotone
from mcdsl._laws.scalar import size_shape
from mcdsl._types import Array, Shape
from mcdsl._values import spell, value_class


@value_class
class Transformed(Law):
    """The law of f(X), where X has the law `law`.

    It shares the base noise of `law`, so mirrors, strata and Sobol points carry over. It has a
    density, and so can be a proposal, where `f` is a smooth monotone function of one number.

    >>> from mcdsl._laws import Bernoulli
    >>> Transformed(Bernoulli(0.5, size=10), lambda coins: coins.sum(axis=-1)).draw_shape
    ()
    """

    law: Any
    f: Any

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "law", as_law(self.law, "Transformed"))
        require_function(self.f, "Transformed: f")

    @functools.cached_property
    def _function(self) -> HeldFunction:
        return HeldFunction(self.f, self.law, f"Transformed(..., {spell(self.f)})")

    def _applied(self, draws: Any) -> Any:
        return self._function(draws)

    def _monotone(self) -> Monotone:
        # Never kept, because `f` may read a global that is edited between runs.
        return Monotone.of(self._function.law, self._function)

    def require_bound(self) -> None:
        self.law.require_bound()

    @property
    def draw_shape(self) -> Shape:
        return self._function.draw_shape

    @property
    def noise(self) -> Noise | None:
        return self.law.noise  # type: ignore[no-any-return]

    @property
    def has_sampler(self) -> bool:
        return bool(self.law.has_sampler)

    @property
    def discrete(self) -> bool:
        return bool(self.law.discrete)

    @property
    def support(self) -> tuple[Any, Any]:
        try:
            return self._monotone().support
        except NotImplementedError:
            return super().support

    @property
    def caveats(self) -> tuple[Any, ...]:
        return (*self.law.caveats, *self._function.notes)

    def suited_to(self, placement: Placement) -> Self:
        suited = self.law.suited_to(placement)
        return self if suited is self.law else attrs.evolve(self, law=suited)  # type: ignore[misc]

    def transform(self, noise: Any) -> Any:
        return self._applied(self.law.transform(noise))

    def from_normal(self, normal: Any) -> Any:
        return self._applied(self.law.from_normal(normal))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.asarray(self._applied(self.law.sample(rng, n)))

    def to_noise(self, draws: Any) -> Any:
        x = self._monotone().inverse(np.ravel(np.asarray(draws)))[0]
        return self.law.to_noise(x.reshape(draws.shape))

    def log_density(self, draws: Any) -> Any:
        log_pdf = self._monotone().log_density(np.ravel(np.asarray(draws)))
        return sum_over_coordinates(log_pdf.reshape(draws.shape))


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
