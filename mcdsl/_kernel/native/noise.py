"""Native base noise: the seed, the input and the unit's number alone decide it."""

import hashlib
import threading
from collections.abc import Sequence
from typing import TypeGuard

import numpy as np

from mcdsl._graph.backends.native.function import BUNDLE, Port, library_of
from mcdsl._graph.backends.native.machine import host
from mcdsl._graph.backends.native.pieces import WIDEST
from mcdsl._graph.blocks import allocate
from mcdsl._kernel.native import noise_code
from mcdsl._kernel.native.tiles import Step, TileLoop
from mcdsl._kernel.random_draws import RandomDraws, Supply
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Noise
from mcdsl._types import Array

# Seeding a strip's generators costs about 2% of this. Changing it changes the draws.
_STRIP_VALUES = 2**12
_TILE_VALUES = 2**10
# The numpy back end cuts a sampler's stream otherwise, and a run may use both.
_SAMPLERS = 2**31 - 1


def noise_lanes() -> int:
    """Two registers."""
    return 16 if host().has_avx512 else 8


def keys_of(stream: Stream, count: int) -> Array:
    places = (f"{stream.seed:x} {stream.path} lanes {place}".encode() for place in range(count))
    digests = b"".join(hashlib.blake2b(place, digest_size=24).digest() for place in places)
    return np.frombuffer(digests, "<i8").reshape(count, 3)


class NoiseTiles:
    """A tile of each input's noise, and the generators behind it. One thread uses it."""

    def __init__(self, noises: Sequence[Noise], keys: Array) -> None:
        sizes = [noise.size for noise in noises]
        # Normals come in pairs of rows.
        fewest = BUNDLE * (2 if any(size % 2 for size in sizes) else 1)
        self.length = max(1 << max((_TILE_VALUES // sum(sizes)).bit_length() - 1, 0), fewest)
        self._noises, self._ends = noises, np.cumsum(sizes)
        self._values = allocate(self.length * sum(sizes), ())
        self._tiles = np.split(self._values, self._ends[:-1] * self.length)
        # Where each value of the tile's first unit lies, and how far on that of the next bundle.
        self._steps = np.repeat(sizes, sizes) * BUNDLE
        before = np.repeat(self._ends - sizes, sizes)
        self._places = before * self.length + (np.arange(sum(sizes)) - before) * BUNDLE
        self._settings = settings = np.zeros((len(noises), noise_code.SETTINGS), np.int64)
        strips = [max(1 << (_STRIP_VALUES // size).bit_length(), 2 * BUNDLE) for size in sizes]
        settings[:, noise_code.SIZE], settings[:, noise_code.STRIP] = sizes, strips
        settings[:, noise_code.TILE] = [tile.ctypes.data for tile in self._tiles]
        self.rekey(keys)
        codes = [library_of(noise_code.noise_text(each.kind, noise_lanes())) for each in noises]
        self.steps: list[Step] = [(c, "fill", row) for c, row in zip(codes, settings, strict=True)]
        self.watches: list[Step] = [(code, "watch", row) for code, _, row in self.steps]
        copies = [(code, "copy", row) for code, _, row in self.steps]
        self._draw = TileLoop(self.steps, self.length)
        self._draw_and_copy = TileLoop([*self.steps, *copies], self.length)

    @property
    def ports(self) -> list[Port]:
        return [
            Port(tile.ctypes.data, 0, BUNDLE * noise.size, BUNDLE)
            for tile, noise in zip(self._tiles, self._noises, strict=True)
        ]

    def rekey(self, keys: Array) -> None:
        self._settings[:, noise_code.KEY : noise_code.KEY + 3] = keys
        self._settings[:, noise_code.POSITION] = -1

    def around(self, start: int, units: int) -> tuple[int, int]:
        """How far into its tile `start` lies, and the units in the tiles that hold these."""
        lead = start % self.length
        return lead, lead + units + -(lead + units) % self.length

    def begin(self, unit: int) -> None:
        """The next loop begins with this unit's tile."""
        self._settings[:, noise_code.ORIGIN] = unit - unit % self.length

    def fill(self, blocks: Sequence[Array], start: int) -> None:
        units = len(blocks[0])
        lead, length = self.around(start, units)
        whole = [
            each
            if length == units and each.flags.f_contiguous
            else allocate(length, each.shape[1:])
            for each in blocks
        ]
        self._settings[:, noise_code.BLOCK] = [each.ctypes.data for each in whole]
        self._settings[:, noise_code.PITCH] = length
        self.begin(start)
        self._draw_and_copy(length)
        for block, drawn in zip(blocks, whole, strict=True):
            if drawn is not block:
                block[...] = drawn[lead : lead + units]

    def extremes(self, which: int) -> tuple[int, int]:
        """The units with one noise's least and greatest value, in a loop that had the `watches`."""
        units = []
        for k, search in enumerate((np.argmin, np.argmax)):
            self.begin(first := int(self._settings[which, noise_code.HOLDERS + k]))
            self._draw(self.length)
            row, lane = divmod(int(search(self._tiles[which])), BUNDLE)
            units.append(first + row // self._noises[which].size * BUNDLE + lane)
        return units[0], units[1]

    def of_units(self, units: Array) -> list[Array]:
        """The noise of a few units, drawn again."""
        picked = np.empty((len(units), len(self._places)))
        for row, unit in zip(picked, units.tolist(), strict=True):
            self.begin(unit)
            self._draw(self.length)
            bundle, lane = divmod(unit % self.length, BUNDLE)
            self._values[lane:].take(self._places + bundle * self._steps, out=row)
        return [
            picked[:, end - noise.size : end].reshape(-1, *noise.shape, order="F")
            for end, noise in zip(self._ends.tolist(), self._noises, strict=True)
        ]


class NativeDraws:
    """Random points: base noise from native code, and the rest from the laws' own samplers.

    Attributes:
        places: which inputs are native noise.
        sampled: fills the others.
    """

    def __init__(self, supplies: Sequence[Supply], stream: Stream) -> None:
        noises = {k: each for k, each in enumerate(supplies) if is_drawn_natively(each)}
        self.places, self._noises = list(noises), list(noises.values())
        others = [None if k in noises else each for k, each in enumerate(supplies)]
        self.sampled = RandomDraws(others, stream.spawn(_SAMPLERS))
        self._keys, self._local = keys_of(stream, len(supplies))[self.places], threading.local()

    @property
    def tiles(self) -> NoiseTiles:
        """This thread's."""
        if not hasattr(self._local, "tiles"):
            self._local.tiles = NoiseTiles(self._noises, self._keys)
        tiles: NoiseTiles = self._local.tiles
        return tiles

    def __call__(self, inputs: Sequence[Array], start: int) -> Array:
        if self.places:
            self.tiles.fill([inputs[place] for place in self.places], start)
        return self.sampled(inputs, start)


def is_drawn_natively(supply: Supply) -> TypeGuard[Noise]:
    return isinstance(supply, Noise) and 0 < supply.size <= WIDEST
