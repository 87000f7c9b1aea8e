"""Users' functions, with values for the arguments that follow the draw."""

import functools
import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, FunctionError, McdslError, Note
from mcdsl._graph.node import Node, constant, rewrite
from mcdsl._graph.parameters import is_parametric, plain
from mcdsl._graph.tracing.error_modes import failure
from mcdsl._graph.tracing.opaque import split
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.state import UntraceableError, active_trace, outside_any_trace
from mcdsl._graph.tracing.traced import Traced, trace
from mcdsl._values import Filled, is_sympy

_Parameter = inspect.Parameter


def later_arguments(function: Any, count: int, inputs: Collection[str] = ()) -> list[str]:
    """The arguments that are left when it gets `count` values by position and `inputs` by name."""
    signature = Parameters.of(function).signature
    # The `n` of np.diff is an option of numpy's, and not the `n` that a user binds.
    module = str(getattr(getattr(function, "func", function), "__module__", ""))
    is_foreign = module.partition(".")[0] in ("numpy", "scipy")
    is_foreign &= not isinstance(function, np.vectorize)
    return [
        each.name
        for place, each in enumerate(signature.parameters.values() if signature else ())
        if each.kind is each.KEYWORD_ONLY or (place >= count and _by_position(each))
        if each.name not in inputs and (each.default is each.empty or not is_foreign)
    ]


def with_values(function: Any, values: Mapping[str, Any], are_symbols: bool = False) -> Any:
    """`function` with values for some of its arguments. Those meant for symbols only fill gaps."""
    if are_symbols and not values.keys() & {*Parameters.of(function).required}:
        return function
    kind = _BoundIfNeeded if are_symbols else BoundFunction
    if not isinstance(function, np.vectorize):
        return kind(function, **values)
    # Readers of a function know how np.vectorize casts, so it must stay outermost.
    return np.vectorize(
        kind(function.pyfunc, **values),
        otypes=function.otypes,
        excluded=function.excluded,
        signature=function.signature,
    )


def may_take_apart(function: Any, count: int) -> bool:
    """Whether it needs just `count` values as written, and is bound only by symbols' names."""
    inner = getattr(function, "pyfunc", function)
    return isinstance(inner, _BoundIfNeeded) and 1 < count == Parameters.of(inner.function).count


def passed_over(function: Any, given: int | Collection[str], label: str) -> tuple[Note, ...]:
    """Notes on the bound arguments that are filled by so many values, or by these names."""
    if not isinstance(inner := getattr(function, "pyfunc", function), BoundFunction):
        return ()
    if isinstance(given, int):
        places, _, needed = inner._places
        given = [each.name for each in places[:given]] if given > needed else []
        fix = "make it keyword-only, after a * and after the arguments that take those values"
    else:
        fix = "give the output another name"
    return tuple(
        Note(
            "not-bound",
            f"In {label} the argument {name!r} takes one of the values that the function is "
            f"given, and not the bound value. To bind it, {fix}.",
            doubt=False,
        )
        for name in inner.values
        if name in given
    )


def value_of(given: Any, label: str) -> Any:
    """`given`, or its result if it is a function of parameters alone."""
    if not callable(given) or is_sympy(given):
        return given
    if unbound := Parameters.of(given).required:
        raise ArgumentError(_advice(label, unbound))
    try:
        return given()
    except McdslError:
        raise
    except Exception as error:
        raise failure(label, error) from error


def _advice(label: str, unbound: Sequence[str]) -> str:
    return (
        f"{label}: {', '.join(unbound)} is unbound. "
        f"Give it a value with pipeline.bind({unbound[0]}=...)."
    )


def _by_position(argument: _Parameter) -> bool:
    return argument.kind <= argument.POSITIONAL_OR_KEYWORD


class BoundFunction(Filled):
    """Looks like a function whose bound arguments come last and have defaults.

    An input that fills one of them, by its name or by its place, comes before the bound value.
    """

    @functools.cached_property
    def _own(self) -> list[_Parameter]:
        return list(inspect.signature(self.function).parameters.values())

    @functools.cached_property
    def _numbers(self) -> dict[str, Any]:
        return {name: plain(value) for name, value in self.values.items()}

    @functools.cached_property
    def __signature__(self) -> inspect.Signature:
        free = [each for each in self._own if each.name not in self.values]
        bound = [
            each.replace(default=self._numbers[each.name])
            for each in self._own
            if each.name in self.values
        ]
        return inspect.Signature(sorted([*free, *bound], key=lambda each: _rank(each, free)))

    @functools.cached_property
    def _places(self) -> tuple[list[_Parameter], list[_Parameter], int]:
        """The arguments that go by position, those not bound, and how many of them need values."""
        places = [each for each in self._own if _by_position(each)]
        free = [each for each in places if each.name not in self.values]
        return places, free, sum(each.default is each.empty for each in free)

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        holds = any(map(is_parametric, self.values.values()))
        if holds and any(type(each) is Traced for each in (*args, *named.values())):
            return self._recording(args, named)
        return self._called(self._numbers, args, named)

    def _called(self, values: Mapping[str, Any], args: Any, named: Mapping[str, Any]) -> Any:
        if self._open:
            raise FunctionError(_advice(repr(self), self._open))
        places, free, needed = self._places
        filled = zip(free if len(args) <= needed else places, args, strict=False)
        given = {**values, **{each.name: value for each, value in filled}, **named}
        leading = []
        for each in places:
            if (value := given.pop(each.name, each.default)) is each.empty:
                break
            leading.append(value)
        return self.function(*leading, *args[len(places) :], **given)

    @functools.cached_property
    def _open(self) -> list[str]:
        formulas = [each for each in self.values.values() if is_sympy(each)]
        return sorted({str(symbol) for each in formulas for symbol in each.free_symbols})

    def _recording(self, args: Any, named: Mapping[str, Any]) -> Any:
        """The traced result, with its formulas if it is what plain numbers give."""
        given = [each.node if type(each) is Traced else each for each in (*args, *named.values())]
        state = active_trace()
        expected = self._called(self._numbers, args, named)

        def call(*each: Any) -> Any:
            keywords = dict(zip(named, each[len(args) :], strict=True))
            return self._called(self.values, each[: len(args)], keywords)

        try:
            with outside_any_trace():
                result = trace(call, *given, draws=state.draws, probes=state.probes)
        except UntraceableError:
            return expected
        return result if _outline(result) == _outline(expected) else expected


class _BoundIfNeeded(BoundFunction):
    """Its bound names are also sympy symbols, so it is called as written wherever it can be."""

    @functools.cached_property
    def _required(self) -> tuple[str, ...]:
        return Parameters.of(self.function).required

    def _called(self, values: Mapping[str, Any], args: Any, named: Mapping[str, Any]) -> Any:
        if all(name in named for name in self._required[len(args) :]):
            return self.function(*args, **named)
        return super()._called(values, args, named)


def _rank(argument: _Parameter, free: list[_Parameter]) -> tuple[int, bool]:
    return argument.kind, argument not in free


def _outline(result: Any) -> Any:
    """What tells two results apart, other than their formulas."""
    if type(result) is Traced:
        return rewrite([result.node], _as_plain)[0].key
    if isinstance(result, Mapping | tuple | list):
        names, parts = split(tuple(result) if isinstance(result, list) else result, None)
        return names, [_outline(part) for part in parts]
    return (
        _as_plain(constant(result)).key
        if isinstance(result, float | int | np.ndarray)
        else {id(result)}
    )


def _as_plain(node: Node) -> Node:
    if not node.is_constant:
        return node
    return constant(float(node.value) if isinstance(node.value, float) else plain(node.value))
