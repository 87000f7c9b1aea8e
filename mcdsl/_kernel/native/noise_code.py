"""The steps that fill a tile with base noise.

A tile is a run of rows, each one coordinate of a bundle of 16 units. An input's units are cut into
strips, and each of a strip's 16 lanes has a generator of its own, numbered by its first unit. So a
unit's noise depends on neither the tile, nor the block, nor the width of the processor's vectors.
"""

import functools
import operator

from mcdsl._graph.backends.native.code import Code, Memory, Module
from mcdsl._graph.backends.native.function import BUNDLE
from mcdsl._graph.backends.native.values import INT, REAL, WORD, Value, at_least, at_most
from mcdsl._kernel.native.sfc64 import Generators
from mcdsl._kernel.native.variates import normal_pair, squared_radius, uniform

KEY, ORIGIN, SIZE, STRIP, TILE, BLOCK, PITCH, POSITION, ENDS = 0, *range(3, 11)
HOLDERS, _STATE = ENDS + 2, ENDS + 4
SETTINGS = _STATE + 4 * BUNDLE
"""The settings are: a key of three words; the unit at the block's start; the values in a draw; the
units in a strip; the addresses of the tile, and of a block to copy it to, and that block's length;
the unit that the generators have reached; the least and the greatest value so far, and the first
units of the tiles that hold them; and the generators' states."""

# The generators that refine a radius count from here, far from where the others do.
_SPARE_COUNTER = 2**63


@functools.cache
def noise_text(kind: str, lanes: int) -> str:
    module = Module()
    code = module.function("fill", 3)
    address, first, count = code.arguments
    settings, words = Memory.at(address, INT), Memory.at(address, WORD)
    key = [words.load(KEY + k) for k in range(3)]
    unit, size = settings.load(ORIGIN) + first, settings.load(SIZE)
    opening, values = unit & -settings.load(STRIP), size * count
    tile = Memory.at(settings.load(TILE), WORD)
    with code.loop(0, BUNDLE, lanes) as lane:
        state, position = words.shifted(lane + _STATE), code.variable(settings.load(POSITION))
        with code.when(position.get().differs(unit) | opening.equals(unit)):
            _save(Generators.numbered(key, code.lane_numbers(lanes) + (opening + lane)), state)
            position.set(opening)
        held = [state.load(k * BUNDLE, lanes) for k in range(3)]
        generators = Generators(code, [*held, state.load(3 * BUNDLE)])
        # Tiles before the one that is wanted are drawn over.
        with code.loop(position.get(), unit + 1, count):
            _draw(code, generators, tile, lane, values, kind)
        _save(generators, state)
    settings.store(POSITION, unit + count)
    if kind == "normal":
        _to_normals(code, tile, values, lanes, key, unit * size)
    _copy_out(module.function("copy", 3), lanes)
    _watch_ends(module.function("watch", 3), lanes)
    return module.text()


def _save(generators: Generators, state: Memory) -> None:
    for k, word in enumerate(generators.state):
        state.store(k * BUNDLE, word)


def _draw(
    code: Code, generators: Generators, tile: Memory, lane: Value, values: Value, kind: str
) -> None:
    """Uniforms, or a word in the second of every two rows."""
    with code.loop(lane, values, BUNDLE if kind == "uniform" else 2 * BUNDLE) as place:
        if kind == "uniform":
            tile.store(place, uniform(generators.word()).view(WORD))
        else:
            tile.store(place + BUNDLE, generators.word())


def _to_normals(
    code: Code, words: Memory, values: Value, lanes: int, key: list[Value], before: Value
) -> None:
    """In two passes, whose turns are short enough for the processor to overlap them."""
    reals = Memory(code, words.pointer, REAL)

    def first_of_pair(turn: Value) -> Value:
        return turn + (turn & -BUNDLE)

    with code.loop(0, values >> 1, lanes) as turn:
        place = first_of_pair(turn)

        def spare() -> Generators:
            numbers = code.lane_numbers(lanes) + (before + place)
            return Generators.numbered(key, numbers, _SPARE_COUNTER)

        reals.store(place, squared_radius(words.load(place + BUNDLE, lanes), spare))
    with code.loop(0, values >> 1, lanes) as turn:
        place = first_of_pair(turn)
        pair = normal_pair(reals.load(place, lanes), words.load(place + BUNDLE, lanes))
        reals.store(place, pair[0])
        reals.store(place + BUNDLE, pair[1])


def _copy_out(code: Code, lanes: int) -> None:
    address, first, count = code.arguments
    settings = Memory.at(address, INT)
    size, pitch = settings.load(SIZE), settings.load(PITCH)
    tile, block = (Memory.at(settings.load(each), REAL) for each in (TILE, BLOCK))
    with code.loop(0, size) as row, code.loop(0, count, BUNDLE) as unit:
        for lane in range(0, BUNDLE, lanes):
            values = tile.load(unit * size + row * BUNDLE + lane, lanes)
            block.store(row * pitch + first + unit + lane, values)


def _watch_ends(code: Code, lanes: int) -> None:
    address, first, count = code.arguments
    settings, ends = Memory.at(address, INT), Memory.at(address, REAL).shifted(ENDS)
    tile = Memory.at(settings.load(TILE), REAL)
    found = [code.variable(tile.load(0, lanes)) for _ in range(2)]
    with code.loop(0, settings.load(SIZE) * count, lanes) as place:
        for end, join in zip(found, (at_most, at_least), strict=True):
            end.set(join(tile.load(place, lanes), end.get()))
    for k, (join, beats) in enumerate(((at_most, operator.lt), (at_least, operator.gt))):
        extreme = functools.reduce(join, map(found[k].get().lane, range(lanes)))
        with code.when(first.equals(0) | beats(extreme, ends.load(k))):
            ends.store(k, extreme)
            settings.store(HOLDERS + k, settings.load(ORIGIN) + first)
