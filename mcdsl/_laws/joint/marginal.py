"""A marginal's draws at given ranks, which must rise with them."""

import math
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._laws.base import SMALLEST_UNIFORM, Law
from mcdsl._laws.builtin.choice import Choice
from mcdsl._laws.builtin.closed_form import Exponential, Pareto, Weibull
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.from_functions.transformed import InverseCDF
from mcdsl._laws.joint.copula import Tails
from mcdsl._laws.scalar import Affine, ScalarLaw

_SCORES = np.linspace(-7, 7, 2801)
_ROUNDING = 1e-12


@frozen(eq=False)
class Marginal:
    """`direction` is -1 for the coordinates at which the law falls as its noise rises."""

    law: Law
    direction: Any

    @classmethod
    def of(cls, law: Law) -> "Marginal":
        is_apart = isinstance(law, ScalarLaw | InverseCDF | Choice) or not law.draw_shape
        is_apart &= not isinstance(law, Choice) or law.replace
        if law.noise is None or law.noise.shape != law.draw_shape or not is_apart:
            raise ArgumentError(
                f"Joint: a marginal needs a quantile function, and {law!r} has none. Give a law of "
                "one number, or several of them with size=. InverseCDF takes your own quantiles."
            )
        return cls(law, _direction(law))

    @property
    def size(self) -> int:
        return math.prod(self.law.draw_shape)

    def at(self, ranks: Any) -> Any:
        """The draws at normal scores or `Tails`, which have a column for each coordinate."""
        law = self.law
        inner = law.law if isinstance(law, Affine) else law
        if isinstance(ranks, Tails) and isinstance(inner, Uniform | Exponential | Weibull | Pareto):
            # These quantiles are quicker than the way round through a normal score.
            below, above = (
                np.maximum(self._shaped(each), SMALLEST_UNIFORM)
                for each in (ranks.below, ranks.above)
            )
            return np.where(below < above, law.quantile(below), law.upper_quantile(above))  # type: ignore[attr-defined]
        scores = self._shaped(ranks.scores if isinstance(ranks, Tails) else ranks)
        return law.from_normal(scores if np.all(self.direction == 1) else scores * self.direction)

    def _shaped(self, columns: Any) -> Any:
        shape = self.law.draw_shape
        if len(shape) > 1:
            return columns.reshape(len(columns), *shape)
        return columns if shape else columns[:, 0]


@np.errstate(all="ignore")
def _direction(law: Law) -> Any:
    if isinstance(law, Affine):
        return np.sign(law.parameters[0]) * _direction(law._inner)
    if isinstance(law, ScalarLaw | Choice):
        return 1.0
    one = InverseCDF(law.f) if isinstance(law, InverseCDF) else law
    draws = np.asarray(one.from_normal(_SCORES), float)
    steps, slack = np.diff(draws), _ROUNDING * np.abs(draws[1:])
    if (falls := (steps < -slack).any()) and (steps > slack).any():
        raise ArgumentError(
            f"Joint: {law!r} both rises and falls with its noise, so its quantiles are unknown. "
            "Join the law inside it, and derive this one from that input."
        )
    return -1.0 if falls else 1.0
