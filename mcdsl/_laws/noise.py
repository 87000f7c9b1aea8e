"""Filling blocks with standard normals and uniforms."""

import functools
import math
import threading
from collections.abc import Iterable

import numpy as np

from mcdsl._graph.blocks import allocate
from mcdsl._types import Array

_TILE = 2**18
_FEWEST_FOR_BOX_MULLER = 1024
_VALUES_AT_ONCE = 2**16
_FEWEST_COORDINATES_FOR_SINGLES = 32
_COARSE_WORDS = 2**12
# Cells wide enough that single precision cannot round a cosine to 0.
_SINGLE_ANGLE_BITS = 22
_scratch = threading.local()


@functools.cache
def has_vector_tan() -> bool:
    """Whether numpy has SIMD `tan` and `log` here; only then does Box–Muller beat the ziggurat."""
    found = np.lib.introspect.opt_func_info("^tan$", "float64").get("tan", {})
    targets = [each["current"] for each in found.values()]
    return any("AVX512" in target or "X86_V4" in target for target in targets)


def fill_noise(kind: str, rng: np.random.Generator, block: Array) -> None:
    """Fill a block made by `allocate`, or some adjacent draws of one, with the same values."""
    draws = len(block)
    rows = np.reshape(block.T, (-1, draws), copy=False) if block.size else np.empty((0, draws))
    is_wide = len(rows) >= _FEWEST_COORDINATES_FOR_SINGLES and rows.size >= _FEWEST_FOR_BOX_MULLER
    if kind == "normal" and is_wide and draws % 2 == 0 and draws <= _TILE:
        for first in range(0, len(rows), _TILE // draws):
            _single_box_muller(rng, rows[first : first + _TILE // draws])
    elif draws >= _FEWEST_FOR_BOX_MULLER:
        count = max(_VALUES_AT_ONCE // draws, 1)
        for group in (rows[first : first + count] for first in range(0, len(rows), count)):
            if kind != "normal" or not _drew_together(rng, group):
                for row in group:
                    _fill_vector(kind, rng, row)
    else:
        values = np.empty(rows.size)
        _fill_vector(kind, rng, values)
        rows[...] = values.reshape(rows.shape)


def fill_normal_rows(rngs: Iterable[np.random.Generator], rows: Array) -> None:
    """Give each row what `fill_noise` would from a generator of its own, in fewer calls."""
    half, odd = divmod(rows.shape[1], 2)
    is_paired = has_vector_tan() and not odd and rows.shape[1] >= _FEWEST_FOR_BOX_MULLER
    together = is_paired and rows.size <= _TILE
    for rng, row in zip(rngs, rows, strict=True):
        if together:
            _random_cells(rng, row[:half], row[half:])
        else:
            _fill_vector("normal", rng, row)
    if together:
        _to_normal_pairs(rows[:, :half], rows[:, half:])


def _drew_together(rng: np.random.Generator, rows: Array) -> bool:
    """Give short rows the normals that each would get in its turn, in fewer calls, if possible."""
    count, (half, odd) = len(rows), divmod(rows.shape[1], 2)
    if count == 1 or odd or not has_vector_tan():
        return False
    state = rng.bit_generator.state
    words = _random_words(rng, count * half).view(np.uint32).reshape(count, 2, half)
    if words[:, 0].min() < _COARSE_WORDS:
        # A rare radius takes further words before the next row does.
        rng.bit_generator.state = state
        return False
    words |= 1
    radius, tangent = rows[:, :half], rows[:, half:]
    radius[...], tangent[...] = words[:, 0], words[:, 1].view(np.int32)
    _to_normal_pairs(radius, tangent)
    return True


def _fill_vector(kind: str, rng: np.random.Generator, values: Array) -> None:
    if kind == "uniform":
        rng.random(out=values)
        # The generator can give 0, whose quantile may be infinite.
        if not values.min(initial=1):
            values[values == 0] = 2**-53
        return
    if len(values) < _FEWEST_FOR_BOX_MULLER or not has_vector_tan():
        rng.standard_normal(out=values)
        return
    paired = len(values) - len(values) % 2
    for start in range(0, paired, _TILE):
        _box_muller(rng, values[start : min(start + _TILE, paired)])
    if paired < len(values):
        values[-1] = rng.standard_normal()


def _random_words(rng: np.random.Generator, count: int) -> Array:
    if type(rng.bit_generator) is np.random.SFC64:
        # The same words, sooner. Some other generators' raw words have only 32 bits.
        return rng.bit_generator.random_raw(count)
    return rng.integers(2**64, size=count, dtype=np.uint64)


def _random_cells(
    rng: np.random.Generator, radius: Array, angle: Array, angle_bits: int = 31
) -> None:
    """Uniforms on (0, 2^32) and on (-2^31, 2^31), from 64 random bits for each pair."""
    words = _random_words(rng, len(radius)).view(np.uint32)
    coarse, turns = words[: len(radius)], words[len(radius) :]
    # The middles of the cells keep both the radius and the sine off 0.
    if angle_bits < 31:
        coarse |= 1
        turns &= 2**32 - 2 ** (32 - angle_bits)
        turns |= 2 ** (31 - angle_bits)
    else:
        words |= 1
    np.copyto(radius, coarse, casting="unsafe")
    np.copyto(angle, turns.view(np.int32), casting="unsafe")
    if coarse.min() < _COARSE_WORDS:
        # 31 bits would end the tail at 6.7, so the rarest radii are drawn again more finely.
        rare = np.flatnonzero(coarse < _COARSE_WORDS)
        radius[rare] = (1 - rng.random(len(rare))) * _COARSE_WORDS


def _box_muller(rng: np.random.Generator, values: Array) -> None:
    half = len(values) // 2
    _random_cells(rng, values[:half], values[half:])
    _to_normal_pairs(values[:half], values[half:])


def _to_normal_pairs(radius: Array, tangent: Array) -> None:
    """With t the tangent of half the angle, the pair is r(1 - t²)/(1 + t²) and 2rt/(1 + t²)."""
    if not hasattr(_scratch, "tile"):
        _scratch.tile = allocate(_TILE // 2, ())
    scale = _scratch.tile[: radius.size].reshape(radius.shape)
    np.multiply(radius, 2.0**-32, radius)
    np.log(radius, radius)
    np.multiply(radius, -2.0, radius)
    np.sqrt(radius, radius)
    np.multiply(tangent, np.pi * 2**-32, tangent)
    np.tan(tangent, tangent)
    np.square(tangent, scale)
    np.add(scale, 1.0, scale)
    np.divide(radius, scale, scale)
    np.add(scale, scale, scale)
    np.multiply(tangent, scale, tangent)
    np.subtract(scale, radius, radius)


def _single_box_muller(rng: np.random.Generator, rows: Array) -> None:
    """Box–Muller in single precision, for paths and long vectors.

    Each normal is right to about 1e-6, and their moments to 1e-7, which no run of wide random
    draws can resolve.
    """
    if not hasattr(_scratch, "singles"):
        _scratch.singles = [allocate(_TILE // 2, (), np.float32) for _ in range(3)]
    radius, angle, cosine = (tile[: rows.size // 2] for tile in _scratch.singles)
    _random_cells(rng, radius, angle, angle_bits=_SINGLE_ANGLE_BITS)
    # The largest cells round up to 2^32, and must not give a radius of 0.
    radius *= 2**-32 * (1 - 2**-24)
    np.log2(radius, radius)
    radius *= -2 * math.log(2)
    np.sqrt(radius, radius)
    if has_vector_tan():
        angle *= np.pi * 2**-32
        np.tan(angle, angle)
        np.square(angle, cosine)
        cosine += 1
        np.divide(radius, cosine, cosine)
        cosine += cosine
        angle *= cosine
        cosine -= radius
    else:
        angle *= np.pi * 2**-31
        np.cos(angle, cosine)
        np.sin(angle, angle)
        cosine *= radius
        angle *= radius
    half = rows.shape[1] // 2
    rows[:, :half], rows[:, half:] = cosine.reshape(-1, half), angle.reshape(-1, half)
