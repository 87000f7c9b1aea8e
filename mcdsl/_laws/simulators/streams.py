"""A generator for each outcome: its own stream, of which base noise may give the leading draws.

Each leading uniform is used once, by the next call that has a formula. Which call that is depends
only on earlier draws, so every call has the law that it would have had.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence
from numpy.random.bit_generator import ISpawnableSeedSequence

from mcdsl._laws.simulators.methods import METHODS, NUMBERS, Method, NoFormulaError
from mcdsl._laws.simulators.standards import Standard
from mcdsl._types import Array, Function

LEADING_DRAWS, SEED_DRAWS = 64, 2
_SPLITMIX = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def generators(noise: Array) -> Iterator[Generator]:
    """One for each row of uniforms, whose last ones are its seed. Each ends the one before it."""
    bits = restartable_bits()
    inner: dict[str, Any] = {}
    state: Any = {"bit_generator": "SFC64", "state": inner, "has_uint32": 0, "uinteger": 0}
    words = _states(noise[:, -SEED_DRAWS:])
    if noise.shape[1] == SEED_DRAWS:
        plain = Generator(bits)
        for inner["state"] in words:
            bits.state = state
            yield plain
        return
    rng = _Leading(bits)
    for inner["state"], leading in zip(words, noise[:, -SEED_DRAWS - 1 :: -1], strict=True):
        bits.state, rng.__class__, rng._left = state, _Leading, leading.tolist()
        yield rng


def _states(seeds: Array) -> Array:
    """Four words for each seed, by SplitMix64. The last digits of a uniform are left out."""
    high, low = (seeds.T * 2.0**32).astype(np.uint64)
    step, first, second = _SPLITMIX
    words = (high << 32 ^ low)[:, None] + step * np.arange(1, 5, dtype=np.uint64)
    words = (words ^ words >> 30) * first
    words = (words ^ words >> 27) * second
    return np.asarray(words ^ words >> 31)


class _SeedsFromTheStream(ISpawnableSeedSequence):
    """Lets `rng.spawn` give each outcome children of its own."""

    bits: SFC64

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return np.ones(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        return [SeedSequence(self.bits.random_raw(2).tolist()) for _ in range(n_children)]

    def __reduce__(self) -> Any:
        return SeedSequence, (self.bits.state["state"]["state"].tolist(),)


def restartable_bits() -> SFC64:
    seeds = _SeedsFromTheStream()
    seeds.bits = SFC64(seeds)  # type: ignore[arg-type]
    return seeds.bits


class _Spent(Generator):
    """What a generator turns into after its leading draws, so that numpy's own methods run."""

    _left: list[float] = []  # noqa: RUF012


class _Leading(_Spent):
    """`_left` holds its leading uniforms, the next one last."""

    def _one(self, standard: Standard, *parameters: Any) -> Any:
        level = self._left.pop() if self._left else Generator.random(self)
        return standard.of_uniform(level, *parameters)

    def _several(self, count: int, standard: Standard, *parameters: Any) -> Any:
        levels = self._left[: -count - 1 : -1]
        del self._left[-count:]
        if len(levels) < count:
            levels += Generator.random(self, count - len(levels)).tolist()
        if not parameters:
            return standard.of_uniform(np.array(levels))
        columns = (e.tolist() if np.ndim(e) else [e] * count for e in parameters)
        return np.array(list(map(standard.of_uniform, levels, *columns)))

    # A saved state or a copy must repeat the draws, and neither holds the leading ones.
    @property
    def bit_generator(self) -> Any:
        self._left = []
        return super().bit_generator

    def __reduce__(self) -> Any:
        self._left = []
        return super().__reduce__()


def _led(method: Method) -> Function:
    own_method, formula = getattr(Generator, method.name), method.formula
    count = len(method.parameters)

    @functools.wraps(own_method)
    def call(self: _Leading, *args: Any, **options: Any) -> Any:
        # numpy's own call checks the arguments, and settles the type and the shape.
        own = own_method(self, *args, **options)
        if not self._left:
            self.__class__ = _Spent  # type: ignore[assignment]
            return own
        try:
            if type(own) is np.ndarray:
                return _with_leading(self, method, own, method.arguments(args, options)[0])
            if options or len(args) > count:
                value = formula(self._one, **method.arguments(args, options)[0])
            else:
                value = formula(self._one, *args)
        except (NoFormulaError, ArithmeticError, TypeError):
            return own
        return type(own)(value) if value == value else own

    return call


def _with_leading(rng: _Leading, method: Method, own: Array, given: dict[str, Any]) -> Array:
    if not (count := min(own.size, len(rng._left))):
        return own
    for name, each in given.items():
        if type(each) not in NUMBERS and each is not None and name not in method.settings:
            given[name] = np.broadcast_to(each, own.shape).flat[:count]
    own.reshape(-1)[:count] = method.formula(functools.partial(rng._several, count), **given)
    return own


for _method in METHODS:
    setattr(_Leading, _method.name, _led(_method))
