"""The law of a function of another law's draw."""

import functools
from typing import Any, Self

import attrs
import numpy as np

from mcdsl._laws.base import Law, Noise, Placement
from mcdsl._laws.held_function import HeldFunction, require_function
from mcdsl._types import Array, Shape
from mcdsl._values import spell, value_class


@value_class
class Transformed(Law):
    """The law of f(X), where X has the law `law`.

    It shares the base noise of `law`, so mirrors, strata and Sobol points carry over.

    >>> from mcdsl._laws import Bernoulli
    >>> Transformed(Bernoulli(0.5, size=10), lambda coins: coins.sum(axis=-1)).draw_shape
    ()
    """

    law: Any
    f: Any

    def __attrs_post_init__(self) -> None:
        from mcdsl._laws.adapt import as_law

        object.__setattr__(self, "law", as_law(self.law, "Transformed"))
        require_function(self.f, "Transformed: f")

    @functools.cached_property
    def _function(self) -> HeldFunction:
        return HeldFunction(self.f, self.law, f"Transformed(..., {spell(self.f)})")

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
    def caveats(self) -> tuple[Any, ...]:
        return (*self.law.caveats, *self._function.notes)

    def suited_to(self, placement: Placement) -> Self:
        suited = self.law.suited_to(placement)
        return self if suited is self.law else attrs.evolve(self, law=suited)

    def transform(self, noise: Any) -> Any:
        return self._function(self.law.transform(noise))

    def from_normal(self, normal: Any) -> Any:
        return self._function(self.law.from_normal(normal))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.asarray(self._function(self.law.sample(rng, n)))
