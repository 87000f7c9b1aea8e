"""Probing a target at fixed draws, which depend on neither the seed nor the streams."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import define, field

from mcdsl._errors import McdslError
from mcdsl._laws.probes import widened_normals
from mcdsl._store.fingerprints.marks import Mark, Sketch, joined, sketch
from mcdsl._types import Array, Shape

# (spread, draws, farthest normal). Saved runs hold marks made from these: never change one.
_ALWAYS = ((1, 11, 6), (3, 21, 6))
_IF_AFFORDABLE = ((2, 67, 6), (4, 101, 6))
_FAR = (8, 67, 24)
_DENSE = ((1, 4099, 8), (3, 4099, 12), (6, 2053, 24), (12, 1031, 36))
_MOST_VALUES, _MOST_KEPT_VALUES = 2**18, 2**13
_FEWEST_DRAWS = 5
_EDGES, _SECTIONS, _ROUNDS = 4, 8, 7
_OFF_THE_PLATEAU = 1e-6
_MOST_DRAW_COLUMNS = 8

PROBE_FAILURES = (McdslError, ArithmeticError, IndexError)
"""What a function, called as it is or as a graph, may raise on a draw that never occurs."""

Batch = tuple[int, int, int]


def fixed_normals(batch: Batch, shapes: Sequence[Shape]) -> Array:
    """A row for each draw. In every other row the coordinates move together."""
    width = sum(map(math.prod, shapes))
    if width * batch[1] <= _MOST_KEPT_VALUES:
        return _kept_normals(batch, width).copy()
    return _normals(batch, width)


def _normals(batch: Batch, width: int) -> Array:
    spread, draws, farthest = batch
    draws = max(_FEWEST_DRAWS, min(draws, _MOST_VALUES // max(width, 1)))
    # numpy promises never to change what this generator gives.
    generator: Any = np.random.RandomState(batch)
    normals = widened_normals(generator, np.resize([spread, 1], draws), (width + 1,))
    own, common = normals[:, 1:], normals[:, :1]
    own[1::2] += (spread - 1) * common[1::2]
    return np.clip(own, -farthest, farthest)


# Seeding that generator takes longer than all else in a small batch.
_kept_normals = functools.lru_cache(maxsize=32)(_normals)


def sketch_of_draws(draws: Array) -> Sketch:
    table = draws.reshape(len(draws), -1)
    return sketch(table if table.shape[1] <= _MOST_DRAW_COLUMNS else table.reshape(-1, 1))


@define
class Prober:
    """Collects marks of a function of draws, which `draw` makes from rows of normals.

    Attributes:
        shapes: those of the inputs' noise.
        may_spend: given the evaluations and the seconds that a step would bring the total to,
            whether to take it.
    """

    shapes: Sequence[Shape]
    draw: Callable[[Array], list[Array]]
    evaluate: Callable[[list[Array]], list[Array]]
    may_spend: Callable[[int, float], bool]
    marks: dict[str, Mark] = field(factory=dict)
    _seen: list[tuple[Batch, Array, Array]] = field(factory=list)
    _evaluations: int = 0
    _seconds: float = 0.0

    def probe(self, is_traced: bool) -> dict[str, Mark]:
        for batch in _ALWAYS:
            self._take(batch)
        for batch in _IF_AFFORDABLE:
            if self._affords(batch[1]):
                self._take(batch)
        # A function that we cannot see into is spared draws that no run would meet, which might
        # keep it busy for ever, unless some output has not moved yet.
        table = np.vstack([values for _, _, values in self._seen] or [np.zeros((1, 1))])
        if (table == table[0]).all(axis=0).any():
            self._take(_FAR)
        if self._seen and self._affords(_EDGES * (_SECTIONS - 1) * _ROUNDS):
            self._find_edges()
        for batch in _DENSE if is_traced else ():
            self._take(batch)
        return self.marks

    def _affords(self, more: int) -> bool:
        total = self._evaluations + more
        return self.may_spend(total, self._seconds * total / max(self._evaluations, 1))

    def _take(self, batch: Batch) -> None:
        normals, name = fixed_normals(batch, self.shapes), "/".join(map(str, batch))
        began = time.perf_counter()
        try:
            draws = self.draw(normals)
            numeric = [each for each in draws if each.dtype.kind in "biuf"]
            self.marks[f"law at {name}"] = joined([sketch_of_draws(each) for each in numeric])
            outputs = self.evaluate(draws)
        except PROBE_FAILURES:
            # A function need not work on draws that never occur; such a batch leaves no mark.
            return
        finally:
            self._evaluations += len(normals)
            self._seconds += time.perf_counter() - began
        self.marks[f"function at {name}"] = joined([sketch(each) for each in outputs])
        self._seen.append((batch, normals, _table(outputs)))

    def _find_edges(self) -> None:
        """Mark where outputs leave a plateau, so that a threshold moved between probes shows."""
        normals = np.vstack([each for _, each, _ in self._seen])
        table = np.vstack([each for _, _, each in self._seen])
        rows = [f"{batch[0]}.{row}" for batch, each, _ in self._seen for row in range(len(each))]
        if not (segments := _segments(table)):
            return
        output, inside, outside, plateau, margin = map(np.array, zip(*segments, strict=True))
        start, direction = normals[inside, None], (normals[outside] - normals[inside])[:, None]
        low, step, each = np.zeros(len(segments)), 1.0, np.arange(len(segments))
        for _ in range(_ROUNDS):
            step /= _SECTIONS
            places = low[:, None] + step * np.arange(1, _SECTIONS)
            points = (start + places[:, :, None] * direction).reshape(places.size, -1)
            try:
                values = _table(self.evaluate(self.draw(points))).reshape(*places.shape, -1)
            except PROBE_FAILURES:
                return
            on_it = np.abs(values[each, :, output] - plateau[:, None]) <= margin[:, None]
            low += step * np.cumprod(on_it, axis=1).sum(axis=1)
        for place in each:
            name = f"function edge {output[place]} {rows[inside[place]]} {rows[outside[place]]}"
            self.marks[name] = Sketch(low[place : place + 1], np.array([step]))


def _table(outputs: Sequence[Array]) -> Array:
    return np.hstack([each.reshape(len(each), -1) for each in outputs]).astype(float)


def _segments(table: Array) -> list[tuple[int, int, int, float, float]]:
    """(output, a row on its plateau, a row off it, the plateau, the margin around it)."""
    found = []
    for output, values in enumerate(table.T[: _EDGES * _EDGES]):
        levels, counts = np.unique(values, return_counts=True)
        plateau = levels[counts.argmax()]
        gaps = np.abs(values - plateau)
        off = np.isfinite(gaps) & (gaps > _OFF_THE_PLATEAU * abs(plateau))
        if counts.max() < len(values) / 8 or not off.any():
            continue
        gap = np.median(gaps[off])
        inside = int((values == plateau).argmax())
        ends = np.flatnonzero(off & (gaps > gap / 3))[:_EDGES]
        margin = _OFF_THE_PLATEAU * gap
        found += [
            (turn, (output, inside, int(end), plateau, margin)) for turn, end in enumerate(ends)
        ]
    return [segment for _, segment in sorted(found)[:_EDGES]]
