"""What a function that cannot be traced does with real draws: what it catches, how wide it gets."""

import collections
import dis
import functools
import itertools
from collections.abc import Iterable, Iterator
from types import CodeType, FrameType, ModuleType
from typing import Any

import numpy as np

from mcdsl._graph.tracing.frames import Listener, author, may_be_about_an_argument, watched
from mcdsl._graph.tracing.opaque import Call
from mcdsl._types import Array

_MOST_BYTES = 2**24
_FEWEST_DRAWS = 8
_MOST_ITEMS = 32
# A long constant may be a mere table, and tiny batches would then cost time for nothing.
_MOST_GUESSED_BYTES = _MOST_BYTES // 128
# These shrink an array with no Python frame in which it could be seen.
_UNSEEN_UFUNCS = frozenset({"matmul", "vecdot", "reduce"})
_UNSEEN_METHODS = frozenset({"dot", "argmin", "argmax"})


class Survey:
    """One watched call. It reads no clock and no allocator, so other threads cannot sway it.

    Attributes:
        caught: how often each exception arose in the user's code, by its place and text.
        row_bytes: the bytes for each draw in the widest array that it is seen to make.
    """

    def __init__(self, call: Call, arrays: Iterable[Array]) -> None:
        arrays = list(arrays)
        self._draws = len(arrays[0])
        self._package = str(getattr(call.function, "__module__", "")).partition(".")[0]
        self.caught: collections.Counter[tuple[Any, ...]] = collections.Counter()
        self.row_bytes = 0
        try:
            self.results = watched(lambda: call(*arrays)[1], self._enter)[0]
        except ValueError:
            # `ndarray.resize` objects to the references that a watched frame holds.
            self.results = call(*arrays)[1]
        self._known_bytes = max(each.nbytes for each in (*arrays, *self.results)) // self._draws

    @property
    def most_draws(self) -> int | None:
        """The most draws for one call, where a block's own size would not keep memory small."""
        if self.row_bytes <= 2 * self._known_bytes:
            return None
        return 1 << (max(_MOST_BYTES // self.row_bytes, _FEWEST_DRAWS).bit_length() - 1)

    def _enter(self, frame: FrameType) -> Listener | None:
        if author(frame) == "python":
            return None
        self._measure(frame.f_locals.values())
        return self._listen

    def _listen(self, frame: FrameType, event: str, arg: Any) -> Listener:
        if event == "return":
            self._measure([arg, *frame.f_locals.values()])
            if author(frame) != "numpy" and _shrinks_unseen(frame.f_code):
                self._measure_constants(frame)
        elif event == "exception" and may_be_about_an_argument(arg[1]) and self._is_users(frame):
            self.caught[frame.f_code, frame.f_lasti, arg[0], str(arg[1])] += 1
        return self._listen

    def _is_users(self, frame: FrameType) -> bool:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        return author(frame) == "user" or (author(frame) == "package" and package == self._package)

    def _measure(self, values: Iterable[Any]) -> None:
        for value in values:
            # A list of batches, one for each step, is as wide as their stack.
            count = len(value) if type(value) is list else 1
            array = value[-1] if type(value) is list and value else value
            if not issubclass(type(array), np.ndarray):
                continue
            array = array.base if type(array.base) is np.ndarray else array
            if array.size % self._draws == 0:
                self.row_bytes = max(self.row_bytes, count * array.nbytes // self._draws)

    def _measure_constants(self, frame: FrameType) -> None:
        """Take it that the batch is spread along each axis of the arrays that the frame reads."""
        named = [frame.f_globals.get(name) for name in frame.f_code.co_names]
        for array in _arrays_in([*frame.f_locals.values(), *named], depth=2):
            lengths = [length for length in array.shape if length != self._draws]
            guess = min(8 * max(lengths, default=0), _MOST_GUESSED_BYTES)
            self.row_bytes = max(self.row_bytes, guess)


def _arrays_in(values: Iterable[Any], depth: int) -> Iterator[Array]:
    for value in values:
        kind = type(value)
        if issubclass(kind, np.ndarray):
            yield value
        elif depth and not issubclass(kind, ModuleType | type):
            inner = value if kind in (list, tuple, dict) else getattr(value, "__dict__", ())
            if len(inner) <= _MOST_ITEMS:
                yield from _arrays_in(inner.values() if type(inner) is dict else inner, depth - 1)


@functools.lru_cache(maxsize=256)
def _shrinks_unseen(code: CodeType) -> bool:
    return not _UNSEEN_UFUNCS.isdisjoint(code.co_names) or any(
        (step.opname == "BINARY_OP" and step.argrepr == "@")
        or (str(step.argval) in _UNSEEN_METHODS and before.argval not in ("np", "numpy"))
        for before, step in itertools.pairwise(dis.get_instructions(code))
    )
