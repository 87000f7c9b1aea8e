"""Laws of one number, which `size=` and array parameters make into independent vectors."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._graph.node import ExactFloat
from mcdsl._laws.base import Law, Noise, normal_to_uniform, sum_over_coordinates
from mcdsl._types import Shape
from mcdsl._values import is_sympy, snapshot, spell, whole_number

Rule = tuple[Callable[[Any], Any], str]
FINITE: Rule = (np.isfinite, "finite")
NUMBER: Rule = (lambda x: ~np.isnan(x), "a number or an infinity")
POSITIVE: Rule = (lambda x: np.isfinite(x) & (x > 0), "positive and finite")
NON_NEGATIVE: Rule = (lambda x: np.isfinite(x) & (x >= 0), "finite and not negative")
PROBABILITY: Rule = (lambda x: (x >= 0) & (x <= 1), "between 0 and 1")


def numeric(given: Any, label: str, rule: Rule = FINITE) -> Any:
    """A parameter as a float or a read-only float array that obeys `rule`."""
    try:
        if np.asarray(given).dtype.kind not in "biufO" or given is None:
            raise TypeError
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(
            f"{label} must be a number or an array of numbers, not {spell(given)}."
        ) from None
    if not np.all(rule[0](array)) or not array.size:
        raise ArgumentError(f"{label} must be {rule[1]}, not {spell(given)}.")
    if array.ndim:
        return snapshot(array)
    return ExactFloat.of(given) if is_sympy(given) else float(array)


def size_shape(size: Any, label: str) -> Shape | None:
    """The shape that a law's `size=` asks for."""
    if size is None:
        return None
    lengths = size if isinstance(size, tuple | list) else [size]
    return tuple(whole_number(length, f"{label}: size") for length in lengths)


def within(inside: Any, x: Any, log_density: Any) -> Any:
    """`log_density` where `inside` holds and `x` is not infinite, and -inf elsewhere."""
    return np.where(inside & (x < np.inf), log_density, -np.inf)


class ScalarLaw(Law):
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
        name = type(self).__name__
        shapes = [np.shape(parameter) for parameter in self.parameters]
        size = size_shape(self.size, name)
        try:
            shape = np.broadcast_shapes(*shapes, size or ())
            if size in (None, shape):
                return shape
        except ValueError:
            pass
        wanted = "together" if size is None else f"to size={self.size}"
        raise ArgumentError(f"{name}: parameters of shapes {shapes} do not broadcast {wanted}.")

    @property
    def noise(self) -> Noise | None:
        return Noise("uniform", self.draw_shape)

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

    # Keeps numpy from applying `array + law` to each element.
    __array_ufunc__ = None

    def _stretched(self, factor: Any, shift: Any) -> "ScalarLaw":
        from mcdsl._laws.affine import Affine

        return Affine(self, factor, shift)

    def __add__(self, shift: Any) -> "ScalarLaw":
        return self._stretched(1, _operand(shift))

    def __mul__(self, factor: Any) -> "ScalarLaw":
        return self._stretched(_operand(factor), 0)

    def __sub__(self, shift: Any) -> "ScalarLaw":
        return self._stretched(1, -_operand(shift))

    def __rsub__(self, shift: Any) -> "ScalarLaw":
        return self._stretched(-1, _operand(shift))

    def __neg__(self) -> "ScalarLaw":
        return self._stretched(-1, 0)

    def __truediv__(self, divisor: Any) -> "ScalarLaw":
        if np.any(_operand(divisor) == 0):
            raise ArgumentError(f"{self!r} cannot be divided by zero.")
        return self._stretched(1 / _operand(divisor), 0)

    __radd__ = __add__
    __rmul__ = __mul__


def _operand(given: Any) -> Any:
    if isinstance(given, Law):
        raise ArgumentError(
            "Arithmetic does not combine two laws. Draw both and combine the draws, as in "
            "Sample(law_a, law_b) >> Map(lambda a, b: a + b)."
        )
    if is_sympy(given):
        return given
    number = numeric(given, "What shifts or scales a law")
    return given if isinstance(given, int) else number
