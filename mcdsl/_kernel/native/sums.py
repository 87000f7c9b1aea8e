"""A block's moments from sums that are taken while each tile is still in the cache."""

import numpy as np

from mcdsl._graph.backends.native.function import library_of
from mcdsl._kernel.accumulators.moments import (
    FEWEST_TO_SAMPLE,
    SAMPLED_PART,
    Columns,
    Moments,
    block_fit,
    is_calm,
)
from mcdsl._kernel.native import sums_code
from mcdsl._kernel.native.tiles import Step
from mcdsl._types import Array

MOST_COLUMNS = 8
"""With more, the products are better left to BLAS."""


class Sums:
    """For a table of shape (columns, units). One thread uses it."""

    def __init__(self, table: Array, columns: Columns, groups: int) -> None:
        self._columns, self._pairs = columns, np.transpose(sums_code.related(columns))
        controls = columns.fitted.stop - columns.outputs
        self._edges = np.zeros(groups + 1, np.int64)
        self._records = np.zeros((groups, 2 * columns.total + self._pairs.shape[1]))
        self._ranges = np.zeros((2, len(sums_code.ranged(columns))))
        self._places = np.zeros((*self._ranges.shape, 2), np.int64)
        self._fit = np.zeros(columns.outputs * (controls + 2))
        self._settings = settings = np.zeros(sums_code.FIT + 1, np.int64)
        settings[[sums_code.PITCH, sums_code.GROUPS]] = table.shape[1], groups
        for place, array in (
            (sums_code.TABLE, table),
            (sums_code.EDGES, self._edges),
            (sums_code.SUMS, self._records),
            (sums_code.RANGES, self._ranges),
            (sums_code.PLACES, self._places),
            (sums_code.FIT, self._fit),
        ):
            settings[place] = array.ctypes.data
        library = library_of(sums_code.sums_text(columns))
        self.step: Step = (library, "sums", settings)
        self._add_powers, self._address = library.function("powers", 1), settings.ctypes.data

    def begin(self, lead: int, count: Array) -> None:
        """The groups are adjacent runs of `count` units, after `lead` that do not count."""
        self._edges[0], self._edges[1:] = lead, lead + count.cumsum()
        self._records[...] = self._settings[sums_code.GROUP] = 0
        self._places[...] = lead, lead + 1
        self._ranges[0], self._ranges[1] = np.inf, -np.inf

    def ends(self, outputs: range) -> Array:
        return self._ranges[:, outputs.start : outputs.stop : outputs.step].copy()

    def extremes(self, rows: Array, output: int) -> tuple[int, int]:
        """Where an output is least and greatest in `rows`, by a search of one tile for each."""
        low, high = (slice(*run) for run in (self._places[:, output] - self._edges[0]).tolist())
        return low.start + rows[output, low].argmin(), high.start + rows[output, high].argmax()

    def moments(self, count: Array) -> Moments | None:
        """With no tail. None if a sum is not finite."""
        columns, records, (i, j) = self._columns, self._records, self._pairs
        if not np.isfinite(records).all():
            return None
        total = columns.total
        means, sums, products = (
            records[:, :total],
            records[:, total : 2 * total],
            records[:, 2 * total :],
        )
        shifts = sums / np.maximum(count, 1)[:, None]
        means += shifts
        comoment = np.zeros((len(count), total, total))
        comoment[:, i, j] = comoment[:, j, i] = products - shifts[:, i] * sums[:, j]
        powers = self._powers(comoment.sum(axis=0), count)
        low, high = self._ranges[:, -columns.outputs :].copy()
        return Moments(count, means.copy(), comoment, low, high, powers, np.zeros((len(low), 0)))

    def _powers(self, comoment: Array, count: Array) -> Array:
        units = int(count.sum())
        coefficients = block_fit(comoment, self._columns, units)
        if len(count) == 1 and units >= FEWEST_TO_SAMPLE:
            self._edges[1] = self._edges[0] + units // SAMPLED_PART
            powers = self._summed(coefficients) * (units / (units // SAMPLED_PART))
            if is_calm(powers, comoment, coefficients, self._columns):
                return powers
            self._edges[1] = self._edges[0] + units
        return self._summed(coefficients)

    def _summed(self, coefficients: Array | None) -> Array:
        self._fit[...] = 0
        if coefficients is not None:
            self._fit[: coefficients.size] = coefficients.ravel()
        self._add_powers(self._address)
        return self._fit[-2 * self._columns.outputs :].reshape(-1, 2).copy()
