"""Random streams, each spawned from the seed and a place in the run."""

import hashlib

import numpy as np
from attrs import frozen

STREAM_VERSION = 2
"""Rises whenever a seed would give other draws, so that saved runs are continued validly."""


@frozen
class Stream:
    seed: int
    path: tuple[int, ...] = ()

    def spawn(self, *steps: int) -> "Stream":
        return Stream(self.seed, self.path + steps)

    def generator(self, index: int = 0) -> np.random.Generator:
        # Two words for the index, so that no two paths read as the same list of words.
        key = (len(self.path), *self.path, index >> 32, index & 0xFFFFFFFF)
        return np.random.Generator(
            np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key))
        )

    def restart(self, rng: np.random.Generator, index: int) -> None:
        """Give an SFC64 generator a stream of its own, far sooner than a new one is made."""
        place = f"{self.seed:x} {self.path} {index}".encode()
        words = np.frombuffer(hashlib.blake2b(place, digest_size=32).digest(), "<u8")
        rng.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": words},
            "has_uint32": 0,
            "uinteger": 0,
        }
