"""Sparing a block of equally weighted draws the sort: most lie so far from any level that they need
only be counted."""

import numpy as np

from mcdsl._kernel.accumulators.ranked import Focus, Ranked
from mcdsl._types import Array

_FEWEST_DRAWS = 2048
_LEAST_SHARE_TO_COUNT = 0.02
# A block's own level lies this many standard deviations from the true one with a chance of 1e-15.
_SAFE, _SPARE_DRAWS = 8, 16
_LIKELY = 4

_Stretch = tuple[float, float, float]
"""The open ends of a stretch of values, and a value that was drawn within it."""


def sifted(values: Array, sections: Array, sizes: Array, focus: Focus, images: int) -> Ranked:
    """`sizes` counts the draws in each section. Runs of `images` draws may move together."""
    count = len(values)
    if count < _FEWEST_DRAWS:
        return Ranked.of(values, 1.0, sections)
    # An odd stride, since even points repeat their patterns at powers of two.
    few = np.sort(values[:: int(count ** (1 / 3) / 2) | 1])
    spread = np.sqrt(focus.levels * (1 - focus.levels))
    margin = (_SAFE * spread * np.sqrt(count * images) + _SPARE_DRAWS * images) / count
    doubt = _LIKELY * (spread / np.sqrt(len(few)) + 1 / len(few))
    gaps, atoms = _stretches(few, *_windows(focus, margin + doubt))
    if not (stretches := gaps + atoms):
        return Ranked.of(values, 1.0, sections)
    kept, counts = _counted(values, sections, sizes, stretches)
    stretch, section = counts.nonzero()
    lumps = Ranked.of(np.array(stretches)[stretch, 2], counts[stretch, section], section)
    lumps.table[3] = lumps.table[1]
    ranked = Ranked.joined([Ranked.of(values[kept], 1.0, sections[kept]), lumps])
    lows, highs = _windows(focus, margin)
    for (low, _, _), inside in zip(gaps, counts.sum(axis=1) / count, strict=False):
        below = ranked.table[1] @ (ranked.table[0] <= low) / count
        if ((below < highs) & (below + inside > lows)).any():
            return Ranked.of(values, 1.0, sections)
    return ranked


def _windows(focus: Focus, reach: Array) -> tuple[Array, Array]:
    """The shares of the draws between which each level needs them."""
    return (
        np.where(focus.tails < 0, 0.0, focus.levels - reach),
        np.where(focus.tails > 0, 1.0, focus.levels + reach),
    )


def _stretches(few: Array, lows: Array, highs: Array) -> tuple[list[_Stretch], list[_Stretch]]:
    """The wide gaps between the windows, and the large atoms within them, as `few` show them."""
    count, ends = len(few), np.concatenate([[-np.inf], few, [np.inf]])
    least = _LEAST_SHARE_TO_COUNT * count
    # Ties at a window's end belong to it.
    firsts = few.searchsorted(few[(lows * count).astype(int).clip(0, count - 1)], "left")
    lasts = few.searchsorted(few[(highs * count).astype(int).clip(0, count - 1)], "right")
    gaps, start = [], 0
    for first, last in [*sorted(zip(firsts.tolist(), lasts.tolist(), strict=True)), (count, count)]:
        if first - start >= least:
            gaps.append((ends[start], ends[first + 1], few[(start + first) // 2]))
        start = max(start, last)
    step = int(least)
    tied = np.unique(few[step:][few[step:] == few[:-step]])
    atoms = [
        (np.nextafter(value, -np.inf), np.nextafter(value, np.inf), value)
        for value in tied
        if not any(low < value < high for low, high, _ in gaps)
    ]
    return gaps, atoms


def _counted(
    values: Array, sections: Array, sizes: Array, stretches: list[_Stretch]
) -> tuple[Array, Array]:
    """The draws that lie in no stretch, and the count of the others by stretch and section."""
    codes = np.zeros(len(values), np.uint8)
    for code, (low, high, _) in enumerate(stretches, 1):
        inside = values < high
        if low > -np.inf:
            inside &= values > low
        codes += inside.view(np.uint8) * np.uint8(code)
    kept = np.flatnonzero(codes == 0)
    if len(stretches) == 1:
        return kept, (sizes - np.bincount(sections[kept], minlength=len(sizes)))[None]
    cells = np.multiply(codes, len(sizes), dtype=np.intp)
    cells += sections
    counts = np.bincount(cells, minlength=(len(stretches) + 1) * len(sizes))
    return kept, counts.reshape(-1, len(sizes))[1:]
