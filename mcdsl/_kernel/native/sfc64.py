"""Chris Doty-Humphrey's generator SFC64, which numpy has too, with a state in each lane.

A step can be undone and raises a counter. So two states that differ and have one counter never
meet, and neither reaches the other's sequence in fewer than 2^64 steps.
"""

from collections.abc import Sequence

from mcdsl._graph.backends.native.code import Code
from mcdsl._graph.backends.native.values import WORD, Value

_WARMING_STEPS = 12
# Odd, so that multiplying by them can be undone: 2^64 over the golden ratio, and over √2.
_MULTIPLIERS = (0x9E3779B97F4A7C15, 0xB504F333F9DE6485)


class Generators:
    """The counter is one number, which the lanes share."""

    def __init__(self, code: Code, state: Sequence[Value]) -> None:
        self._variables = [code.variable(word) for word in state]

    @classmethod
    def numbered(cls, key: Sequence[Value], number: Value, counter: int = 1) -> "Generators":
        """Under one key of three words, different numbers give different states."""
        words, code = [], number.code
        for part in key:
            number = _mixed(number.to(WORD) + part)
            words.append(number)
        generators = cls(code, [*words, key[0].like(counter)])
        with code.loop(0, _WARMING_STEPS):
            generators.word()
        return generators

    @property
    def state(self) -> list[Value]:
        return [variable.get() for variable in self._variables]

    def word(self) -> Value:
        a, b, c, counter = self.state
        word = a + b + counter
        after = (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1)
        for variable, value in zip(self._variables, after, strict=True):
            variable.set(value)
        return word


def _mixed(word: Value) -> Value:
    """A one-to-one scramble."""
    for multiplier in _MULTIPLIERS:
        word = (word ^ (word >> 32)) * multiplier
    return word ^ (word >> 32)
