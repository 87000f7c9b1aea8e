"""Filling blocks with standard normals and uniforms."""

import functools
import threading

import numpy as np

from mcdsl._graph.codegen import allocate
from mcdsl._laws.base import Noise
from mcdsl._types import Array

_TILE = 2**16
_FEWEST_FOR_BOX_MULLER = 1024
_scratch = threading.local()


@functools.cache
def has_vector_tan() -> bool:
    """Whether numpy has SIMD `tan` and `log` here; only then does Box–Muller beat the ziggurat."""
    found = np.lib.introspect.opt_func_info("^tan$", "float64").get("tan", {})
    targets = [each["current"] for each in found.values()]
    return any("AVX512" in target or "X86_V4" in target for target in targets)


def draw_noise(noise: Noise, rng: np.random.Generator, n: int) -> Array:
    block = allocate(n, noise.shape)
    fill_noise(noise.kind, rng, block)
    return block


def fill_noise(kind: str, rng: np.random.Generator, block: Array) -> None:
    """Fill a block made by `allocate`."""
    values = block.reshape(-1, order="F")
    if kind == "uniform":
        rng.random(out=values)
        # The generator can give 0, whose quantile may be infinite.
        if not values.all():
            values[values == 0] = 2**-53
    elif len(values) < _FEWEST_FOR_BOX_MULLER or not has_vector_tan():
        rng.standard_normal(out=values)
    else:
        paired = len(values) - len(values) % 2
        for start in range(0, paired, _TILE):
            _box_muller(rng, values[start : min(start + _TILE, paired)])
        if paired < len(values):
            values[-1] = rng.standard_normal()


def _box_muller(rng: np.random.Generator, values: Array) -> None:
    """With t the tangent of half the angle, the pair is r(1 - t²)/(1 + t²) and 2rt/(1 + t²)."""
    if not hasattr(_scratch, "tile"):
        _scratch.tile = allocate(_TILE // 2, ())
    half = len(values) // 2
    radius, tangent, scale = values[:half], values[half:], _scratch.tile[:half]
    rng.random(out=values)
    np.subtract(1.0, radius, radius)
    np.log(radius, radius)
    np.multiply(radius, -2.0, radius)
    np.sqrt(radius, radius)
    np.multiply(tangent, np.pi, tangent)
    np.tan(tangent, tangent)
    np.square(tangent, scale)
    np.add(scale, 1.0, scale)
    np.divide(radius, scale, scale)
    np.add(scale, scale, scale)
    np.multiply(tangent, scale, tangent)
    np.subtract(scale, radius, radius)
