"""A vector whose coordinates have different laws of one number."""

import math
from typing import Any

import numpy as np

from mcdsl._laws.base import Law, Noise
from mcdsl._types import Array, Shape
from mcdsl._values import spell, value_class


@value_class
class Independent(Law):
    """One coordinate for each of `laws`."""

    laws: tuple[Law, ...]

    def __repr__(self) -> str:
        return spell(list(self.laws))

    def require_bound(self) -> None:
        for law in self.laws:
            law.require_bound()

    @property
    def draw_shape(self) -> Shape:
        return (len(self.laws),)

    @property
    def noise(self) -> Noise | None:
        noises = {law.noise for law in self.laws}
        if any(noise is None or noise.shape for noise in noises):
            return None
        return Noise("uniform" if noises == {Noise("uniform")} else "normal", self.draw_shape)

    @property
    def has_sampler(self) -> bool:
        return len({law.noise for law in self.laws}) > 1 or any(
            law.has_sampler or self.noise is None for law in self.laws
        )

    @property
    def inexactness(self) -> float:
        return math.hypot(*(law.inexactness for law in self.laws))

    @property
    def discrete(self) -> bool:
        return any(law.discrete for law in self.laws)

    @property
    def support(self) -> tuple[Any, Any]:
        low, high = np.array([law.support for law in self.laws], dtype=float).T
        return low, high

    @property
    def caveats(self) -> tuple[Any, ...]:
        return tuple(note for law in self.laws for note in law.caveats)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.stack([law.sample(rng, n) for law in self.laws]).T

    def transform(self, noise: Any) -> Any:
        if self.noise == Noise("normal", self.draw_shape):
            return self.from_normal(noise)
        return np.stack([law.transform(noise[:, i]) for i, law in enumerate(self.laws)], axis=-1)

    def from_normal(self, normal: Any) -> Any:
        return np.stack([law.from_normal(normal[:, i]) for i, law in enumerate(self.laws)], axis=-1)

    def log_density(self, draws: Any) -> Any:
        return sum(law.log_density(draws[:, i]) for i, law in enumerate(self.laws))
