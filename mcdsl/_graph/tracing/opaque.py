"""Calling a user's function as it is, and reading what it returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError, McdslError
from mcdsl._graph.node import Node, Op
from mcdsl._graph.ops import OPS
from mcdsl._graph.tracing.traced import Traced
from mcdsl._types import Array, Function, Shape
from mcdsl._values import function_identity

_CALL_COST = 15.0
_LOOP_COST = 500.0
_MOST_DRAWS = 2**15
_MOST_LOOPED_DRAWS = 512


def split(result: Any, draws: int | None) -> tuple[tuple[Any, ...] | None, list[Any]]:
    """The names, if any, and the parts of what a function returned for a batch or for one draw."""
    if hasattr(result, "columns") and hasattr(result, "items"):
        result = dict(result.items())
    if isinstance(result, Mapping):
        return tuple(result), list(result.values())
    if isinstance(result, list) and draws is not None and len(result) != draws:
        batches = [
            isinstance(each, Traced | np.ndarray) and each.shape[:1] == (draws,) for each in result
        ]
        result = tuple(result) if any(batches) else result
    return None, list(result) if isinstance(result, tuple) else [result]


def as_array(part: Any) -> Array:
    if np.ma.isMaskedArray(part):
        part = np.ma.filled(part.astype(float), np.nan)
    array = np.asarray(part)
    if array.dtype == object and not any(isinstance(e, str | bytes | None) for e in array.flat):
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            return array
    return array


@frozen(eq=False)
class Call:
    """A function called on copies of a batch, whole or one draw at a time."""

    function: Function
    keywords: tuple[str, ...] | None
    looped: bool

    def __call__(self, *arrays: Array) -> tuple[tuple[Any, ...] | None, list[Array]]:
        # Copies, because the function may write to its arguments or assume C order.
        copies = [np.array(array, order="C") for array in arrays]
        if not self.looped:
            names, parts = split(self.apply(*copies), len(copies[0]))
            return names, [as_array(part) for part in parts]
        columns = [copy.tolist() if copy.ndim == 1 else copy for copy in copies]
        results = list(map(self.function if self.keywords is None else self.apply, *columns))
        names, parts = split(results[0], None)
        if names is not None:
            parts = [[result[name] for result in results] for name in names]
        else:
            parts = list(zip(*results, strict=True)) if isinstance(results[0], tuple) else [results]
        # `max(x, 0)` gives ints for some draws and floats for others.
        gathered = [as_array(part) for part in parts]
        return names, [a.astype(float) if a.dtype.kind in "biu" else a for a in gathered]

    def apply(self, *values: Any) -> Any:
        if self.keywords is None:
            return self.function(*values)
        return self.function(**dict(zip(self.keywords, values, strict=True)))


@frozen(eq=False)
class _Checked:
    """An opaque node's function: every batch must come back as the first one did."""

    call: Call
    label: str
    names: tuple[Any, ...] | None
    forms: tuple[tuple[Shape, np.dtype[Any]], ...]

    def __call__(self, *arrays: Array) -> Any:
        try:
            names, parts = self.call(*arrays)
        except McdslError:
            raise
        except Exception as error:
            raise FunctionError(f"{self.label} raised {type(error).__name__}: {error}") from error
        if names != self.names or len(parts) != len(self.forms):
            raise FunctionError(f"{self.label} must return the same outputs for every batch.")
        results = [
            self._conform(part, *form, len(arrays[0]))
            for part, form in zip(parts, self.forms, strict=True)
        ]
        return results[0] if len(results) == 1 else tuple(results)

    def _conform(self, part: Array, shape: Shape, dtype: np.dtype[Any], draws: int) -> Array:
        if part.ndim == 0 and len(self.forms) > 1:
            part = np.broadcast_to(part, (draws,))
        if part.shape != (draws, *shape):
            raise FunctionError(
                f"{self.label} returned shape {part.shape} for {draws} draws, where "
                f"{(draws, *shape)} was expected. Return one value for each draw."
            )
        if dtype.kind in "OUS" or part.dtype == dtype:
            return part
        if not np.can_cast(part.dtype, dtype, "same_kind"):
            raise FunctionError(
                f"{self.label} returned {dtype} values for some draws and {part.dtype} for others. "
                "Return real numbers of one type."
            )
        return part.astype(dtype)


def opaque_nodes(
    call: Call, label: str, args: Sequence[Node], names: Any, examples: Sequence[Array]
) -> list[Node]:
    """One node for each part that `call` returns, shaped like `examples`."""
    forms = tuple((example.shape[1:], example.dtype) for example in examples)
    checked = _Checked(call, label, names, forms)
    op = Op(
        "opaque",
        checked,
        "fresh",
        _CALL_COST,
        identity=(function_identity(call.function), call.keywords),
        most_draws=_MOST_DRAWS,
    )
    if call.looped:
        op = Op("opaque", checked, "fresh", _LOOP_COST, op.identity, most_draws=_MOST_LOOPED_DRAWS)
    if len(forms) == 1:
        return [Node(op, args, {}, *forms[0])]
    together = Node(op, args, {}, (), object)
    return [Node(OPS["item"], [together], {"position": i}, *form) for i, form in enumerate(forms)]
