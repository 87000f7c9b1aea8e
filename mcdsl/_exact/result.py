"""An `Expectation` whose formula is written only when someone looks at it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcdsl._exact.errors import DivergenceError
from mcdsl._exact.numbers.reals import Real
from mcdsl._expectation import Expectation
from mcdsl._types import Shape


class Deferred(Expectation):
    """A run needs only the number, and so does not wait for sympy.

    `method` may be left open too: it is then "symbolic" if a formula turns up.
    """

    __slots__ = ("_write",)

    @classmethod
    def of(cls, value: Any, error: Any, method: Any, write: Callable[[], Any]) -> "Deferred":
        result = cls(value, None, method, error)
        object.__setattr__(result, "_write", write)
        for name in ("expr",) if method else ("expr", "method"):
            object.__delattr__(result, name)
        return result

    def __getattr__(self, name: str) -> Any:
        if name not in ("expr", "method"):
            raise AttributeError(name)
        expr = self._write()
        object.__setattr__(self, "expr", expr)
        try:
            object.__getattribute__(self, "method")
        except AttributeError:
            object.__setattr__(self, "method", "numeric" if expr is None else "symbolic")
        return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expectation, (self.value, self.expr, self.method, self.error)


def shaped(values: Any, shape: Shape) -> Any:
    """A float, or an array that no caller can change under the cache."""
    array = np.array(values, dtype=float).reshape(shape)
    array.flags.writeable = False
    return array if shape else float(array)


def values_of(numbers: Sequence[Real], shape: Shape) -> Any:
    values = np.array([number.value for number in numbers]).real
    if not np.isfinite(values).all():
        raise DivergenceError("none that a float can hold, at least")
    return shaped(values, shape)


def symbolic(numbers: Callable[[], Sequence[Real]], shape: Shape, value: Any = None) -> Expectation:
    def write() -> Any:
        from mcdsl._exact.numbers.printing import expression

        return expression(numbers(), shape)

    return Deferred.of(
        values_of(numbers(), shape) if value is None else value, 0.0, "symbolic", write
    )
