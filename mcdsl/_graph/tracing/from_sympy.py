"""A sympy expression as a numpy function, ready to be traced like any other."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from mcdsl._errors import FunctionError
from mcdsl._graph.node import ExactFloat
from mcdsl._graph.parameter_symbols import NamedNumber
from mcdsl._graph.parameters import is_parametric
from mcdsl._graph.tracing.sympy_functions import SYMPY_FUNCTIONS
from mcdsl._types import Function

_FOLDED: dict[str, Function] = {
    "Add": operator.add,
    "Mul": operator.mul,
    "Max": np.maximum,
    "Min": np.minimum,
    "And": np.logical_and,
    "Or": np.logical_or,
}
_DIRECT: dict[str, Function] = {
    **{
        f.__name__: getattr(np, name)
        for name, f in SYMPY_FUNCTIONS.items()
        if name in dir(np) and isinstance(f, type)
    },
    "floor": np.floor,
    "sign": np.sign,
    "Abs": np.abs,
    "ceiling": np.ceil,
    "Not": np.logical_not,
    "Equality": np.equal,
    "Unequality": np.not_equal,
    "LessThan": np.less_equal,
    "StrictLessThan": np.less,
    "GreaterThan": np.greater_equal,
    "StrictGreaterThan": np.greater,
    "Heaviside": lambda x, middle=0.5: np.where(x > 0, 1.0, np.where(x < 0, 0.0, middle)),
}


def numpy_function(
    expression: Any, names: Sequence[str] | None, count: int, label: str
) -> Function:
    """`expression` as a function of `count` values, taken by keyword if `names` is given."""
    is_lambda = isinstance(expression, sympy.Lambda)
    body = expression.expr if is_lambda else expression
    free = sorted(expression.free_symbols, key=str)
    free = [symbol for symbol in free if not isinstance(symbol, sympy.Indexed)]
    variables = list(expression.variables) if is_lambda else []
    if names is not None:
        variables += [symbol for symbol in free if str(symbol) in names]
    elif not is_lambda and count == 1 and len(free) == 1:
        variables = free
    if unbound := [str(symbol) for symbol in free if symbol not in variables]:
        raise FunctionError(f"{label}: {_unbound_advice(unbound, names, count, is_lambda)}")
    if is_lambda and names is None and len(variables) != count:
        raise FunctionError(f"{label} takes {len(variables)} values but gets {count}.")
    if names is not None and (strange := [v for v in variables if str(v) not in names]):
        raise FunctionError(f"{label} asks for {strange[0]}, but the names are {list(names)}.")

    def function(*args: Any, **named: Any) -> Any:
        given = [named[str(each)] for each in variables] if named else args
        return to_numpy(body, dict(zip(variables, given, strict=False)))

    return function


def _unbound_advice(unbound: list[str], names: Any, count: int, is_lambda: bool) -> str:
    listed = ", ".join(unbound)
    if names is None and not is_lambda and count == 1:
        return (
            f"the symbols {listed} are unbound, and only one can stand for the draw. "
            f"Give the others values, as in pipeline.bind({unbound[0]}=...)."
        )
    hint = (
        "" if names or is_lambda else " With several inputs, name them in Sample or use a Lambda."
    )
    return f"{listed} is unbound. Give it a value with pipeline.bind({unbound[0]}=...).{hint}"


def to_numpy(expression: Any, values: Mapping[Any, Any]) -> Any:
    """Evaluate `expression` with numpy, where `values` holds an array for each symbol."""
    known = {symbol: _as_real(value) for symbol, value in values.items()}

    def visit(part: Any) -> Any:
        if part not in known:
            known[part] = compute(part)
        return known[part]

    def compute(part: Any) -> Any:
        name = type(part).__name__
        if isinstance(part, sympy.Tuple | sympy.MatrixBase):
            return tuple(visit(each) for each in part)
        if isinstance(part, NamedNumber):
            return part.number
        if not part.free_symbols and not part.has(NamedNumber):
            return _number(part)
        if isinstance(part, sympy.Indexed):
            return known[part.base.label][:, *map(int, part.indices)]
        if isinstance(part, sympy.Piecewise):
            result: Any = np.nan
            for branch, condition in reversed(part.args):
                taken = visit(condition)
                result = visit(branch) if taken is True else np.where(taken, visit(branch), result)
            return result
        if isinstance(part, sympy.Pow):
            return _power(visit(part.base), visit(part.exp))
        if isinstance(part, sympy.Sum | sympy.Product) and (expanded := part.doit()) != part:
            return visit(expanded)
        if name in _FOLDED:
            return functools.reduce(_FOLDED[name], map(visit, part.args))
        if name in _DIRECT:
            return _DIRECT[name](*map(visit, part.args))
        if isinstance(part, sympy.Function) and all(isinstance(a, sympy.Expr) for a in part.args):
            return _special_function(part.func, len(part.args))(*map(visit, part.args))
        symbols = list(part.free_symbols)
        lambdified = sympy.lambdify(symbols, part, ["scipy", "numpy"], dummify=True)
        return lambdified(*map(visit, symbols))

    return visit(
        sympy.ImmutableMatrix(expression)
        if isinstance(expression, sympy.MatrixBase)
        else expression
    )


def _as_real(value: Any) -> Any:
    """Symbols stand for real numbers, so counts must not overflow nor booleans saturate."""
    return value.astype(float) if getattr(value, "dtype", np.dtype(float)).kind in "biu" else value


def _number(part: Any) -> Any:
    if part in (sympy.true, sympy.false):
        return bool(part)
    number = complex(part)
    return number if number.imag else ExactFloat.of(part)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and not is_parametric(exponent) and exponent in (0.5, -1):
        return np.sqrt(base) if exponent == 0.5 else 1.0 / base
    return np.power(base, exponent)


@functools.cache
def _special_function(function: Any, count: int) -> Function:
    symbols = sympy.symbols(f"x:{count}")
    lambdified: Function = sympy.lambdify(symbols, function(*symbols), ["scipy", "numpy"])
    return lambdified
