"""Random points. The seed and the source alone decide each unit's draw.

The size of a block depends on what is computed, so the random numbers come in chunks of their own,
whose edges depend only on the source. A chunk is always drawn whole. The first ones are short, so
that a short run draws little more than it uses.
"""

import functools
import threading
from collections.abc import Sequence

import numpy as np

from mcdsl._graph.blocks import allocate
from mcdsl._graph.written import is_library_code, runs_users_code
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.noise import fill_noise, fill_normal_rows
from mcdsl._types import Array

Supply = Noise | Law | None
"""What fills one input of a kernel: base noise, a law's sampler, or None for the points' own."""

# Changing any of these changes the draws, and so STREAM_VERSION.
_MOST_UNITS, _MOST_VALUES_OF_AN_INPUT, _MOST_VALUES = 2**16, 2**18, 2**20
_FEWEST_VALUES_OF_AN_INPUT = 2**12
# A user's sampler may be a costly simulator, of whose work at most a quarter is left over.
_USERS_CHUNKS = (32, 2**14, 4)
# Ours take longer to start when they hold a user's function, as Rejection does.
_HOLDERS_CHUNKS = (512, 2**16, 1)
_KEPT_CHUNKS = 3
_CHUNKS_FOR_EACH_REPEAT = 16


class SharedSamplerError(Exception):
    """On one of several threads, these laws gave other draws from the same generator."""


def fill_at_random(
    supplies: Sequence[Supply], inputs: Sequence[Array], rng: np.random.Generator
) -> None:
    for supply, block in zip(supplies, inputs, strict=True):
        if isinstance(supply, Noise):
            fill_noise(supply.kind, rng, block)
        elif supply is not None:
            np.copyto(block, supply.sample(rng, len(block)), casting="same_kind")


def _power_of_two_below(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)


class RandomDraws:
    """Fills the inputs of any units. Threads share it."""

    def __init__(self, supplies: Sequence[Supply], stream: Stream) -> None:
        self._places = [place for place, supply in enumerate(supplies) if supply is not None]
        self._supplies = [supplies[place] for place in self._places]
        self._samplers = [supply for supply in supplies if isinstance(supply, Law)]
        self._is_users = any(map(runs_users_code, self._samplers))
        self._maker = threading.current_thread()
        self._stream = stream
        self._local = threading.local()
        self._like: list[Array] = []
        self._kept = functools.lru_cache(_KEPT_CHUNKS)(self._chunk)

    def __call__(self, inputs: Sequence[Array], start: int) -> Array:
        units, ours = len(inputs[0]), [inputs[place] for place in self._places]
        self._like = self._like or [each[:0].copy() for each in ours]
        done = units if self._drew_at_once(ours, start) else 0
        while ours and done < units:
            length = self._length_at(start + done)
            skipped = (start + done) % length
            taken = min(length - skipped, units - done)
            parts = [each[done : done + taken] for each in ours]
            if taken == length:
                self._draw(parts, start + done)
            else:
                for part, chunk in zip(parts, self._kept(start + done - skipped), strict=True):
                    part[...] = chunk[skipped : skipped + taken]
            done += taken
        return np.array([units])

    def _drew_at_once(self, inputs: Sequence[Array], start: int) -> bool:
        """Whole chunks of one normal take fewer, longer calls where threads queue between calls."""
        if threading.current_thread() is self._maker or self._supplies != [Noise("normal")]:
            return False
        (values,), length = inputs, self._lengths[1]
        if self._length_at(start) != length or start % length or len(values) % length:
            return False
        rngs = map(self._restarted, range(start, start + len(values), length))
        fill_normal_rows(rngs, np.reshape(values, (-1, length), copy=False))
        return True

    def _restarted(self, first: int) -> np.random.Generator:
        if not hasattr(self._local, "rng"):
            self._local.rng = np.random.Generator(np.random.SFC64(0))
        rng: np.random.Generator = self._local.rng
        self._stream.restart(rng, first)
        return rng

    @functools.cached_property
    def _lengths(self) -> tuple[int, int, int]:
        """The shortest and the longest chunk, and how many chunks double the units until then."""
        sizes = [max(int(np.prod(each.shape[1:])), 1) for each in self._like]
        most = min(_MOST_UNITS, _MOST_VALUES_OF_AN_INPUT // max(sizes), _MOST_VALUES // sum(sizes))
        least, steps = _FEWEST_VALUES_OF_AN_INPUT * len(sizes) // sum(sizes), 2
        if self._is_users:
            are_ours = all(is_library_code(type(law)) for law in self._samplers)
            least, longest, steps = _HOLDERS_CHUNKS if are_ours else _USERS_CHUNKS
            most = min(most, longest)
        return _power_of_two_below(least), _power_of_two_below(most), steps

    def _length_at(self, unit: int) -> int:
        least, most, steps = self._lengths
        return min(max(_power_of_two_below(unit) // steps, least), most)

    def _chunk(self, first: int) -> list[Array]:
        length = self._length_at(first)
        chunk = [allocate(length, each.shape[1:], each.dtype) for each in self._like]
        self._draw(chunk, first)
        return chunk

    def _draw(self, chunk: Sequence[Array], first: int) -> None:
        # A sampler may spawn generators, which takes a seed sequence.
        rng = self._stream.generator(first) if self._samplers else self._restarted(first)
        fill_at_random(self._supplies, chunk, rng)
        is_due = first // len(chunk[0]) % _CHUNKS_FOR_EACH_REPEAT == 1
        if is_due and self._is_users and threading.current_thread() is not self._maker:
            again = [np.empty_like(each) for each in chunk]
            fill_at_random(self._supplies, again, self._stream.generator(first))
            if not all(((a == b) | (a != a)).all() for a, b in zip(chunk, again, strict=True)):
                raise SharedSamplerError(", ".join(map(repr, self._samplers)))
