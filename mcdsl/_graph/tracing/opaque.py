"""Calling a user's function as it is, and reading what it returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import define, field, frozen

from mcdsl._errors import FunctionError, McdslError
from mcdsl._graph.node import Node, Op
from mcdsl._graph.ops import OPS
from mcdsl._graph.tracing.agreement import (
    PLAIN_ADVICE,
    Advice,
    agree,
    extreme_rows,
    mixing,
    rows_of,
)
from mcdsl._graph.tracing.error_modes import failure, for_users_code
from mcdsl._graph.tracing.stand_in import Traced
from mcdsl._graph.written import is_library_code
from mcdsl._types import Array, Function, Shape
from mcdsl._values import function_identity

_CALL_COST = 15.0
_LOOP_COST = 500.0
_MOST_DRAWS = 2**15
_MOST_LOOPED_DRAWS = 512
_IMMUTABLE = frozenset({float, int, bool, str, np.float64, np.bool_, np.int64})
_SMALL_BATCH = 32
_BATCHES_WATCHED_FOR_RECORDS = 64
_RECOMPUTED_DRAWS = 7
# Wider than on the probes: a large batch iterates for longer, and BLAS sums it in another order.
_TOLERANCE = 1e-4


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
    """A copy, because the function may fill the same array again."""
    if np.ma.isMaskedArray(part):
        part = np.ma.filled(part.astype(float), np.nan)
    array = np.array(part)
    if array.dtype == object and not any(isinstance(e, str | bytes | None) for e in array.flat):
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            return array
    return array


def kept(result: Any) -> Any:
    """One draw's result, out of reach of the next call."""
    if type(result) in _IMMUTABLE:
        return result
    if isinstance(result, np.ndarray):
        return result.copy()
    if isinstance(result, Mapping):
        return {name: kept(each) for name, each in result.items()}
    if isinstance(result, tuple | list):
        return (tuple if isinstance(result, tuple) else list)(map(kept, result))
    return np.array(result) if hasattr(result, "__len__") else result


@frozen(eq=False)
class Call:
    """A function called on copies of a batch, whole or one draw at a time.

    Attributes:
        most_draws: the most that it gets at once, where it makes far wider arrays than it returns.
        reason: why it was not traced.
        is_constant: whether its trace showed that it returns one number for the whole batch.
        advice: what to tell the user if it is refused.
    """

    function: Function
    keywords: tuple[str, ...] | None
    looped: bool
    most_draws: int | None = None
    reason: str = ""
    is_constant: bool = False
    advice: Advice = PLAIN_ADVICE

    def __call__(self, *arrays: Array) -> tuple[tuple[Any, ...] | None, list[Array]]:
        draws = len(arrays[0])
        if self.most_draws is not None and draws > self.most_draws:
            return self._in_pieces(arrays, -(-draws // self.most_draws))
        # Copies, because the function may write to its arguments or assume C order.
        copies = [np.array(array, order="C") for array in arrays]
        if not self.looped:
            with for_users_code():
                result = self.apply(*copies)
            names, parts = split(result, draws)
            return names, [as_array(part) for part in parts]
        columns = [copy.tolist() if copy.ndim == 1 else copy for copy in copies]
        calls = map(self.function if self.keywords is None else self.apply, *columns)
        with for_users_code():
            results: list[Any] = [each if type(each) is float else kept(each) for each in calls]
        names, parts = split(results[0], None)
        if names is not None:
            parts = [[result[name] for result in results] for name in names]
        else:
            parts = list(zip(*results, strict=True)) if isinstance(results[0], tuple) else [results]
        # `max(x, 0)` gives ints for some draws and floats for others.
        gathered = [as_array(part) for part in parts]
        return names, [a.astype(float) if a.dtype.kind in "biu" else a for a in gathered]

    def _in_pieces(self, arrays: Sequence[Array], count: int) -> tuple[Any, list[Array]]:
        pieces = []
        for piece in zip(*(np.array_split(array, count) for array in arrays), strict=True):
            names, parts = self(*piece)
            pieces.append([p if p.ndim else np.full(len(piece[0]), p) for p in parts])
        return names, [np.concatenate(each) for each in zip(*pieces, strict=True)]

    def apply(self, *values: Any) -> Any:
        if self.keywords is None:
            return self.function(*values)
        return self.function(**dict(zip(self.keywords, values, strict=True)))


@define(eq=False)
class _Covered:
    """The longest batch so far, and the least and the greatest value of each argument."""

    draws: int = _SMALL_BATCH // 2
    batches: int = 0
    extremes: list[float] = field(factory=list)

    def grows(self, draws: int, arrays: Sequence[Array]) -> bool:
        """Whether a batch is far longer, or holds a record, which might tip a test of `x.min()`."""
        if draws <= _SMALL_BATCH:
            return False
        is_new = draws > 2 * self.draws
        self.draws, self.batches = draws if is_new else self.draws, self.batches + 1
        if self.batches <= _BATCHES_WATCHED_FOR_RECORDS:
            real = [each for each in arrays if each.size and each.dtype.kind in "iuf"]
            seen = [end for each in real for end in (-float(each.min()), float(each.max()))]
            extremes = list(map(max, self.extremes or seen, seen))
            is_new, self.extremes = is_new or extremes != self.extremes, extremes
        return is_new


@define(eq=False)
class _Checked:
    """An opaque node's function: every batch must come back as the first one did.

    Attributes:
        covered: the batches in which it was seen to keep draws apart, if it could mix them.
    """

    call: Call
    label: str
    names: tuple[Any, ...] | None
    forms: tuple[tuple[Shape, np.dtype[Any]], ...]
    covered: _Covered | None

    @property
    def reason(self) -> str:
        return self.call.reason

    def __call__(self, *arrays: Array) -> Any:
        results = self._results(arrays)
        draws = min(len(arrays[0]), self.call.most_draws or _MOST_DRAWS)
        if self.covered is not None and self.covered.grows(draws, arrays):
            self._require_unmixed(arrays, results)
        return results[0] if len(results) == 1 else tuple(results)

    @np.errstate(all="ignore")
    def _require_unmixed(self, arrays: Sequence[Array], results: list[Array]) -> None:
        """Recompute a few draws apart from the rest, since some code mixes only large batches."""
        last, gaps = len(arrays[0]) - 1, _RECOMPUTED_DRAWS - 1
        spread = {k * last // gaps for k in range(_RECOMPUTED_DRAWS)}
        # A draw that tips the whole batch would tip a small one too, so typical ones go alone.
        groups = (
            np.array(sorted(spread.difference(extreme_rows(arrays))), int),
            np.array(extreme_rows(results)[:4], int),
        )
        if any(len(rows) > 1 and self._differs(arrays, results, rows) for rows in groups):
            self.covered = _Covered()
            raise mixing(
                self.label,
                f"among {len(arrays[0]):,} draws, some get other values than among a few",
                self.call.advice,
            )

    def _differs(self, arrays: Sequence[Array], results: list[Array], rows: Array) -> bool:
        few = rows_of(arrays, rows)
        try:
            apart = self._results(few)
            # A difference that does not repeat is a race between threads, for the run's audit.
            return not agree(rows_of(results, rows), apart, _TOLERANCE, results) and all(
                agree(self._results(arrays), results) and agree(self._results(few), apart)
                for _ in range(2)
            )
        except FunctionError:
            return False

    def _results(self, arrays: Sequence[Array]) -> list[Array]:
        try:
            names, parts = self.call(*arrays)
        except McdslError:
            raise
        except Exception as error:
            raise failure(self.label, error) from error
        if names != self.names or len(parts) != len(self.forms):
            raise FunctionError(f"{self.label} must return the same outputs for every batch.")
        return [
            self._conform(part, *form, len(arrays[0]))
            for part, form in zip(parts, self.forms, strict=True)
        ]

    def _conform(self, part: Array, shape: Shape, dtype: np.dtype[Any], draws: int) -> Array:
        if part.ndim == 0 and (len(self.forms) > 1 or self.call.is_constant):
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
    cannot_mix = call.looped or is_library_code(call.function)
    op = Op(
        "opaque",
        _Checked(call, label, names, forms, None if cannot_mix else _Covered()),
        "fresh",
        _LOOP_COST if call.looped else _CALL_COST,
        identity=(function_identity(call.function), call.keywords, call.looped),
        most_draws=_MOST_LOOPED_DRAWS if call.looped else _MOST_DRAWS,
    )
    if len(forms) == 1:
        return [Node(op, args, {}, *forms[0])]
    together = Node(op, args, {}, (), object)
    return [Node(OPS["item"], [together], {"position": i}, *form) for i, form in enumerate(forms)]
