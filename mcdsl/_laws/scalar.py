"""Laws of one number, and their arithmetic: `4 + Exponential(4)` is such a law again.

`size=` and array parameters make them into independent vectors.
"""

import functools
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._laws.base import Law, Noise, normal_to_uniform, sum_over_coordinates
from mcdsl._laws.from_functions.pushforward import Pushforward
from mcdsl._laws.from_functions.stretch import Stretch
from mcdsl._laws.mixed import Arithmetic, TakesLaws
from mcdsl._laws.parameters import (
    FINITE,
    NOT_ZERO,
    Rule,
    broadcast_shape,
    numeric,
)
from mcdsl._laws.piles import Pile, piles_of
from mcdsl._types import Array, Function, Shape
from mcdsl._values import exact_number, snapshot, spell, value_class


def within(inside: Any, x: Any, log_density: Any) -> Any:
    """`log_density` where `inside` holds and `x` is not infinite, and -inf elsewhere."""
    return np.where(inside & (x < np.inf), log_density, -np.inf)


class ScalarLaw(Arithmetic, TakesLaws):
    """A law with independent coordinates, each given by its quantile function.

    A subclass declares its parameters and `size` as attrs fields, and lists the parameters in
    `_rules`. Fields keep what the user wrote, which may hold symbols; `parameters` holds numbers.
    The methods declared here work on each coordinate apart.
    """

    _rules: ClassVar[dict[str, Rule]] = {}
    size: Any

    def __attrs_post_init__(self) -> None:
        for name in self._rules:
            object.__setattr__(self, name, snapshot(getattr(self, name)))
        if not self._symbols():
            self._validate()

    def _validate(self) -> None:
        """Raise on bad parameters. Extend it for conditions that involve several."""
        _ = self.draw_shape

    @functools.cached_property
    def parameters(self) -> tuple[Any, ...]:
        self.require_bound()
        return tuple(
            numeric(getattr(self, name), f"{type(self).__name__}: {name}", rule)
            for name, rule in self._rules.items()
        )

    @functools.cached_property
    def draw_shape(self) -> Shape:
        shapes = [np.shape(parameter) for parameter in self.parameters]
        return broadcast_shape(shapes, self.size, type(self).__name__)

    @property
    def noise(self) -> Noise | None:
        return Noise("uniform", self.draw_shape)

    @functools.cached_property
    def _piles(self) -> tuple[Pile, ...]:
        return piles_of(self)

    def marginal(self, index: tuple[int, ...]) -> Self:
        """The law of one coordinate."""
        picked = {
            name: np.broadcast_to(parameter, self.draw_shape)[index].item()
            for name, parameter in zip(self._rules, self.parameters, strict=True)
            if np.ndim(parameter)
        }
        return attrs.evolve(self, size=None, **picked)  # type: ignore[misc]

    def resized(self, shape: Shape) -> Self:
        """Independent copies, in a shape to which the parameters broadcast."""
        return attrs.evolve(self, size=shape)  # type: ignore[misc]

    def quantile(self, below: Any) -> Any:
        raise NotImplementedError

    def upper_quantile(self, above: Any) -> Any:
        """The quantile at 1 - `above`. Override it to stay accurate where `above` is tiny."""
        return self.quantile(np.minimum(1 - above, 1 - 2**-53))

    def cdf(self, x: Any) -> Any:
        raise NotImplementedError

    def log_pdf(self, x: Any) -> Any:
        """The log density, or log mass if `discrete`; -inf outside the support."""
        raise NotImplementedError

    def symbolic_density(self, x: Any) -> Any:
        """The density or mass inside `support` as a sympy expression of `x`; for size-less laws."""
        raise NotImplementedError

    def transform(self, noise: Any) -> Any:
        return self.quantile(noise)

    def from_normal(self, normal: Any) -> Any:
        if self.noise is not None and self.noise.kind == "normal":
            return self.transform(normal)
        tail = normal_to_uniform(-np.abs(normal))
        return np.where(normal < 0, self.quantile(tail), self.upper_quantile(tail))

    def to_noise(self, draws: Any) -> Any:
        if self.discrete:
            raise NotImplementedError
        return self.cdf(draws)

    def log_density(self, draws: Any) -> Any:
        return sum_over_coordinates(self.log_pdf(draws))

    def _stretched(self, factor: Any, shift: Any) -> "ScalarLaw":
        return Affine(self, factor, shift)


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
    _rules: ClassVar[dict[str, Rule]] = {"factor": NOT_ZERO, "shift": FINITE}
    _holds_a_law: ClassVar[bool] = True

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
        return Stretch.of(self.law, *self.parameters)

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
        return Pushforward(self._inner, self.f)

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
    def caveats(self) -> tuple[Any, ...]:
        return tuple(self.law.caveats)

    @property
    def inexactness(self) -> float:
        return float(self._inner.inexactness)

    @property
    def discrete(self) -> bool:
        return bool(self.law.discrete)

    @property
    def support(self) -> tuple[Any, Any]:
        first, second = map(self.f, self._inner.support)
        return np.minimum(first, second), np.maximum(first, second)

    @property
    def _inner_and_function(self) -> tuple[Law, Function]:
        return self._inner, self.f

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
