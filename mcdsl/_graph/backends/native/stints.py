"""Cutting a long native call into short ones, since Ctrl-C is heard only between calls."""

import time
from collections.abc import Callable

from attrs import define

_SHORT_SECONDS, _GROWTH = 0.01, 8


@define
class Stints:
    """`length` is the draws in a call. It grows while calls are short, and changes no result."""

    length: int

    def cover(self, call: Callable[[int, int], None], draws: int) -> None:
        """`call` takes the first draw of a stint, and their number."""
        first = 0
        while first < draws:
            count, began = min(self.length, draws - first), time.perf_counter()
            call(first, count)
            first += count
            if count == self.length and time.perf_counter() - began < _SHORT_SECONDS:
                self.length *= _GROWTH
