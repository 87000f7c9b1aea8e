"""The law of a function of another law's draw."""

import functools
from typing import Any, Self

import attrs
import numpy as np

from mcdsl._laws.base import Law, Noise, Placement, sum_over_coordinates
from mcdsl._laws.from_functions.held_function import HeldFunction
from mcdsl._laws.from_functions.monotone import Monotone
from mcdsl._types import Array, Function, Shape
from mcdsl._values import spell, value_class


@value_class
class Pushforward(Law):
    """The law of f(X), for one of this package's own laws.

    The adapters build other libraries' laws from it, and `Transformed` accepts theirs in turn.
    """

    law: Any
    f: Any

    def __repr__(self) -> str:
        return super().__repr__().replace("Pushforward(", "Transformed(", 1)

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
    def inexactness(self) -> float:
        return float(self.law.inexactness)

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

    @property
    def _inner_and_function(self) -> tuple[Law, Function]:
        return self.law, self._applied

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.asarray(self._applied(self.law.sample(rng, n)))

    def to_noise(self, draws: Any) -> Any:
        x = self._monotone().inverse(np.ravel(np.asarray(draws)))[0]
        return self.law.to_noise(x.reshape(draws.shape))

    def log_density(self, draws: Any) -> Any:
        log_pdf = self._monotone().log_density(np.ravel(np.asarray(draws)))
        return sum_over_coordinates(log_pdf.reshape(draws.shape))
