"""Runs a native kernel's blocks."""

import functools

import numpy as np

from mcdsl._graph.backends.native.function import BUNDLE, NativeFunction
from mcdsl._kernel.accumulators.base import Block
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel, Worker
from mcdsl._kernel.native.fused import FusedBlock
from mcdsl._kernel.native.tools import NativeTools
from mcdsl._kernel.streams import Stream


class NativeWorker(Worker):
    """Fuses each block that it can. The others go a pass at a time, to the same columns.

    Args:
        whole: the one function that computes all the columns, if there is one.
    """

    def __init__(self, kernel: Kernel, stream: Stream, whole: NativeFunction | None) -> None:
        super().__init__(kernel, stream, NativeTools())
        self._whole = whole

    def run(self, start: int, stop: int) -> Tally:
        if self._whole is None or stop - start < BUNDLE:
            return super().run(start, stop)
        fused = getattr(self._local, "fused", None)
        if fused is None or not fused.suits(start, stop - start):
            fused = FusedBlock(self.kernel, self._whole, self._fill, start, stop - start)
            self._local.fused = fused
        with np.errstate(all="ignore"):
            if (count := fused.compute(start)) is None:
                return super().run(start, stop)
            inputs_of = functools.partial(fused.inputs_of, start)
            block = Block(
                start,
                count,
                self._scaled(fused.rows),
                inputs_of,
                recompute=lambda units: self._recompute(inputs_of(units)),
                ends=fused.ends,
                extremes=fused.extremes,
                input_extremes=fused.input_extremes,
                memory=self._memory,
            )
            # A run's first units are measured more closely.
            if fused.sums is None or not start or self._keeps_tail(start):
                return self._tally(block, fused.gauged)
            return self._tally(block, fused.gauged, fused.sums.moments(count))
