"""A block in one native call: noise, columns and sums, a tile at a time."""

from collections.abc import Sequence

import numpy as np

from mcdsl._graph.backends.native.function import FAULT, NativeFunction, Port
from mcdsl._graph.blocks import allocate
from mcdsl._kernel.accumulators.base import ends_of, extreme_rows
from mcdsl._kernel.kernel import Kernel, column_groups
from mcdsl._kernel.native.noise import NativeDraws
from mcdsl._kernel.native.sums import MOST_COLUMNS, Sums
from mcdsl._kernel.native.tiles import TileLoop
from mcdsl._kernel.points import Filler
from mcdsl._types import Array

_TILE_WITHOUT_NOISE = 512


class FusedBlock:
    """The loop and the arrays for blocks of one length. One thread uses it.

    Native noise comes in whole tiles, so the arrays may have spare units at both ends.

    Attributes:
        rows, gauged: the results, without those.
        sums: None where numpy is to measure the rows.
    """

    def __init__(
        self, kernel: Kernel, function: NativeFunction, fill: Filler, start: int, units: int
    ) -> None:
        self._fill, self._tiles, self._drawn = fill, None, list[int]()
        self._lead, self._length, self._units = 0, units, units
        if isinstance(fill, NativeDraws) and fill.places:
            self._fill, self._tiles, self._drawn = fill.sampled, fill.tiles, fill.places
            self._lead, self._length = fill.tiles.around(start, units)
        wanted = slice(self._lead, self._lead + units)
        ports = dict(zip(self._drawn, self._tiles.ports if self._tiles else (), strict=True))
        self._inputs = []
        for place, (shape, dtype) in enumerate(kernel.inputs):
            if place in ports:
                self._inputs.append(np.broadcast_to(np.nan, (units, *shape)))
            else:
                block = np.zeros((self._length, *shape), dtype, order="F")
                ports[place] = Port.of_block(block)
                self._inputs.append(block[wanted])
        table = allocate(self._length, (kernel.columns.total,))
        gauged = [allocate(self._length, *form) for form in kernel.gauged]
        self.rows, self.gauged = table[wanted].T, [each[wanted] for each in gauged]
        outputs = map(Port.of_block, (*column_groups(table, kernel.widths), *gauged))
        self._scratch = function.allocate_scratch()
        self._settings = function.settings(
            self._scratch, [*map(ports.__getitem__, sorted(ports)), *outputs]
        )
        steps = [*(self._tiles.steps if self._tiles else ())]
        steps.append((function.library(), "compute", self._settings))
        self.sums = None
        if kernel.columns.total <= MOST_COLUMNS and kernel.scales is None:
            self.sums = Sums(table.T, kernel.columns, kernel.points.groups)
            steps.append(self.sums.step)
        tile = self._tiles.length if self._tiles else _TILE_WITHOUT_NOISE
        self._loop = TileLoop(steps, tile)
        # The audit asks for the extreme inputs of a run's first block.
        self._first_loop = TileLoop([*steps, *(self._tiles.watches if self._tiles else ())], tile)

    def suits(self, start: int, units: int) -> bool:
        lead = self._tiles.around(start, units)[0] if self._tiles else 0
        return (lead, units) == (self._lead, self._units)

    def compute(self, start: int) -> Array | None:
        """How many units fall in each group, or None after a fault."""
        count = self._fill(self._inputs, start)
        if self._tiles:
            self._tiles.begin(start)
        if self.sums:
            self.sums.begin(self._lead, count)
        self._settings[FAULT] = 0
        (self._loop if start else self._first_loop)(self._length)
        return None if self._settings[FAULT] else count

    def ends(self, outputs: range) -> Array:
        return self.sums.ends(outputs) if self.sums else ends_of(self.rows, outputs)

    def extremes(self, output: int) -> tuple[int, int]:
        return (
            self.sums.extremes(self.rows, output) if self.sums else extreme_rows(self.rows[output])
        )

    def input_extremes(self, place: int) -> tuple[int, int]:
        """For a run's first block."""
        if self._tiles is None or place not in self._drawn:
            return extreme_rows(self._inputs[place])
        which = self._drawn.index(place)
        if max(units := self._tiles.extremes(which)) < self._units:
            return units
        # A spare unit holds one of them.
        blocks = [allocate(self._units, self._inputs[k].shape[1:]) for k in self._drawn]
        self._tiles.fill(blocks, 0)
        return extreme_rows(blocks[which])

    def inputs_of(self, start: int, units: Array) -> Sequence[Array]:
        """Those of a few of the block's units. Native noise is not kept, but drawn again."""
        noises = self._tiles.of_units(start + units) if self._tiles else ()
        drawn = dict(zip(self._drawn, noises, strict=True))
        return [drawn[k] if k in drawn else each[units] for k, each in enumerate(self._inputs)]
