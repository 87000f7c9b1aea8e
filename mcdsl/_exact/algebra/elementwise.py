"""The rule for each of numpy's elementwise functions."""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._exact.algebra.functions import Algebra
from mcdsl._exact.algebra.terms import EVERYTHING, Sum, added
from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.numbers import reals
from mcdsl._exact.numbers.reals import HALF, MINUS_ONE, real
from mcdsl._exact.numbers.recognise import exact
from mcdsl._graph.kinds import COMPARISONS, REARRANGING
from mcdsl._graph.node import Node, constant, ordered
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.traced import Traced
from mcdsl._laws import Choice

_ON_BOOLEANS = {
    **dict.fromkeys(("add", "maximum", "bitwise_or"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum", "bitwise_and"), "logical_and"),
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
_JUMPING = (
    *("floor", "ceil", "trunc", "rint", "round", "remainder", "fmod", "floor_divide"),
    *("astype", "sign", "heaviside", *COMPARISONS),
)
_EXACT = (
    *("add", "subtract", "multiply", "negative", "absolute", "maximum", "minimum", "square"),
    *("astype", "where", "sum", "cumsum", "max", "min"),
)
_MOST_KNOTS = 32


def apply(algebra: Algebra, node: Node, place: int, name: str, args: list[Sum]) -> Sum:
    """The value at `place` of `node`, which applies the function `name` to `args`."""
    if node.dtype == bool:
        name = _ON_BOOLEANS.get(name, name)
    if name.startswith("logical") or name == "where" or (name == "astype" and node.dtype == bool):
        tested = 1 if name == "where" else len(args)
        kinds = [arg.dtype for arg in node.args] * 2
        args = [
            _nonzero(algebra, arg) if place < tested and kinds[place] != np.bool_ else arg
            for place, arg in enumerate(args)
        ]
    narrow = node.dtype != bool and node.dtype.itemsize < 8
    if name == "astype":
        before, after = node.args[0].dtype, node.dtype
        if np.bool_ in (before, after) or (np.can_cast(before, after) and not narrow):
            return args[0]
    if name == "interp" and node.args[1].size <= _MOST_KNOTS:
        return _interpolated(algebra, args[0], node.args[1].value, node.args[2].value)
    if name in _RULES and not (narrow and name != "where"):
        result = _RULES[name](algebra, *args)
        if name in _JUMPING:
            old = {indicator for arg in args for term in arg.terms for indicator in term.indicators}
            new = [s for term in result.terms for s in term.indicators if not {s, s.opposite} & old]
            if any(
                indicator.inner.variables and _is_discrete(indicator.inner) for indicator in new
            ):
                _require_exact_ties(node, args)
        return result
    if not all(arg.known for arg in args):
        raise OutOfReachError(f"no rule covers {name}")
    if name in _JUMPING and all(map(_is_discrete, args)) and any(arg.variables for arg in args):
        _require_exact_ties(node, args)
    column = place % (node.size // node.args[0].size) if name == "lookup" else 0
    return algebra.call(name, _Function(node, column), *args)


@frozen
class _Function:
    """A node's operation on single values, which it first casts to the types that it expects."""

    pattern: Node
    column: int

    def __call__(self, *values: Any) -> Any:
        node = self.pattern
        cast = [
            (each if isinstance(each, Traced) else np.asarray(each)).astype(arg.dtype)
            for each, arg in zip(values, node.args, strict=False)
        ]
        if node.op.name == "lookup":
            table = node.args[1].value
            column = table.reshape(len(table), -1)[:, self.column]
            if isinstance(cast[0], Traced):
                return Traced(make("lookup", cast[0].node, constant(column)))
            return column[cast[0]]
        if node.op.name == "astype":
            return cast[0].astype(node.dtype)
        return node.op.function(*cast, *(a.value for a in node.args[len(cast) :]), **node.params)


def _is_discrete(x: Sum) -> bool:
    return all(variable.discrete for variable in x.variables)


def _require_exact_ties(node: Node, args: list[Sum]) -> None:
    """An atom may lie on a break point, and then rounding decides on which side it falls."""
    numbers = [
        each
        for law in {id(v.law): v.law for arg in args for v in arg.variables}.values()
        if isinstance(law, Choice) and law.outcomes.dtype.kind == "f"
        for each in law.outcomes
    ]
    fractional = any(each * 1024 % 1 for each in numbers)
    sound = True
    for operand, arg in zip(node.args, args, strict=False):
        given = operand.args[1] if operand.op.name == "full" else operand
        if given.is_constant:
            numbers.extend(np.ravel(given.value))
        elif arg.variables:
            sound &= _is_exact(operand, fractional)
    if not sound or any(exact(each).value != each for each in numbers):
        raise OutOfReachError("rounding decides on which side of a break point some values fall")


@functools.lru_cache(maxsize=64)
def _is_exact(node: Node, fractional_atoms: bool) -> bool:
    """Whether floats compute `node` from discrete draws without any rounding."""
    whole = {each for each in ordered([node]) if each.dtype.kind in "bi"}
    for each in ordered([node], stop=whole):
        name = each.op.name
        if each.is_constant and np.any(np.asarray(each.value) * 1024.0 % 1):
            return False
        halves = name == "mean" and (each.args[0].size // each.size).bit_count() == 1
        keeps = name in REARRANGING or (not fractional_atoms and (name in _EXACT or halves))
        if each.args and each not in whole and not keeps:
            return False
    return True


def _nonzero(algebra: Algebra, x: Sum) -> Sum:
    return algebra.above_zero(x) + algebra.above_zero(-x)


def _larger(algebra: Algebra, a: Sum, b: Sum) -> Sum:
    return algebra.choose(algebra.above_zero(a - b), a, b)


def _smaller(algebra: Algebra, a: Sum, b: Sum) -> Sum:
    return algebra.choose(algebra.above_zero(b - a), a, b)


def _power(algebra: Algebra, base: Sum, exponent: Sum) -> Sum:
    if exponent.constant is not None:
        return algebra.power(base, exponent.offset)
    if base.constant is None or base.offset.sign != 1:
        raise OutOfReachError("no rule covers a power whose base and exponent both vary")
    return algebra.exp(exponent.scaled(reals.log(base.offset)))


def _interpolated(algebra: Algebra, x: Sum, knots: Any, heights: Any) -> Sum:
    if not (np.diff(knots) > 0).all():
        raise OutOfReachError("the points of np.interp are not in increasing order")
    xs, ys = [exact(each) for each in knots], [exact(each) for each in heights]
    past = [algebra.above_zero(x - Sum.of(knot)) for knot in xs]
    parts = [algebra.complement(past[0]).scaled(ys[0]), past[-1].scaled(ys[-1])]
    for k in range(len(xs) - 1):
        line = (x - Sum.of(xs[k])).scaled((ys[k + 1] - ys[k]) / (xs[k + 1] - xs[k])) + Sum.of(ys[k])
        parts.append(algebra.times(past[k], algebra.complement(past[k + 1]), line))
    return added(parts)


def _raised(exponent: Fraction | int) -> Callable[..., Sum]:
    return lambda algebra, x: algebra.power(x, real(exponent))


_LOG_2, _LOG_10 = reals.log(real(2)), reals.log(real(10))
_RULES: dict[str, Callable[..., Sum]] = {
    "add": lambda _, a, b: a + b,
    "subtract": lambda _, a, b: a - b,
    "negative": lambda _, x: -x,
    "positive": lambda _, x: x,
    "multiply": Algebra.multiply,
    "divide": lambda do, a, b: do.times(a, do.power(b, MINUS_ONE)),
    "square": _raised(2),
    "sqrt": _raised(Fraction(1, 2)),
    "reciprocal": _raised(-1),
    **dict.fromkeys(("power", "float_power"), _power),
    "exp": Algebra.exp,
    "exp2": lambda do, x: do.exp(x.scaled(_LOG_2)),
    "expm1": lambda do, x: do.exp(x) - EVERYTHING,
    "sinh": lambda do, x: (do.exp(x) - do.exp(-x)).scaled(HALF),
    "cosh": lambda do, x: (do.exp(x) + do.exp(-x)).scaled(HALF),
    "log": Algebra.log,
    "log1p": lambda do, x: do.log(EVERYTHING + x),
    "logit": lambda do, x: do.log(x) - do.log(EVERYTHING - x),
    "log2": lambda do, x: do.log(x).scaled(1 / _LOG_2),
    "log10": lambda do, x: do.log(x).scaled(1 / _LOG_10),
    "sin": lambda do, x: do.wave("sin", x),
    "cos": lambda do, x: do.wave("cos", x),
    "maximum": _larger,
    "minimum": _smaller,
    **dict.fromkeys(("absolute", "fabs"), lambda do, x: do.choose(do.above_zero(x), x, -x)),
    "sign": lambda do, x: do.above_zero(x) - do.above_zero(-x),
    "heaviside": lambda do, x, tie: do.choose(
        do.above_zero(x), EVERYTHING, do.times(do.above_zero(x, False), tie)
    ),
    "where": Algebra.choose,
    "greater": lambda do, a, b: do.above_zero(a - b),
    "greater_equal": lambda do, a, b: do.above_zero(a - b, False),
    "less": lambda do, a, b: do.above_zero(b - a),
    "less_equal": lambda do, a, b: do.above_zero(b - a, False),
    "equal": lambda do, a, b: do.times(do.above_zero(a - b, False), do.above_zero(b - a, False)),
    "not_equal": lambda do, a, b: _nonzero(do, a - b),
    "logical_not": Algebra.complement,
    "logical_and": Algebra.times,
    "logical_or": lambda do, a, b: do.choose(a, EVERYTHING, b),
    "logical_xor": lambda do, a, b: do.choose(a, do.complement(b), b),
}
