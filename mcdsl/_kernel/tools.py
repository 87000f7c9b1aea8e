"""The passes over a block from which points are made. A back end may bring its own."""

from collections.abc import Callable, Sequence

import numpy as np

from mcdsl._kernel.normal_quantile import to_normal, uniform_to_noise
from mcdsl._kernel.random_draws import RandomDraws, Supply, fill_at_random
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Noise
from mcdsl._types import Array

DIGITS = 52
"""Those of a point of a digital net, which are kept as the fraction of a double in (1, 2)."""


class Tools:
    """numpy's."""

    def random_draws(
        self, supplies: Sequence[Supply], stream: Stream
    ) -> Callable[[Sequence[Array], int], Array]:
        """Fills the inputs of any units, whose draws depend on their numbers alone."""
        return RandomDraws(supplies, stream)

    def fill(
        self, supplies: Sequence[Supply], inputs: Sequence[Array], rng: np.random.Generator
    ) -> None:
        fill_at_random(supplies, inputs, rng)

    def uniforms(self, values: Array, rng: np.random.Generator) -> None:
        self.fill([Noise("uniform")], [values], rng)

    def to_noise(self, kind: str, values: Array) -> None:
        """Turn a contiguous vector of points in [0, 1] into base noise."""
        uniform_to_noise(kind, values)

    def shuffle(self, runs: Array, rng: np.random.Generator) -> None:
        """Each run along the last axis of a contiguous array, by itself."""
        rng.permuted(runs, axis=-1, out=runs)

    def net(
        self, kind: str, opening: Array, offset: Array, nested: Array, flips: Array, out: Array
    ) -> None:
        """Base noise of shape (coordinates, replicates, points), from `opening` XOR `offset`.

        In the coordinates `nested`, the leading digits then pick the entry of `flips` to XOR.
        """
        digits = np.bitwise_xor(opening, offset[:, :, None], out=out.view(np.uint64)).view(np.int64)
        for row in nested:
            leading = digits[row] >> (DIGITS + 1 - len(flips).bit_length())
            leading &= len(flips) - 1
            digits[row] ^= flips.take(leading, mode="clip")
        if kind == "uniform":
            out -= 1
        else:
            to_normal(out.reshape(-1), centre=1.5)


NUMPY_TOOLS = Tools()
