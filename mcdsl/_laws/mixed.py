"""Laws as they are written with random parameters, as in `Normal(0, Uniform(1, 2))`.

Such a call builds no `Normal`, whose numbers everything trusts, but a record of the call.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._graph.node import Node
from mcdsl._graph.tracing.state import StandIn
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.parameters import numeric
from mcdsl._types import Shape
from mcdsl._values import is_sympy, snapshot, spell, value_class

_PLAIN = frozenset({int, float, str, bool, type(None)})
_among_draws = contextvars.ContextVar("among draws", default=False)


@contextlib.contextmanager
def among_draws(holds: bool = True) -> Iterator[None]:
    """Within it, an array that a law is given may have a row for each draw."""
    token = _among_draws.set(holds)
    try:
        yield
    finally:
        _among_draws.reset(token)


def may_be_batch(given: Any) -> bool:
    is_array = issubclass(type(given), StandIn) or (type(given) is np.ndarray and given.ndim > 0)
    return is_array and _among_draws.get()


def is_random(given: Any) -> bool:
    """Whether a parameter is, or lists, a law or the values of several draws."""
    kind = type(given)
    if kind in _PLAIN:
        return False
    if kind in (list, tuple):
        return any(map(is_random, given))
    if issubclass(kind, StandIn | np.ndarray):
        return may_be_batch(given)
    if is_sympy(given):
        return any(hasattr(each, "pspace") for each in given.free_symbols)
    return isinstance(given, Law | Node) or hasattr(given, "rvs") or hasattr(given, "icdf")


class TakesLaws(Law):
    """A law whose call is recorded as a `Mixed` if any argument is random.

    Attributes:
        _holds_a_law: whether its first argument is a law in any case.
    """

    _holds_a_law: ClassVar[bool] = False

    def __new__(cls, *args: Any, **keywords: Any) -> Any:
        if any(map(is_random, (*args, *keywords.values())[cls._holds_a_law :])):
            return Mixed.of(cls, *args, **keywords)
        return super().__new__(cls)


class Arithmetic:
    """Shifting and scaling a law."""

    # Keeps numpy from applying `array + law` to each element.
    __array_ufunc__ = None

    def _stretched(self, factor: Any, shift: Any) -> Any:
        raise NotImplementedError

    def __add__(self, shift: Any) -> Any:
        return self._stretched(1, _operand(shift))

    def __mul__(self, factor: Any) -> Any:
        return self._stretched(_operand(factor), 0)

    def __sub__(self, shift: Any) -> Any:
        return self._stretched(1, -_operand(shift))

    def __rsub__(self, shift: Any) -> Any:
        return self._stretched(-1, _operand(shift))

    def __neg__(self) -> Any:
        return self._stretched(-1, 0)

    def __truediv__(self, divisor: Any) -> Any:
        if not may_be_batch(divisor) and np.any(_operand(divisor) == 0):
            raise ArgumentError(f"{self!r} cannot be divided by zero.")
        return self._stretched(1 / _operand(divisor), 0)

    __radd__ = __add__
    __rmul__ = __mul__


def _operand(given: Any) -> Any:
    if may_be_batch(given) or is_sympy(given):
        return given
    if isinstance(given, Law):
        raise ArgumentError(
            "Arithmetic does not combine two laws. Name both and derive a third input, as in "
            "Sample(a=law_a, b=law_b, total=lambda a, b: a + b)."
        )
    number = numeric(given, "What shifts or scales a law")
    return given if isinstance(given, int) else number


@value_class
class Mixed(Arithmetic, Law):
    """The call `kind(**arguments)`. `as_law` makes it a law that can be drawn.

    Attributes:
        kind: a class of laws, another library's family, or None for a law shifted and scaled.
    """

    kind: Any
    arguments: Mapping[str, Any]

    @staticmethod
    def of(kind: Any, /, *args: Any, **keywords: Any) -> "Mixed":
        try:
            call = _signature(kind).bind(*args, **keywords)
        except TypeError as error:
            raise TypeError(f"{kind.__name__}(): {error}") from None
        call.apply_defaults()
        named = {name: _kept(each) for name, each in call.arguments.items()}
        return Mixed(None if getattr(kind, "_holds_a_law", False) else kind, named)

    @property
    def _draw_arguments(self) -> int | None:  # type: ignore[override]
        return getattr(self.kind, "_draw_arguments", None) or 1

    @property
    def name(self) -> str:
        return "A shifted or scaled law" if self.kind is None else str(self.kind.__name__)

    def __repr__(self) -> str:
        given = self.arguments
        if self.kind is None:
            factor = f"{spell(given['factor'])} * " * (spell(given["factor"]) != "1")
            shift = f" + {spell(given['shift'])}" * (spell(given["shift"]) != "0")
            return f"({factor}{given['law']!r}{shift})"
        defaults, parts, is_leading = _signature(self.kind).parameters, [], True
        for name, each in given.items():
            if each is None or (not is_leading and spell(each) == spell(defaults[name].default)):
                is_leading = False
            elif each is not True:
                is_leading &= name not in ("size", "T", "steps", "times", "replace")
                parts.append(spell(each) if is_leading else f"{name}={spell(each)}")
        return f"{self.name}({', '.join(parts)})"

    def changed(self, change: Callable[[Any], Any]) -> "Mixed":
        """With `change` applied to whatever its arguments, lists and nested calls hold."""
        return Mixed(
            self.kind, {name: changed(each, change) for name, each in self.arguments.items()}
        )

    def _stretched(self, factor: Any, shift: Any) -> "Mixed":
        return stretched(self, factor, shift)

    @property
    def draw_shape(self) -> Shape:
        raise ArgumentError(f"{self!r} has random parameters. Look at Sample(law).draws(n).")

    @property
    def noise(self) -> Noise | None:
        return Noise("normal", self.draw_shape)


def stretched(law: Law, factor: Any, shift: Any) -> Mixed:
    return Mixed(None, {"law": law, "factor": factor, "shift": shift})


def changed(thing: Any, change: Callable[[Any], Any]) -> Any:
    if type(thing) in (list, tuple):
        return type(thing)(changed(each, change) for each in thing)
    return thing.changed(change) if issubclass(type(thing), Mixed) else change(thing)


def parts_of(thing: Any) -> list[Any]:
    """All that `changed` would meet."""
    found: list[Any] = []
    changed(thing, found.append)
    return found


def _signature(kind: Any) -> inspect.Signature:
    """That of a class's `__init__`, since its `__new__` takes anything."""
    if not issubclass(type(kind), type):
        return inspect.signature(kind)
    return inspect.signature(functools.partial(kind.__init__, None))


def _kept(given: Any) -> Any:
    return given if _among_draws.get() else snapshot(given)
