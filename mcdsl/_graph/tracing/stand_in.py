"""The array stand-in that records numpy calls as graph nodes."""

import sys
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcdsl._graph.node import Node, Op, constant
from mcdsl._graph.ops import full, make, ufunc_op
from mcdsl._graph.parameters import is_parametric
from mcdsl._graph.tracing.error_modes import heeds_errors
from mcdsl._graph.tracing.frames import author
from mcdsl._graph.tracing.memory import Memory
from mcdsl._graph.tracing.pooled import Pooled
from mcdsl._graph.tracing.selection import Masked, chosen, in_range, picked, with_masks
from mcdsl._graph.tracing.state import (
    LIBRARY_DRAWS,
    NEEDS_VALUES,
    AcrossDrawsError,
    StandIn,
    UntraceableError,
    active_trace,
    excuse_dispatch,
)
from mcdsl._graph.tracing.transposed import Transposed
from mcdsl._types import Array, Function, Shape

_MOST_NODES = 20_000
_REDUCTIONS: dict[str, Function] = {
    "add": np.sum,
    "multiply": np.prod,
    "maximum": np.max,
    "minimum": np.min,
    "logical_or": np.any,
    "logical_and": np.all,
}
_ACCUMULATIONS = {"add": "cumsum", "multiply": "cumprod", "maximum": "cummax", "minimum": "cummin"}
_METHODS = frozenset(
    {"sum", "mean", "prod", "max", "min", "any", "all", "std", "var", "argmax", "argmin", "argsort"}
    | {"cumsum", "cumprod", "clip", "round", "dot", "squeeze", "swapaxes", "copy", "ravel"}
    | {"repeat", "take", "nonzero"}
)


def node_of(operand: Any) -> Node:
    if isinstance(operand, Traced):
        return operand.node
    if isinstance(operand, Transposed | Masked) or np.ma.isMaskedArray(operand):
        raise UntraceableError("the graph holds only plain arrays with draws on the first axis")
    return constant(operand)


def without_batch_axis(value: Any, ndim: int) -> Any:
    """A constant such as `np.zeros(len(x))`, with its batch axis cut to length one."""
    if np.ndim(value) != ndim or len(value) == 1:
        return value
    if len(value) != active_trace().draws:
        raise UntraceableError("an array does not match the batch")
    if not (value == value[:1]).all():
        raise AcrossDrawsError("it uses an array with other values for each place in the batch")
    return value[:1]


def elementwise(op: Op | str, *operands: Any, **params: Any) -> "Traced":
    given = [each if type(each) is Pooled else node_of(each) for each in operands]
    ndim = max(len(each.shape) + (type(each) is Node and not each.is_constant) for each in given)
    nodes = [each.leaf_for(ndim) if isinstance(each, Pooled) else each for each in given]
    if any(not node.is_constant and len(node.shape) + 1 != ndim for node in nodes):
        raise AcrossDrawsError("it broadcasts the axis of draws against another axis")
    for place, node in enumerate(nodes):
        if node.is_constant and len(node.shape) == ndim:
            nodes[place] = constant(without_batch_axis(node.value, ndim)[0])
    return Traced(make(op, *nodes, **params))


def batched(operands: Sequence[Any]) -> list[Node]:
    """Nodes for arrays about to be joined, of which some may be constants with a batch axis."""
    like = next(each.node for each in operands if isinstance(each, Traced))
    return [
        each.node
        if isinstance(each, Traced)
        else full(like, without_batch_axis(np.asarray(each), np.ndim(each))[0])
        for each in operands
    ]


def inner_axes(array: "Traced", axis: Any, call: str, harmless: bool = False) -> Any:
    """`axis` counted from the front, refusing the batch axis."""
    axes = () if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, array.ndim)
    if axis is None or 0 in axes:
        kind = UntraceableError if harmless else AcrossDrawsError
        raise kind(f"it takes {call} over the whole batch")
    return axes[0] if len(axes) == 1 else axes


class Traced(StandIn, NDArrayOperatorsMixin):
    """Stands in for an array whose first axis counts draws."""

    def __init__(self, node: Node) -> None:
        state = active_trace()
        if len(state.made) >= _MOST_NODES and state.draws != LIBRARY_DRAWS:
            raise UntraceableError("the graph would be too large")
        state.made.append(weakref.ref(self))
        self._node = node
        self.shape: Shape = (state.draws, *node.shape)
        self.ndim = len(self.shape)
        self.size = state.draws * node.size
        self.dtype = node.dtype
        self._memory: Memory | None = None
        self._version = 0

    @property
    def node(self) -> Node:
        """What it holds at present."""
        if self._memory is not None and self._version != self._memory.version:
            self._node, self._version = self._memory.read(self._cells), self._memory.version
        return self._node

    def _shared(self) -> Memory:
        if self._memory is None:
            self._memory = Memory(self._node)
            self._cells: Array = self._memory.cells
        return self._memory

    def view_of(self, node: Node) -> "Traced":
        """An array that numpy might make as a view of this, so that neither may be written to."""
        view = Traced(node)
        self._shared().is_sealed = view._shared().is_sealed = True
        return view

    def _overwrite(self, result: "Traced") -> "Traced":
        if result.shape != self.shape:
            raise UntraceableError("it writes to an array of another shape")
        node = result.astype(self.dtype).node
        if self._memory is not None:
            self._memory.write(self._cells, node)
            self._version = self._memory.version
        self._node = node
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        name = ufunc.__name__
        excuse_dispatch(sys._getframe(1))
        if any(type(each) in (Transposed, Masked) for each in (*inputs, out)):
            return NotImplemented
        _require_errors_ignored(ufunc)
        if method == "reduce" and name in _REDUCTIONS:
            result = _REDUCTIONS[name](inputs[0], **{"axis": 0, **options})
        elif method == "accumulate" and name in _ACCUMULATIONS and set(options) <= {"axis"}:
            axis = inner_axes(self, options.get("axis", 0), f"{name}.accumulate()")
            result = Traced(make(_ACCUMULATIONS[name], self.node, axis=axis))
        elif method == "accumulate" and name in ("logical_or", "logical_and") and out is None:
            truths = self.astype(bool)
            hits = np.add.accumulate(truths if name == "logical_or" else ~truths, **options)
            result = hits > 0 if name == "logical_or" else hits == 0
        elif method == "__call__" and ufunc is np.matmul and not options:
            result = np.dot(*inputs)
        elif method != "__call__" or options or ufunc.nout != 1 or ufunc.signature:
            raise UntraceableError(f"np.{name} is used in a way that is not traced")
        else:
            result = elementwise(ufunc_op(ufunc), *inputs)
        if out is None:
            return result
        if isinstance(out, Pooled) and not out.ndim:
            return result
        if not isinstance(out, Traced):
            raise UntraceableError("it writes into an array of its own")
        return out._overwrite(result)

    def __array_function__(self, function: Function, types: Any, args: Any, options: Any) -> Any:
        excuse_dispatch(sys._getframe(1))
        if Transposed in types or Masked in types:
            return NotImplemented
        _require_errors_ignored(function)
        handlers = active_trace().handlers
        if function not in handlers:
            raise UntraceableError(f"{function.__module__}.{function.__name__} is not traced")
        try:
            return handlers[function](*args, **options)
        except (TypeError, AttributeError) as error:
            raise UntraceableError(f"this form of np.{function.__name__} is not traced") from error

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return lambda *args, **options: getattr(np, name)(self, *args, **options)
        is_protocol = name.startswith("_") and author(sys._getframe(1)) not in ("user", "package")
        if is_protocol or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        is_conversion = name.startswith("__array")
        raise UntraceableError(NEEDS_VALUES if is_conversion else f".{name} is not traced")

    def __getitem__(self, key: Any) -> Any:
        key = with_masks(key)
        if any(isinstance(part, StandIn) for part in key):
            if (choice := self._choice(key)) is not None:
                return picked(self, choice)
            return Masked(self._under_mask(key).copy(), key[0].node)
        key, memory = self._fixed_key(key), self._shared()
        cells = self._cells[key]
        is_current = self._version == memory.version
        part = Traced(make("index", self._node, key=key) if is_current else memory.read(cells))
        if np.may_share_memory(cells, self._cells):
            part._memory, part._cells, part._version = memory, cells, memory.version
        return part

    def __setitem__(self, key: Any, value: Any) -> None:
        key = with_masks(key)
        if not any(isinstance(part, StandIn) for part in key):
            memory = self._shared()
            cells = self._cells[self._fixed_key(key)]
            if not isinstance(value, Traced):
                fixed = without_batch_axis(_fixed_as(node_of(value).value, self.dtype), cells.ndim)
                value = Traced(full(self._node, fixed[0] if fixed.ndim == cells.ndim else fixed))
            elif value.ndim != cells.ndim:
                raise AcrossDrawsError("it broadcasts the axis of draws against another axis")
            memory.write(cells, value.astype(self.dtype).node)
        elif (choice := self._choice(key)) is not None:
            value = value[:, None] if np.ndim(value) else value
            self._overwrite(elementwise("where", choice, value, self))
        else:
            target, mask = self._under_mask(key), key[0]
            value = Masked(target, mask.node).unmasked(value)
            if target.ndim > mask.ndim:
                mask = mask[(..., *[None] * (target.ndim - mask.ndim))]
            target._overwrite(elementwise("where", mask, value, target))

    def _fixed_key(self, key: tuple[Any, ...]) -> tuple[Any, ...]:
        key = tuple(np.array(p) if isinstance(p, list | tuple | np.ndarray) else p for p in key)
        if key and key[0] is Ellipsis:
            used = sum(p.ndim if _is_mask(p) else p is not None for p in key[1:])
            key = (slice(None),) * (self.ndim - used) + key[1:]
        if not key or not isinstance(key[0], slice) or key[0] != slice(None):
            if key and (key[0] is None or isinstance(key[0], np.ndarray)):
                raise UntraceableError("it indexes the axis of draws")
            raise AcrossDrawsError("it indexes the first axis, which counts draws")
        if any(isinstance(part, np.ndarray) for part in key) and self.ndim > 3:
            raise UntraceableError("an index array could move the axis of draws")
        return key

    def _choice(self, key: tuple[Any, ...]) -> Any:
        """Which column each draw takes, if `key` is `np.arange(len(self)), columns`."""
        if len(key) == self.ndim == 2 and isinstance(key[1], Traced) and key[1].ndim == 1:
            rows = key[0]
            if isinstance(rows, np.ndarray | range) and np.array_equal(rows, range(len(self))):
                return chosen(key[1], self.shape[1])
        return None

    def _under_mask(self, key: tuple[Any, ...]) -> Any:
        """The view from which the mask that starts `key` selects."""
        mask, *rest = key
        if isinstance(mask, Traced) and mask.dtype == bool:
            if mask.shape == self.shape and not rest:
                return self
            if mask.ndim == 1 and all(type(part) in (int, np.int64, slice) for part in rest):
                return self[:, *rest]
        raise UntraceableError("it indexes by values of the draw")

    def look_up(self, table: Array) -> "Traced":
        """`table[self]`, for a constant table."""
        return Traced(make("lookup", in_range(self, len(table)).node, constant(table)))

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        _require_errors_ignored(np.astype)
        if np.dtype(dtype).kind not in "biufc":
            raise UntraceableError("it converts to text or objects")
        if np.dtype(dtype) == self.dtype:
            return Traced(self.node) if copy else self
        return Traced(make("astype", self.node, dtype=np.dtype(dtype).name))

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def sort(self, axis: int = -1) -> None:
        self._overwrite(np.sort(self, axis))  # type: ignore[arg-type]

    def fill(self, value: Any) -> None:
        if np.ndim(value):
            raise UntraceableError(".fill is traced for a constant only")
        self[...] = value

    def flatten(self) -> Any:
        return self.copy().ravel().copy()

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    @property
    def T(self) -> Any:
        return self if self.ndim == 1 else Transposed(self)

    @property
    def real(self) -> "Traced":
        return self.view_of(make("real", self.node))

    @property
    def imag(self) -> "Traced":
        return self.view_of(make("imag", self.node))

    def __len__(self) -> int:
        return self.shape[0]


def _require_errors_ignored(function: Function) -> None:
    if active_trace().is_watched and heeds_errors(function):
        raise UntraceableError("it has an errstate of its own, which a graph would drop")


def filled(like: Traced, shape: Shape, value: Any, dtype: Any) -> Traced:
    """A new array with a batch axis and then `shape`."""
    if np.dtype(dtype).kind not in "biufc":
        raise UntraceableError("it makes an array of text or objects")
    is_number = not isinstance(value, StandIn) and not np.ndim(value)
    array = Traced(full(like.node, _fixed_as(value if is_number else 0, dtype), shape))
    if not is_number:
        array[...] = value
    return array


def _fixed_as(value: Any, dtype: Any) -> Any:
    """A constant in that type. A parameter keeps its formula, so that derivatives follow it."""
    is_kept = is_parametric(value) and np.dtype(dtype) == value.dtype
    return value if is_kept else np.asarray(value).astype(dtype)


def _is_mask(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.dtype == bool
