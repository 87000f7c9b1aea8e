"""A mean that the user gives: read it, and refuse it if it is provably wrong."""

import contextlib
import math
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, MeanError
from mcdsl._exact.errors import UnderivedError
from mcdsl._exact.result import shaped
from mcdsl._exact.routes import derive
from mcdsl._expectation import Expectation
from mcdsl._graph.node import Node, evaluate
from mcdsl._laws.inputs import Inputs
from mcdsl._types import Array, Shape
from mcdsl._values import is_sympy, spell

_NEAR = 1e-6
_ROUNDING = 1e-14
_FEWEST_DIGITS = 3
_LONGEST_SHOWN_FORMULA = 200


def given_mean(mean: Any, node: Node, inputs: Inputs, label: str) -> Expectation:
    """`mean` as an `Expectation`, whose error is its distance from the truth, if that is known."""
    values, errors, expr = _read(mean, label)
    if (
        values.size > 1 and _lengths(values.shape) not in (_lengths(node.shape), (node.size,))
    ) or not values.size:
        raise ArgumentError(
            f"{label}: mean has shape {values.shape}, but the function gives {node.size} "
            "value(s) for each draw. Give one mean for each."
        )
    values, errors = (np.broadcast_to(each.ravel(), node.size) for each in (values, errors))
    with contextlib.suppress(UnderivedError):
        truth = derive(node, inputs, label, "quick")
        gaps, wrong = _compared(values, errors, truth, node, inputs)
        if wrong.any() and truth.method == "numeric":
            # A quick look at a function that cannot be traced may have missed something.
            truth = derive(node, inputs, label)
            gaps, wrong = _compared(values, errors, truth, node, inputs)
        if wrong.any():
            raise MeanError(_refusal(label, values, truth, int(np.argmax(wrong))))
        errors = gaps
    return Expectation(shaped(values, node.shape), expr, "given", shaped(errors, node.shape))


def _lengths(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _compared(
    values: Array, errors: Array, truth: Expectation, node: Node, inputs: Inputs
) -> tuple[Array, Array]:
    """How far each value is from the truth, beyond rounding, and whether that is too far."""
    right, doubt = np.ravel(truth.value), np.ravel(truth.error)
    gap, rounding = np.abs(values - right), _ROUNDING * np.abs(right)
    allowed = np.maximum(_NEAR * np.abs(right), [_last_digit(value) for value in values])
    allowed += 3 * doubt + errors
    if (gap > allowed).any():
        # A centred control's mean is zero only to within the rounding of its constants.
        allowed += _ROUNDING * _typical_size(node, inputs) * (values * right == 0)
    return np.where(gap > rounding + doubt, gap + doubt, 0.0), gap > allowed


def _typical_size(node: Node, inputs: Inputs) -> Array:
    (values,) = evaluate([node], dict(zip(inputs.draw.nodes, inputs.draw.probes, strict=True)))
    return np.median(np.abs(values * 1.0).reshape(len(values), -1), axis=0)


def _last_digit(value: float) -> float:
    """The unit of the last digit written, for a number with enough digits to be a rounding."""
    digits, exponent = np.format_float_scientific(abs(value), trim="-").split("e")
    count = len(digits.replace(".", ""))
    if count < _FEWEST_DIGITS:
        return 0.0
    # With few digits, only rounding to the nearest is believed; with more, cutting off is too.
    return 10.0 ** (int(exponent) - count + 1) * (0.5 if count == _FEWEST_DIGITS else 1.0)


def _refusal(label: str, values: Array, truth: Expectation, place: int) -> str:
    right = f"{np.ravel(truth.value)[place]:.12g}"
    if truth.expr is not None and len(values) <= 64:
        formula = truth.expr if not np.ndim(truth.value) else np.ravel(np.array(truth.expr))[place]
        if str(formula) != right and len(str(formula)) <= _LONGEST_SHOWN_FORMULA:
            right = f"{formula} = {right}"
    which = f" of column {place}" if np.ndim(truth.value) else ""
    return (
        f"{label}: the mean{which} is {right}, not the {values[place]:.12g} given. A wrong mean "
        "biases the estimate: correct it, or leave mean= out to have it derived."
    )


def _read(mean: Any, label: str) -> tuple[Array, Array, Any]:
    """The numbers in `mean`, their errors, and its formula if it has one."""
    if isinstance(mean, Expectation):
        values = np.asarray(mean.value, dtype=float)
        return values, np.broadcast_to(mean.error, values.shape), mean.expr
    listed = mean.tolist() if is_sympy(mean) and hasattr(mean, "tolist") else mean
    entries = np.array(listed, dtype=object)
    values, errors, expr = np.zeros(entries.shape), np.zeros(entries.shape), None
    for index, entry in np.ndenumerate(entries):
        if is_sympy(entry):
            from mcdsl._exact.given_sympy import number_of

            values[index], errors[index] = number_of(entry, label)
        elif isinstance(entry, Expectation) and not np.ndim(entry.value):
            values[index], errors[index] = entry.value, entry.error
        else:
            values[index] = _number(entry, mean, label)
    if is_sympy(mean):
        expr = mean
    elif any(map(is_sympy, entries.flat)):
        import sympy

        pairs = zip(entries.flat, values.flat, strict=True)
        expr = sympy.ImmutableMatrix(
            [entry if is_sympy(entry) else value for entry, value in pairs]
        )
    return values, errors, expr


def _number(entry: Any, mean: Any, label: str) -> float:
    unfit = isinstance(entry, bool | np.bool_ | np.complexfloating | np.ndarray | str)
    if hasattr(entry, "__float__") and not unfit and math.isfinite(entry):
        return float(entry)
    raise ArgumentError(
        f"{label}: mean must be a finite number, a list of them or a sympy expression, not "
        f"{spell(mean)}. Leave it out to have it derived."
    )
