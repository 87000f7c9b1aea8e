"""Bridge and principal-component constructions, as rotations of the base noise.

Built forward, a path takes one normal for each step and driver. Any rotation of independent
normals leaves them independent normals, so a construction changes no law: it only chooses which
directions the first coordinates of the noise stand for.
"""

import functools
from collections import deque
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._types import Array

CONSTRUCTIONS = ("forward", "bridge", "pca")
_LARGEST_FULL = 256
_LEADING = 48
_SUBSPACE_ITERATIONS = 4


@frozen(eq=False)
class FullRotation:
    """Row k of `matrix` is what coordinate k of the noise adds to the steps' normals."""

    matrix: Array

    def apply(self, noise: Any) -> Any:
        return noise @ self.matrix

    def undo(self, normals: Any) -> Any:
        return normals @ self.matrix.T


@frozen(eq=False)
class LeadingRotation:
    """A rotation that places only the leading directions, in time and memory linear in the steps.

    It is a product of Householder reflections, written as diag(signs) + into · out_of.
    """

    signs: Array
    into: Array
    out_of: Array

    @classmethod
    def onto(cls, directions: Array) -> "LeadingRotation":
        count = len(directions)
        packed, strengths = np.linalg.qr(directions.T, mode="raw")
        reflectors = np.triu(packed, 1) + np.eye(*packed.shape)
        overlaps, joined = reflectors @ reflectors.T, np.diag(strengths)
        for k in range(1, count):
            joined[:k, k] = -strengths[k] * joined[:k, :k] @ overlaps[:k, k]
        signs = np.ones(directions.shape[1])
        signs[:count] = np.sign(np.diag(packed))
        return cls(signs, (reflectors * signs).T, -joined.T @ reflectors)

    def apply(self, noise: Any) -> Any:
        return (noise @ self.into) @ self.out_of + noise * self.signs

    def undo(self, normals: Any) -> Any:
        return (normals @ self.out_of.T) @ self.into.T + normals * self.signs


@functools.lru_cache(maxsize=8)
def rotation(
    construction: str, widths: tuple[float, ...], variances: tuple[float, ...], uniforms: int = 0
) -> FullRotation | LeadingRotation:
    """The rotation for steps of these widths, and drivers that bring these variances.

    The normals behind each step's `uniforms` come after all that the construction places.
    """
    steps, drivers = len(widths), len(variances)
    size = steps * drivers
    count = size if size <= _LARGEST_FULL else min(max(_LEADING, drivers), size)
    if construction == "bridge":
        in_time = _bridge(np.array(widths), min(-(-count // drivers), steps))
        chosen = np.arange(count)
    else:
        in_time, strengths = _principal(np.array(widths), min(count, steps))
        chosen = np.argsort(-np.outer(strengths, variances), axis=None, kind="stable")[:count]
    directions = np.zeros((count, steps, drivers + uniforms))
    directions[np.arange(count), :, chosen % drivers] = in_time[chosen // drivers]
    rows = directions.reshape(count, -1)
    if count < size:
        return LeadingRotation.onto(rows)
    units = np.eye(rows.shape[1]) if uniforms else rows[:0]
    return FullRotation(
        np.vstack([rows, units[np.arange(len(units)) % (drivers + uniforms) >= drivers]])
    )


def _bridge(widths: Array, count: int) -> Array:
    """The terminal value, then the midpoints of ever shorter spans."""
    roots = np.sqrt(widths)
    rows = np.zeros((count, len(widths)))
    rows[0] = roots
    spans = deque([(0, len(widths))])
    for row in rows[1:]:
        first, last = spans.popleft()
        middle = (first + last) // 2
        row[first:middle] = roots[first:middle] / widths[first:middle].sum()
        row[middle:last] = -roots[middle:last] / widths[middle:last].sum()
        spans.extend((a, b) for a, b in ((first, middle), (middle, last)) if b - a > 1)
    directions: Array = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return directions


def _principal(widths: Array, count: int) -> tuple[Array, Array]:
    """The directions that move the path most, and the variance that each brings."""
    steps, roots = len(widths), np.sqrt(widths)
    even = (widths == widths[0]).all()
    kept = count if even else min(count + count // 2, steps)
    angles = np.outer(np.arange(kept) + 0.5, np.arange(steps) + 0.5) * (np.pi / (steps + 0.5))
    rows = np.cos(angles) * np.sqrt(2 / (steps + 0.5))
    if not even:
        # The cosines are exact on an even grid, and the start of an iteration on any other.
        for _ in range(_SUBSPACE_ITERATIONS * (kept < steps)):
            paths = np.cumsum(rows * roots, axis=1)
            rows = np.linalg.qr((np.cumsum(paths[:, ::-1], axis=1)[:, ::-1] * roots).T)[0].T
        paths = np.cumsum(rows * roots, axis=1)
        rows = np.linalg.eigh(paths @ paths.T)[1][:, ::-1][:, :count].T @ rows
        rows *= np.where(rows @ roots < 0, -1, 1)[:, None]
    return rows, np.square(np.cumsum(rows * roots, axis=1)).sum(axis=1)
