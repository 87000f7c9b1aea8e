"""NaN that arises inside a function that is called as it is, and is gone from its result."""

import os
import sys
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from attrs import frozen

from mcdsl._graph.hidden_nan import speaks_of_nan
from mcdsl._graph.tracing.error_modes import Modes
from mcdsl._graph.tracing.frames import author
from mcdsl._kernel.accumulators.base import Accumulator, Block, Sums
from mcdsl._types import Array

_CHOICES = frozenset({"where", "select", "piecewise", "choose", "copyto", "putmask"})


@frozen(eq=False)
class InvalidLine(Accumulator):
    """The first line of the user's at which numpy made NaN, if there was one."""

    place: str = ""

    def merge(self, other: "InvalidLine") -> "InvalidLine":
        return self if self.place else other

    def encode(self) -> Sums:
        return {"place": np.array(list(map(ord, self.place)))} if self.place else {}

    @classmethod
    def decode(cls, sums: Sums) -> "InvalidLine":
        return cls("".join(chr(int(each)) for each in sums.get("place", ())))


@frozen
class InvalidLines:
    """The gauge of that line."""

    name: ClassVar[str] = "invalid_line"
    kind: ClassVar[type[Accumulator]] = InvalidLine
    takes: ClassVar[int] = 0

    def measure(self, block: Block, values: Sequence[Array]) -> InvalidLine:
        return InvalidLine(*block.invalid_lines)


def noticing_nan(modes: Modes | None, lines: list[str]) -> Modes | None:
    """`modes`, under which the first such line also goes into `lines`."""
    if modes and (modes["invalid"] == "raise" or {"call", "log"} & set(map(str, modes.values()))):
        return modes

    def on_invalid(kind: str, flag: int) -> None:
        frame = sys._getframe(1)
        if lines or author(frame) != "user":
            return
        code = frame.f_code
        # Which draws take a branch cannot be seen, so a function that has branches is let off.
        if _CHOICES.isdisjoint(code.co_names) and not speaks_of_nan(code.co_names):
            lines.append(f"{os.path.basename(code.co_filename)}, line {frame.f_lineno}")

    return {**(modes or {}), "invalid": "call", "call": on_invalid}
