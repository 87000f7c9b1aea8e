"""A law of one number, stretched and shifted: what `4 + Exponential(4)` builds."""

import functools
from typing import Any, ClassVar, Self

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.scalar import FINITE, Rule, ScalarLaw
from mcdsl._types import Array, Shape
from mcdsl._values import Value, exact_number, spell, value_class

_NOT_ZERO: Rule = (lambda x: np.isfinite(x) & (x != 0), "finite and not zero")


@value_class
class Stretch(Value):
    """The function x ↦ factor·x + shift."""

    factor: Any
    shift: Any

    def __call__(self, x: Any) -> Any:
        stretched = x if np.ndim(self.factor) == 0 and self.factor == 1 else x * self.factor
        return stretched if np.ndim(self.shift) == 0 and self.shift == 0 else stretched + self.shift


@value_class
class Affine(ScalarLaw):
    """The law of factor·X + shift. Arrays give each coordinate an independent X of its own.

    Attributes:
        text: how the user wrote it, where that was a scipy distribution with `loc` and `scale`.
    """

    law: Any
    factor: Any = 1
    shift: Any = 0
    text: str | None = None
    _rules: ClassVar[dict[str, Rule]] = {"factor": _NOT_ZERO, "shift": FINITE}

    def __repr__(self) -> str:
        if self.text is not None:
            return self.text
        text, factor = repr(self.law), spell(self.factor)
        if factor != "1":
            text = f"{_bracketed(factor)} * {_bracketed(text)}"
        shift = spell(self.shift)
        if shift.startswith("-") and " " not in shift:
            return f"{text} - {shift[1:]}"
        return text if shift == "0" else f"{shift} + {text}"

    @property
    def size(self) -> Shape | None:
        return np.broadcast_shapes(self.law.draw_shape, *map(np.shape, self.parameters)) or None

    @functools.cached_property
    def _inner(self) -> Any:
        same = self.law.draw_shape == self.draw_shape
        return self.law if same else self.law.resized(self.draw_shape)

    @functools.cached_property
    def f(self) -> Stretch:
        whole = (np.all((each % 1 == 0) & (np.abs(each) < 2**31)) for each in self.parameters)
        if self.discrete and all(whole):
            return Stretch(*(np.asarray(each, np.int64)[()] for each in self.parameters))
        return Stretch(*self.parameters)

    def _validate(self) -> None:
        shapes = [self.law.draw_shape, *map(np.shape, self.parameters)]
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise ArgumentError(f"{self!r}: the shapes {shapes} do not broadcast.") from None

    @np.errstate(all="ignore")
    def _original(self, x: Any) -> Any:
        factor, shift = self.parameters
        original = (x - shift) / factor
        if not self.discrete:
            return original
        whole = np.rint(original)
        return np.where(np.abs(original - whole) < 1e-9, whole, original)

    def _either(self, increasing: Any, decreasing: Any) -> Any:
        """One of two lazy values for each coordinate, by the sign of the factor."""
        rising = np.asarray(self.parameters[0]) > 0
        if rising.all() or not rising.any():
            return increasing() if rising.all() else decreasing()
        return np.where(rising, increasing(), decreasing())

    def equivalent(self) -> Law:
        from mcdsl._laws.from_functions.transformed import Transformed

        return Transformed(self._inner, self.f)

    def resized(self, shape: Shape) -> Self:
        return type(self)(self.law.resized(shape), self.factor, self.shift)

    def marginal(self, index: tuple[int, ...]) -> Self:
        factor, shift = (
            np.broadcast_to(each, self.draw_shape)[index].item() if np.ndim(each) else each
            for each in self.parameters
        )
        return type(self)(self._inner.marginal(index), factor, shift)

    @property
    def noise(self) -> Noise | None:
        return self._inner.noise  # type: ignore[no-any-return]

    @property
    def has_sampler(self) -> bool:
        return bool(self._inner.has_sampler)

    @property
    def discrete(self) -> bool:
        return bool(self.law.discrete)

    @property
    def support(self) -> tuple[Any, Any]:
        first, second = map(self.f, self._inner.support)
        return np.minimum(first, second), np.maximum(first, second)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.asarray(self.f(self._inner.sample(rng, n)))

    def transform(self, noise: Any) -> Any:
        return self.f(self._inner.transform(noise))

    def from_normal(self, normal: Any) -> Any:
        return self.f(self._inner.from_normal(normal))

    def to_noise(self, draws: Any) -> Any:
        return self._inner.to_noise(self._original(draws))

    def quantile(self, below: Any) -> Any:
        law = self._inner
        return self.f(self._either(lambda: law.quantile(below), lambda: law.upper_quantile(below)))

    def upper_quantile(self, above: Any) -> Any:
        law = self._inner
        return self.f(self._either(lambda: law.upper_quantile(above), lambda: law.quantile(above)))

    def cdf(self, x: Any) -> Any:
        law, x = self._inner, self._original(x)
        return self._either(
            lambda: law.cdf(x), lambda: 1 - law.cdf(np.ceil(x) - 1 if self.discrete else x)
        )

    def log_pdf(self, x: Any) -> Any:
        log_pdf = self._inner.log_pdf(self._original(x))
        return log_pdf if self.discrete else log_pdf - np.log(np.abs(self.parameters[0]))

    def symbolic_density(self, x: Any) -> Any:
        factor, shift = map(exact_number, self.parameters)
        density = self.law.symbolic_density((x - shift) / factor)
        return density if self.discrete else density / abs(factor)


def _bracketed(text: str) -> str:
    return f"({text})" if " + " in text or " - " in text else text
