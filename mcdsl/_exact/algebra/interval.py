"""The interval to which a term's conditions confine a variable."""

import math
from collections.abc import Callable

from attrs import frozen

from mcdsl._exact.errors import OutOfReachError
from mcdsl._exact.numbers import reals
from mcdsl._exact.numbers.reals import ONE, ZERO, Real


@frozen
class Interval:
    """None stands for an end that no condition sets."""

    low: Real | None = None
    high: Real | None = None

    def cut(self, slope: Real, offset: Real) -> "Interval":
        """The part in which slope·x + offset is positive."""
        if not slope.sign:
            raise OutOfReachError("one of its conditions cannot be solved")
        end = -offset / slope
        return self.above(end) if slope.sign > 0 else self.below(end)

    def above(self, end: Real) -> "Interval":
        return Interval(end if self.low is None else reals.larger(self.low, end), self.high)

    def below(self, end: Real) -> "Interval":
        return Interval(self.low, end if self.high is None else reals.smaller(self.high, end))

    @property
    def is_empty(self) -> bool:
        if self.low is None or self.high is None:
            return False
        return (self.high - self.low).sign in (0, -1)

    @property
    def ends(self) -> tuple[Real | None, Real | None]:
        """The ends, which meet wherever the other inputs would make them cross."""
        if self.low is None or self.high is None:
            return self.low, self.high
        return self.low, reals.larger(self.low, self.high)

    @property
    def floats(self) -> tuple[float, float]:
        low, high = self.ends
        return -math.inf if low is None else low.value, math.inf if high is None else high.value

    def probability(
        self, below: Callable[[Real], Real], above: Callable[[Real], Real], middle: Real
    ) -> Real:
        """From whichever tail keeps a small result from being a difference of numbers near 1."""
        low, high = self.ends
        if low is None:
            return ONE if high is None else below(high)
        if high is None:
            return above(low)
        if low == high:
            return ZERO
        return reals.if_positive(low - middle, above(low) - above(high), below(high) - below(low))
