"""Checking the parameters of laws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, FunctionError
from mcdsl._graph.node import ExactFloat
from mcdsl._graph.parameters import is_parametric
from mcdsl._types import Shape
from mcdsl._values import is_sympy, snapshot, spell, whole_number

Rule = tuple[Callable[[Any], Any], str]
FINITE: Rule = (np.isfinite, "finite")
NUMBER: Rule = (lambda x: ~np.isnan(x), "a number or an infinity")
POSITIVE: Rule = (lambda x: np.isfinite(x) & (x > 0), "positive and finite")
NON_NEGATIVE: Rule = (lambda x: np.isfinite(x) & (x >= 0), "finite and not negative")
NOT_ZERO: Rule = (lambda x: np.isfinite(x) & (x != 0), "finite and not zero")
PROBABILITY: Rule = (lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
DOMAIN_ADVICE = (
    "Make it so for every draw that can occur: give it a law that stays there, or bound it, as "
    "with np.maximum."
)


def require_obeyed(values: Any, rule: Rule, label: str) -> None:
    """Refuse the draws of a parameter if any breaks `rule`."""
    if not (allowed := rule[0](values)).all():
        raise FunctionError(
            f"{label} must be {rule[1]}, but on one draw it is {values[~allowed][0]:.6g}. "
            + DOMAIN_ADVICE
        )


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
    if _names_a_parameter(given):
        return _with_formula(given)
    if array.ndim:
        return snapshot(array)
    return ExactFloat.of(given) if is_sympy(given) else float(array)


def _names_a_parameter(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return any(_names_a_parameter(each) for each in given if type(each) not in (int, float))
    if not is_sympy(given):
        return is_parametric(given)
    from mcdsl._graph.parameter_symbols import NamedNumber

    return bool(given.has(NamedNumber))


def _with_formula(given: Any) -> Any:
    from mcdsl._graph.tracing.from_sympy import to_numpy

    given = given.tolist() if is_sympy(given) and hasattr(given, "tolist") else given
    if isinstance(given, list | tuple):
        return np.stack([_with_formula(each) for each in given])
    if is_sympy(given):
        return to_numpy(given, {})
    return given if is_parametric(given) else np.array(given, dtype=float)


def broadcast_shape(shapes: list[Shape], size: Any, label: str) -> Shape:
    """The shape of one draw, from those of its parameters and from `size`."""
    asked = size_shape(size, label)
    try:
        shape = np.broadcast_shapes(*shapes, asked or ())
        if asked in (None, shape):
            return shape
    except ValueError:
        pass
    wanted = "together" if asked is None else f"to size={size}"
    raise ArgumentError(
        f"{label}: for one draw the parameters have the shapes {shapes}, which do not broadcast "
        f"{wanted}. Shapes and size= are those of one draw, without the axis that counts draws."
    )


def size_shape(size: Any, label: str) -> Shape | None:
    """The shape that a law's `size=` asks for."""
    if size is None:
        return None
    lengths = size if isinstance(size, tuple | list) else [size]
    return tuple(whole_number(length, f"{label}: size") for length in lengths)
