"""What laws and stages share: they are frozen values that print as the call that built them."""

import functools
import math
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from types import MethodType
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import attrs
import numpy as np

from mcdsl._errors import ArgumentError, inert

_Class = TypeVar("_Class", bound=type)
_LONGEST_PRINTED_ARRAY = 64

SIMPLE_TYPES = frozenset({int, float, bool, str, type(None)})
"""Their values never change and hold nothing else. Most arguments are of these very types."""


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(attrs.field,))
def value_class(cls: _Class) -> _Class:
    """Declare a subclass of `Value`: a frozen attrs class that keeps `Value`'s repr and equality.

    A class that writes its own `__init__` sets its fields through `self.__attrs_init__`.
    """
    return attrs.frozen(cls, eq=False, repr=False, slots=False)


class Value:
    """Equality, hashing, `repr` and symbol binding, all from the attrs fields."""

    _positional: ClassVar[int] = 0
    """How many leading fields `repr` prints without their keyword."""
    _draw_arguments: ClassVar[int | None] = None
    """How many arguments it passes to its functions, unless they get the pipeline's inputs."""
    _drawless: ClassVar[tuple[str, ...]] = ()
    """The fields that may hold a function of the parameters alone."""

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The positional and keyword arguments that would build this value again."""
        kind: Any = type(self)
        if not attrs.has(kind):
            return (), {name: each for name, each in vars(self).items() if name[0] != "_"}
        args: list[Any] = []
        keywords: dict[str, Any] = {}
        fields = [field for field in attrs.fields(kind) if field.init]
        for place, field in enumerate(fields):
            given = getattr(self, field.name)
            is_required = field.default is attrs.NOTHING
            if given is field.default or (
                not is_required and _identity(given) == _identity(field.default)
            ):
                continue
            unnamed = is_required or place < self._positional
            if unnamed and place == len(args) and not field.kw_only:
                args.append(given)
            else:
                keywords[field.alias] = given
        return tuple(args), keywords

    def _symbols(self) -> set[str]:
        """The names of the sympy symbols that `bind` could fill."""
        return set(_symbol_names(self._arguments()))

    def _bound(self, values: Mapping[str, Any]) -> Self:
        if not self._symbols() & set(values):
            return self
        return self._rebuilt(*substitute(self._arguments(), values))

    def _rebuilt(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Self:
        """The same kind of value, from other arguments."""
        return type(self)(*args, **keywords)

    def __repr__(self) -> str:
        args, keywords = self._arguments()
        parts = [spell(each) for each in args]
        for name, each in keywords.items():
            parts.append(
                f"{name}={spell(each)}" if name.isidentifier() else f"**{spell({name: each})}"
            )
        return f"{type(self).__name__}({', '.join(parts)})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Value) or type(other) is not type(self):
            return NotImplemented
        return bool(_identity(self._arguments()) == _identity(other._arguments()))

    def __hash__(self) -> int:
        return hash((type(self), _identity(self._arguments())))


class Filled(functools.partial[Any]):
    """A user's function with values for some arguments. It is equal to any other such."""

    function: Any
    values: Mapping[str, Any]

    def __new__(cls, function: Any, /, **values: Any) -> Self:
        made = super().__new__(cls, function, **values)
        # `func` and `keywords` take in those of a function that is itself a partial.
        made.function, made.values = function, values
        made.__module__ = getattr(function, "__module__", None) or "builtins"
        return made

    def __reduce__(self) -> Any:
        return functools.partial(type(self), **self.values), (self.function,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Filled) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @property
    def _content(self) -> Any:
        return type(self), _identity(self.function), tuple(self.values.items())

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={spell(each)}" for name, each in self.values.items())
        return f"partial({spell(self.function)}, {listed})"


def is_sympy(thing: object) -> bool:
    """Whether `thing` is a sympy object, found out without importing sympy."""
    sympy = sys.modules.get("sympy")
    return isinstance(thing, (getattr(sympy, "Basic", ()), getattr(sympy, "MatrixBase", ())))


def exact_number(number: Any) -> Any:
    """A sympy number for `number`; a float counts as the decimal that it prints as."""
    import sympy

    if isinstance(number, float | np.floating) and math.isfinite(number):
        return getattr(number, "expr", None) or sympy.Rational(repr(float(number)))
    return sympy.sympify(number, strict=True)


def snapshot(given: Any) -> Any:
    """Copy containers, so that editing the original cannot change a frozen value."""
    if isinstance(given, np.ndarray):
        copy = np.array(given)
        copy.flags.writeable = False
        return copy
    if isinstance(given, Mapping):
        return {key: snapshot(each) for key, each in given.items()}
    if isinstance(given, list | tuple):
        return (list if isinstance(given, list) else tuple)(snapshot(each) for each in given)
    return given


def whole_number(given: Any, label: str, least: int = 1) -> int:
    """`given` as an int; 1e6 and 0.7/0.1 are whole, 2.5 and True are not."""
    if isinstance(given, float) and abs(given) < math.inf:
        is_rounded = abs(given - round(given)) <= min(1e-12 * abs(given), 1e-3)
        given = round(given) if is_rounded else given
    real = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not real or not least <= given < math.inf or given != int(given):
        raise ArgumentError(f"{label} must be a whole number of at least {least}, not {given!r}.")
    return int(given)


def real_number(given: Any, label: str, low: float = 0.0, high: float = math.inf) -> float:
    """`given` as a float strictly between `low` and `high`."""
    if (
        isinstance(given, bool)
        or not isinstance(given, numbers.Real)
        or not low < float(given) < high
    ):
        span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ArgumentError(f"{label} must be a number {span}, not {given!r}.")
    return float(given)


def spell(thing: Any) -> str:
    """`thing` as a user would have typed it."""
    if type(thing) in SIMPLE_TYPES:
        return repr(thing)
    if isinstance(thing, list | tuple) or (isinstance(thing, np.ndarray) and thing.ndim):
        size = thing.size if isinstance(thing, np.ndarray) else len(thing)
        if size > _LONGEST_PRINTED_ARRAY:
            return f"<{size:,} values>"
        inner = ", ".join(spell(each) for each in thing)
        return f"({inner}{',' * (size == 1)})" if isinstance(thing, tuple) else f"[{inner}]"
    if isinstance(thing, np.generic | np.ndarray):
        return repr(thing.item())
    if isinstance(thing, Mapping):
        return "{" + ", ".join(f"{spell(key)}: {spell(each)}" for key, each in thing.items()) + "}"
    if isinstance(thing, np.vectorize) and isinstance(thing.pyfunc, Filled):
        return f"np.vectorize({thing.pyfunc!r})"
    if callable(thing) and not is_sympy(thing) and not isinstance(thing, Value | Filled):
        from mcdsl._function_text import function_text

        return inert(function_text(thing))
    return repr(thing)


def function_identity(function: Any) -> tuple[Any, ...]:
    """Tells a function from every other in this process, for as long as it is kept alive."""
    if isinstance(function, MethodType):
        # Each `model.solve` is a new object.
        return id(function.__self__), id(function.__func__)
    if isinstance(function, Filled):
        values = repr(sorted(function.values.items()))
        return (*function_identity(function.function), type(function).__name__, values)
    return (id(function),)


def _identity(thing: Any) -> Any:
    if type(thing) in SIMPLE_TYPES:
        return thing
    if isinstance(thing, np.ndarray):
        content = tuple(thing.flat) if thing.dtype == object else thing.tobytes()
        return (thing.shape, thing.dtype.str, content)
    if isinstance(thing, Mapping):
        return tuple((key, _identity(each)) for key, each in thing.items())
    if isinstance(thing, list | tuple):
        return tuple(_identity(each) for each in thing)
    if isinstance(thing, np.vectorize) and isinstance(thing.pyfunc, Filled):
        return thing.pyfunc, _identity(thing.otypes), thing.signature
    try:
        hash(thing)
    except TypeError:
        return function_identity(thing)
    return thing


def _parameters(expression: Any) -> set[Any]:
    """Free symbols, where a sympy.stats variable stands for the symbols in its parameters."""
    found: set[Any] = set()
    for symbol in expression.free_symbols:
        space = getattr(symbol, "pspace", None)
        found |= {symbol} if space is None else space.free_symbols - set(space.symbols)
    return found


def _symbol_names(thing: Any) -> Iterator[str]:
    if type(thing) in SIMPLE_TYPES:
        return
    if isinstance(thing, Value):
        yield from thing._symbols()
    elif is_sympy(thing):
        yield from (str(symbol) for symbol in _parameters(thing))
    elif isinstance(thing, Mapping):
        yield from _symbol_names(list(thing.values()))
    elif isinstance(thing, list | tuple):
        for each in thing:
            yield from _symbol_names(each)
    elif isinstance(thing, np.ndarray) and thing.dtype == object:
        yield from _symbol_names(thing.tolist())


def substitute(thing: Any, values: Mapping[str, Any]) -> Any:
    """`thing` with `values` for the sympy symbols of those names."""
    if isinstance(thing, Value):
        return thing._bound(values)
    if is_sympy(thing):
        filled = [symbol for symbol in _parameters(thing) if str(symbol) in values]
        return thing.xreplace({symbol: exact_number(values[str(symbol)]) for symbol in filled})
    if isinstance(thing, Mapping):
        return {key: substitute(each, values) for key, each in thing.items()}
    if isinstance(thing, list | tuple):
        rebuild: Callable[[Any], Any] = list if isinstance(thing, list) else tuple
        return rebuild(substitute(each, values) for each in thing)
    if isinstance(thing, np.ndarray) and thing.dtype == object:
        return substitute(thing.tolist(), values)
    return thing
