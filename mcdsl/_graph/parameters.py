"""Numbers that remember their formula over named parameters.

They are floats and arrays, so code may branch on them or hand them to any library.
Whatever is not recorded here gives a plain number. `_pipeline.binding_plans` finds out from the
finished graph whether a parameter was lost in that way.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcdsl._graph.node import ExactFloat, Node, Op, constant, leaf
from mcdsl._graph.ops import OPS, ufunc_op
from mcdsl._types import Function
from mcdsl._values import exact_number

_ROLE = "parameter"
# Each is linear in its operands: so many leading arguments, or with 0 the items of the first.
_OPERANDS: dict[Function, int] = {
    **dict.fromkeys((np.broadcast_to, np.reshape, np.transpose, np.swapaxes), 1),
    **dict.fromkeys((np.sum, np.cumsum, np.mean), 1),
    **dict.fromkeys((np.stack, np.concatenate), 0),
    np.append: 2,
    operator.getitem: 1,
}


def parameter_leaf(name: str) -> Node:
    """What stands for a parameter in formulas, and what a derivative is taken by."""
    return leaf(name, role=_ROLE)


def is_parameter_leaf(node: Node) -> bool:
    return node.params.get("role") == _ROLE


def parameter(name: str, value: float) -> Any:
    """`value`, as a number that knows its name."""
    node = parameter_leaf(name)
    return _with_formula(float(value), node, {node: float(value)})


def is_parametric(value: Any) -> bool:
    return isinstance(value, Parametric) and value.formula is not None


def plain(value: Any) -> Any:
    """`value`, or what it holds, without formulas."""
    if isinstance(value, Parametric):
        return value.plain
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value


def as_number(value: Any) -> Any:
    """`float(value)`, which keeps a formula."""
    return value if is_parametric(value) else float(value)


def _with_formula(value: Any, formula: Node, at: Mapping[Node, float]) -> Any:
    is_array = isinstance(value, np.ndarray)
    number: Any = value.view(ParametricArray) if is_array else ParametricFloat(value)
    number.formula, number.at = formula, at
    return number


def _recorded(result: Any, op: Op, operands: Sequence[Any], **params: Any) -> Any:
    held = [each for each in operands if is_parametric(each)]
    if not held or getattr(result, "dtype", None) != np.float64:
        return result
    args = [each.formula if is_parametric(each) else constant(plain(each)) for each in operands]
    at = {node: value for each in held for node, value in each.at.items()}
    return _with_formula(result, Node(op, args, params, result.shape, np.float64), at)


@functools.cache
def _linear_op(function: Function) -> Op:
    def call(*operands: Any, rest: tuple[Any, ...], options: tuple[Any, ...]) -> Any:
        leading = operands if _OPERANDS[function] else [operands]
        return function(*leading, *rest, **dict(options))

    return Op("linear", call, "fresh", identity=function.__name__)


def _linear(function: Function, *args: Any, **options: Any) -> Any:
    count = _OPERANDS[function]
    operands, rest = args[:count] if count else args[0], plain(args[count or 1 :])
    op, params = _linear_op(function), {"rest": rest, "options": plain(tuple(options.items()))}
    return _recorded(op.function(*map(plain, operands), **params), op, operands, **params)


def _is_foreign(kind: type) -> bool:
    """Whether it answers numpy's calls itself, as a traced batch does."""
    return hasattr(kind, "__array_ufunc__") and not issubclass(kind, Parametric | np.ndarray)


class Parametric:
    """A number or an array with a formula.

    Attributes:
        formula: a graph over parameters' leaves, with no batch axis. None in a copy or a view
            that numpy made by itself.
        at: the value of each of those leaves.
    """

    formula: Node | None = None
    at: Mapping[Node, float]

    @property
    def plain(self) -> Any:
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        outs = options.get("out", ())
        if any(_is_foreign(type(each)) for each in (*inputs, *outs)):
            return NotImplemented
        for each in outs:
            if isinstance(each, Parametric):
                each.formula = None
        if method == "outer" and not options:
            first, second = inputs
            axes = (..., *[None] * np.ndim(second))
            return ufunc(np.asanyarray(first)[axes] if np.ndim(first) else first, second)
        options = {name: plain(each) for name, each in options.items()}
        result = getattr(ufunc, method)(*plain(inputs), **options)
        is_plain_call = method == "__call__" and not options
        return _recorded(result, ufunc_op(ufunc), inputs) if is_plain_call else result

    def __array_function__(self, function: Function, types: Any, args: Any, options: Any) -> Any:
        if any(map(_is_foreign, types)):
            return NotImplemented
        if function in _OPERANDS and args:
            return _linear(function, *args, **options)
        result = function(*plain(args), **{name: plain(each) for name, each in options.items()})
        return _recorded(result, OPS["where"], args) if function is np.where else result

    def __reduce_ex__(self, protocol: Any) -> Any:
        return plain, (self.plain,)


def _arithmetic(ufunc: np.ufunc, python: Function, reflected: bool) -> Any:
    def method(self: Any, other: Any) -> Any:
        if not isinstance(other, int | float | np.generic | np.ndarray):
            return NotImplemented
        pair = (other, self) if reflected else (self, other)
        # The ufunc's vector code may round a power otherwise than the operator does.
        numbers = [np.float64(each) if isinstance(each, float) else plain(each) for each in pair]
        return _recorded(python(*numbers), ufunc_op(ufunc), pair)

    return method


class ParametricFloat(Parametric, ExactFloat):
    """As a subclass, its operators come before those of a float on its left, exact or not."""

    def __getattr__(self, name: str) -> Any:
        if name == "expr":
            return exact_number(self.plain)
        if name.startswith("_"):
            raise AttributeError(name)
        # It also stands for numpy's own numbers.
        return getattr(np.float64(self.plain), name)

    def __getitem__(self, key: Any) -> Any:
        return np.broadcast_to(self, ())[key]

    @property
    def plain(self) -> float:
        return float(self)

    __add__, __radd__ = (_arithmetic(np.add, operator.add, each) for each in (False, True))
    __sub__, __rsub__ = (_arithmetic(np.subtract, operator.sub, each) for each in (False, True))
    __mul__, __rmul__ = (_arithmetic(np.multiply, operator.mul, each) for each in (False, True))
    __pow__, __rpow__ = (_arithmetic(np.power, operator.pow, each) for each in (False, True))
    __truediv__, __rtruediv__ = (
        _arithmetic(np.divide, operator.truediv, each) for each in (False, True)
    )

    def __neg__(self) -> Any:
        return np.negative(self)

    def __abs__(self) -> Any:
        return np.absolute(self)


class ParametricArray(Parametric, np.ndarray):
    @property
    def plain(self) -> Any:
        return self.view(np.ndarray)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return _linear(np.reshape, self, shape[0] if len(shape) == 1 else shape, **options)

    def __getitem__(self, key: Any) -> Any:
        return _linear(operator.getitem, self, key)

    def sum(self, *args: Any, **options: Any) -> Any:
        return _linear(np.sum, self, *args, **options)

    def ravel(self, order: Any = "C") -> Any:
        return self.reshape(-1, order=order)

    @property
    def T(self) -> Any:
        return _linear(np.transpose, self)
