"""Points from native code."""

import threading
from collections.abc import Sequence

import numpy as np

from mcdsl._graph.backends.native.function import BUNDLE, library_of
from mcdsl._kernel.native import point_code
from mcdsl._kernel.native.noise import NativeDraws, NoiseTiles, is_drawn_natively, noise_lanes
from mcdsl._kernel.random_draws import Supply
from mcdsl._kernel.streams import Stream
from mcdsl._kernel.tools import Tools
from mcdsl._types import Array


def _keys(rng: np.random.Generator, count: int) -> Array:
    return rng.bit_generator.random_raw((count, 3)).view(np.int64)


def _call(text: str, name: str, *args: Array | int) -> None:
    numbers = (each if isinstance(each, int) else each.ctypes.data for each in args)
    library_of(text).function(name, len(args))(*numbers)


class NativeTools(Tools):
    def __init__(self) -> None:
        self._local = threading.local()

    def random_draws(self, supplies: Sequence[Supply], stream: Stream) -> NativeDraws:
        return NativeDraws(supplies, stream)

    def fill(
        self, supplies: Sequence[Supply], inputs: Sequence[Array], rng: np.random.Generator
    ) -> None:
        noises = {k: each for k, each in enumerate(supplies) if is_drawn_natively(each)}
        super().fill([None if k in noises else s for k, s in enumerate(supplies)], inputs, rng)
        if not noises:
            return
        kept, keys = vars(self._local), _keys(rng, len(noises))
        if (name := repr(list(noises.values()))) not in kept:
            kept[name] = NoiseTiles(list(noises.values()), keys)
        kept[name].rekey(keys)
        kept[name].fill([inputs[place] for place in noises], 0)

    def to_noise(self, kind: str, values: Array) -> None:
        if kind != "normal":
            super().to_noise(kind, values)
            return
        text, whole = point_code.quantile_text(BUNDLE), len(values) - len(values) % BUNDLE
        _call(text, "to_normal", values, whole)
        if whole < len(values):
            rest = np.resize(values[whole:], BUNDLE)
            _call(text, "to_normal", rest, BUNDLE)
            values[whole:] = rest[: len(values) - whole]

    def shuffle(self, runs: Array, rng: np.random.Generator) -> None:
        length = runs.shape[-1]
        _call(
            point_code.shuffle_text(), "shuffle", _keys(rng, 1), runs, runs.size // length, length
        )

    def net(
        self, kind: str, opening: Array, offset: Array, nested: Array, flips: Array, out: Array
    ) -> None:
        marks, length = np.zeros(offset.shape, np.int64), out.shape[2]
        marks[nested] = 1
        rows = opening.reshape(-1, length)
        pitch, bits = rows.strides[0] // rows.itemsize, len(flips).bit_length() - 1
        given = (rows, pitch, np.ascontiguousarray(offset), marks, flips, bits)
        _call(point_code.net_text(noise_lanes()), "net", *given, out, len(rows), length)
        if kind == "normal":
            self.to_noise(kind, out.reshape(-1))
