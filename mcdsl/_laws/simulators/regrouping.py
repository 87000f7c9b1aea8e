"""Giving the draws of many short calls of an `f(rng, n)` to one long call.

The outcomes should keep their law. Where the function fits something to its batch, as Longstaff
and Schwartz's regression does, they move, and shared draws show that far sooner than fresh ones.
"""

import functools
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator

from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.simulators.methods import METHODS, Method, NoFormulaError
from mcdsl._laws.simulators.outcomes import Outcomes
from mcdsl._types import Array

PIECE, _CALLS = 8, 128
JOINED = PIECE * _CALLS
# A solver that works until its whole batch is within a tolerance may move a score by less.
_LEAST_SHIFT = 0.01
# Values drawn for one outcome. All are kept until the long call.
_WIDEST = 2**13


@frozen(eq=False)
class Regrouped:
    """A row for each outcome, `before` in batches of `PIECE` and `after` in one of `JOINED`.

    Attributes:
        is_paired: whether the long call drew nothing but what the short ones did.
    """

    before: Array
    after: Array
    is_paired: bool

    @classmethod
    def of(cls, law: Outcomes) -> "Regrouped | None":
        """None for very wide outcomes, and for a loop over them, whose calls do not line up."""

        def outcomes(rng: Generator, n: int) -> Array:
            return law.sample(rng, n).reshape(n, -1)

        source, bits = fixed_rng(3), fixed_rng(4).bit_generator
        noted, longer = [_Noting(bits, source) for _ in range(_CALLS)], _Noting(bits, source)
        outcomes(longer, 8 * PIECE)
        short = [outcomes(noted[0], PIECE)]
        width = sum(call.values.size for call in noted[0].calls) / PIECE
        if width > _WIDEST or len(longer.calls) > 4 * len(noted[0].calls):
            return None
        short += [outcomes(rng, PIECE) for rng in noted[1:]]
        joining = _Joining(source, [rng.calls for rng in noted])
        return cls(np.vstack(short), outcomes(joining, JOINED), joining.drew_nothing_new())

    def law_moves(self, false_alarm: float) -> bool:
        from scipy.special import stdtrit

        before, after = np.split(_scores(np.vstack([self.before, self.after])), 2)
        shifts = (before - after).reshape(_CALLS, PIECE, -1).mean(axis=1)
        limit = -stdtrit(_CALLS - 1, false_alarm / (2 * shifts.shape[1]))
        noise = limit * shifts.std(axis=0, ddof=1) / np.sqrt(_CALLS)
        return bool((np.abs(shifts.mean(axis=0)) > np.maximum(noise, _LEAST_SHIFT)).any())

    def some_change(self) -> bool:
        """Whether some outcomes change while others stay. Where all do, they took other draws."""
        for before, after in zip(self.before.T, self.after.T, strict=True):
            _, places, counts = np.unique(after, return_inverse=True, return_counts=True)
            # A common value may stay by chance, and the first rows stay under rejection too.
            stays = ((before == after) & (counts[places] == 1))[JOINED // 2 :]
            if stays.sum() > PIECE and (np.abs(before - after) > _LEAST_SHIFT * after.std()).any():
                return self.is_paired
        return False


def _scores(outcomes: Array) -> Array:
    """Each output in standard deviations, and smooth steps at some of its quantiles."""
    from scipy.special import expit

    # The last digits of a constant output may hang on the length of the batch.
    scaled = outcomes / (outcomes.std(axis=0) + 1e-4 * np.abs(outcomes.mean(axis=0)))
    steps = np.quantile(scaled, [0.1, 0.5, 0.9], axis=0)
    return np.hstack([scaled, *(expit(10 * (scaled - each)) for each in steps)])


@frozen(eq=False)
class _Call:
    method: Method
    arguments: dict[str, Any]
    values: Array

    def has_the_law_of(self, other: "_Call") -> bool:
        mine, theirs = self.arguments, other.arguments
        return (self.method, mine.keys()) == (other.method, theirs.keys()) and all(
            np.array_equal(mine[name], theirs[name]) for name in mine
        )


class _Noting(Generator):
    """It lists the calls that have a formula. Those draw from `source`, and others from `bits`."""

    def __init__(self, bits: Any, source: Generator) -> None:
        super().__init__(bits)
        self._source = source
        self.calls: list[_Call] = []

    def _draw(self, method: Method, *args: Any, **options: Any) -> Any:
        try:
            given = method.arguments(args, options)[0]
        except NoFormulaError:
            return getattr(Generator, method.name)(self, *args, **options)
        values = getattr(self._source, method.name)(*args, **options)
        # Copies, since the function may go on to change them.
        call = _Call(method, {name: np.array(e) for name, e in given.items()}, np.array(values))
        self.calls.append(call)
        return self._in_place_of(call) if call.values.ndim else values

    def _in_place_of(self, call: _Call) -> Array:
        return call.values.copy()

    def spawn(self, n_children: int) -> list[Generator]:
        return Generator(self.bit_generator).spawn(n_children)


class _Joining(_Noting):
    """Its k-th call gives the values of the k-th `earlier` calls, if they fit."""

    def __init__(self, source: Generator, earlier: list[list[_Call]]) -> None:
        super().__init__(fixed_rng(5).bit_generator, source)
        self._earlier, self._joined = earlier, 0

    def drew_nothing_new(self) -> bool:
        is_unused = self.bit_generator.random_raw() == fixed_rng(5).bit_generator.random_raw()
        return is_unused and self._joined == len(self.calls)

    def _in_place_of(self, call: _Call) -> Array:
        place = len(self.calls) - 1
        parts = [calls[place] for calls in self._earlier if place < len(calls)]
        if parts and all(map(call.has_the_law_of, parts)):
            for axis in range(call.values.ndim):
                try:
                    joined = np.concatenate([each.values for each in parts], axis)
                except ValueError:
                    continue
                if joined.shape == call.values.shape:
                    self._joined += 1
                    return joined
        return call.values


for _method in METHODS:
    setattr(_Noting, _method.name, functools.partialmethod(_Noting._draw, _method))
