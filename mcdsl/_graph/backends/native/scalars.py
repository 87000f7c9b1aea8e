"""Operations on one number of each draw: which have a native form, and writing it."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcdsl._graph.backends.native import ufuncs
from mcdsl._graph.backends.native.values import BOOL, REAL, DType, Value, sqrt, where
from mcdsl._graph.node import Node, Op

Fault = Callable[[Value], None]
"""Reports the lanes in which numpy would raise an error, or give what depends on the platform."""

REQUIRED = Op("required", lambda value, holds: value, "elementwise")
"""Its first argument, and a fault wherever its second is false."""

# numpy computes these powers by exact operations too.
_EXACT_POWERS: dict[float, ufuncs.Emitter] = {
    2: lambda x: x * x,
    1: lambda x: x,
    0: lambda x: x.like(1.0),
    0.5: sqrt,
    -1: lambda x: 1.0 / x,
}


def is_native_type(dtype: DType) -> bool:
    return dtype.isnative and (dtype.kind in "biu" or dtype.char in "fd")


def is_elementwise(node: Node) -> bool:
    is_ufunc = isinstance(node.op.function, np.ufunc) and node.op.function.signature is None
    return is_ufunc or node.op.name in ("where", "astype", "clip", "required")


def can_fault(node: Node) -> bool:
    return node.op is REQUIRED or (node.op.name in ("astype", "power") and node.dtype.kind in "iu")


def is_rounded(node: Node) -> bool:
    """Whether the last bits of an elementwise node may differ from numpy's."""
    return node.op.name in ufuncs.ROUNDED and node.dtype == REAL and _exact_power(node) is None


def has_native_form(node: Node) -> bool:
    name, function, types = node.op.name, node.op.function, _argument_types(node)
    if not all(map(is_native_type, types)) or not all(map(_fits, node.args, types)):
        return False
    if not isinstance(function, np.ufunc):
        return True
    homes = (np, sys.modules.get("scipy.special"))
    if len(set(types)) > 1 or all(getattr(home, name, None) is not function for home in homes):
        return False
    if name in ufuncs.EXACT_ON_DOUBLES_AND_INTEGERS or name == "power":
        return types[0] == REAL or types[0].kind in "iu"
    of_doubles = name in ufuncs.ROUNDED or name in ufuncs.EXACT_ON_DOUBLES
    return name in ufuncs.EXACT or (of_doubles and types[0] == REAL)


def _argument_types(node: Node) -> tuple[DType, ...]:
    """The types to which numpy casts the arguments."""
    if node.op.name == "where":
        return BOOL, node.dtype, node.dtype
    if node.op is REQUIRED:
        return node.dtype, BOOL
    if not isinstance(node.op.function, np.ufunc):
        return (node.dtype,) * len(node.args)
    given: list[Any] = [_weak_type(arg) or arg.dtype for arg in node.args]
    types: tuple[DType, ...] = node.op.function.resolve_dtypes((*given, None))[:-1]
    return types


def _weak_type(node: Node) -> Any:
    """Python's own numbers take the type of the array that they meet."""
    if not node.is_constant or isinstance(node.value, np.generic | np.ndarray | bool):
        return None
    return next(kind for kind in (int, float, complex) if isinstance(node.value, kind))


def _fits(node: Node, dtype: DType) -> bool:
    if _weak_type(node) is int and dtype.kind in "iu":
        return bool(np.iinfo(dtype).min <= node.value <= np.iinfo(dtype).max)
    return is_native_type(node.dtype)


def _exact_power(node: Node) -> ufuncs.Emitter | None:
    if node.op.name != "power" or not node.args[1].is_constant or node.args[1].shape:
        return None
    return _EXACT_POWERS.get(float(node.args[1].value))


def elementwise(node: Node, given: Sequence[Value], fault: Fault) -> Value:
    name = node.op.name
    args = [
        _cast(arg, value, dtype, fault)
        for arg, value, dtype in zip(node.args, given, _argument_types(node), strict=True)
    ]
    if node.op is REQUIRED:
        fault(~args[1])
    if name in ("astype", "required"):
        return args[0]
    if name == "where":
        return where(*args)
    if name == "clip":
        return ufuncs.minimum(ufuncs.maximum(args[0], args[1]), args[2])
    if name == "power" and node.dtype != REAL:
        fault(args[1] < 0)
        return ufuncs.integer_power(*args)
    if power := _exact_power(node):
        return power(args[0])
    if name in ufuncs.ROUNDED:
        result: Value = args[0].code.call(ufuncs.ROUNDED[name], *args)
        return result
    tables = (ufuncs.EXACT, ufuncs.EXACT_ON_DOUBLES, ufuncs.EXACT_ON_DOUBLES_AND_INTEGERS)
    return next(table[name] for table in tables if name in table)(*args)


def _cast(node: Node, value: Value, dtype: DType, fault: Fault) -> Value:
    if value.dtype == dtype:
        return value
    if node.is_constant and not node.shape:
        with np.errstate(all="ignore"):
            return Value.of(value.code, np.asarray(node.value).astype(dtype), dtype, value.lanes)
    if value.dtype.kind == "f" and dtype.kind in "iu":
        limits, wide = np.iinfo(dtype), value.to(REAL)
        fault(~((wide > limits.min - 1.0) & (wide < limits.max + 1.0)))
    return value.to(dtype)
