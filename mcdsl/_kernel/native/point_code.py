"""The native passes from which Sobol points, strata and Latin hypercubes are made."""

import functools

from mcdsl._graph.backends.native.code import Memory, Module
from mcdsl._graph.backends.native.functions.gaussian import ndtri
from mcdsl._graph.backends.native.values import INT, REAL, WORD, at_least, at_most
from mcdsl._kernel.native.sfc64 import Generators

_DIGITS = 52


@functools.cache
def quantile_text(lanes: int) -> str:
    """`to_normal(values, count)`, for a multiple of `lanes` uniforms."""
    module = Module()
    code = module.function("to_normal", 2)
    values = Memory.at(code.arguments[0], REAL)
    with code.loop(0, code.arguments[1], lanes) as place:
        inside = at_least(at_most(values.load(place, lanes), 1 - 2**-53), 2**-53)
        values.store(place, ndtri(inside))
    return module.text()


@functools.cache
def net_text(lanes: int) -> str:
    """`net(opening, pitch, offsets, nested, flips, bits, out, runs, length)`.

    Each of the runs is a row of the opening, XOR its offset, and where it is marked as nested, XOR
    the entry of `flips` at its leading `bits` digits. Those are the digits of a double in (1, 2).
    """
    module = Module()
    code = module.function("net", 9)
    opening, pitch, offsets, nested, flips, bits, out, runs, length = code.arguments
    with code.loop(0, runs) as run:
        source = Memory.at(opening, INT).shifted(run * pitch)
        target = Memory.at(out, REAL).shifted(run * length)
        offset, is_nested = (Memory.at(each, INT).load(run) for each in (offsets, nested))
        vectors = (length & -lanes) * (1 - is_nested)
        with code.loop(0, vectors, lanes) as place:
            target.store(place, (source.load(place, lanes) ^ offset).view(REAL) - 1.0)
        with code.loop(vectors, length) as place:
            digits = source.load(place) ^ offset
            leading = (digits & 2**_DIGITS - 1) >> (_DIGITS - bits)
            digits ^= Memory.at(flips, INT).load(leading) & -is_nested
            target.store(place, digits.view(REAL) - 1.0)
    return module.text()


@functools.cache
def shuffle_text() -> str:
    """`shuffle(key, values, runs, length)`: Fisher and Yates's, of each run by itself."""
    module = Module()
    code = module.function("shuffle", 4)
    key, address, runs, length = code.arguments
    generator = Generators.numbered([Memory.at(key, WORD).load(k) for k in range(3)], runs)
    with code.loop(0, runs) as run:
        values = Memory.at(address, REAL).shifted(run * length)
        with code.loop(1, length) as place:
            word, choices = generator.word(), (place + 1).to(WORD)
            # The upper half of the 128-bit product, whose bias is below 2^-40.
            other = ((word >> 32) * choices + ((word & 2**32 - 1) * choices >> 32)) >> 32
            pair = values.load(place), values.load(other)
            values.store(other, pair[0])
            values.store(place, pair[1])
    return module.text()
