"""Uniforms and normals from random words."""

from collections.abc import Callable

from mcdsl._graph.backends.native.code import mended
from mcdsl._graph.backends.native.functions.arithmetic import LOG_2, flipped, horner, small_to_real
from mcdsl._graph.backends.native.functions.coefficients import RADIUS, TURN_COSINE, TURN_SINE
from mcdsl._graph.backends.native.functions.logarithms import split
from mcdsl._graph.backends.native.values import REAL, Value, fma, sqrt
from mcdsl._kernel.native.sfc64 import Generators

_ONE = 1023 << 52
_COARSE_CELLS = 2**12


def uniform(word: Value) -> Value:
    """The middle of one of 2^52 cells, so that it is never 0 or 1."""
    return ((word >> 12) | _ONE).view(REAL) - (1 - 2**-53)


def squared_radius(word: Value, spare: Callable[[], Generators]) -> Value:
    """-2 log u, for a uniform u from the word's upper half."""
    cell = word >> 32

    def finer() -> Value:
        # 32 bits would end the tail at 6.8, so the rarest cells take 104 more, and reach 13.1.
        generators = spare()
        within = uniform(generators.word()) + small_to_real(generators.word() >> 12)
        return within * (_COARSE_CELLS * 2.0**-84)

    coarse = (cell | (1043 << 52)).view(REAL) - (2.0**20 - 2.0**-33)
    e, f = split(mended(coarse, coarse < _COARSE_CELLS * 2.0**-32, finer))
    s = f / (f + 2.0)
    return fma(s, horner(s * s, RADIUS), e * (-2 * LOG_2[0]))


def normal_pair(squared: Value, word: Value) -> tuple[Value, Value]:
    """Box–Muller. The word's lower half gives half the angle, and one bit for the other side."""
    turn = (((word << 21) & (2**52 - 1)) | _ONE).view(REAL) - (1.5 - 2.0**-32)
    square = turn * turn
    sine, cosine = turn * horner(square, TURN_SINE), horner(square, TURN_COSINE)
    radius = flipped(sqrt(squared), word << 32)
    scaled = radius * sine
    return fma(-scaled, sine, radius), scaled * cosine
