"""Look-ups in constant tables."""

from mcdsl._graph.backends.native.scalars import Fault
from mcdsl._graph.backends.native.values import INT, REAL, Value, where
from mcdsl._graph.backends.native.views import View


def _entries(table: View, places: Value) -> Value:
    return table.memory.shifted(table.first).gather(places * table.strides[0])


def lookup(positions: Value, table: View, fault: Fault) -> Value:
    length, places = table.shape[0], positions.to(INT)
    places = where(places < 0, places + length, places)
    outside = (places < 0) | (places >= length)
    fault(outside)
    return _entries(table, where(outside, 0, places))


def interp(x: Value, knots: View, heights: View) -> Value:
    """By numpy's own formula, for finite heights at knots that rise."""
    x, last, code = x.to(REAL), knots.shape[0] - 1, x.code
    place, span = code.variable(code.number(0, INT, x.lanes)), code.variable(code.number(last))
    with code.repeat(lambda: span.get() > 1):
        half = span.get() >> 1
        middle = place.get() + half
        place.set(where(_entries(knots, middle) <= x, middle, place.get()))
        span.set(span.get() - half)
    left, right = (_entries(knots, place.get() + k) for k in range(2))
    low, high = (_entries(heights, place.get() + k) for k in range(2))
    between = (high - low) / (right - left) * (x - left) + low
    return where(x <= left, low, where(x >= right, high, between))
