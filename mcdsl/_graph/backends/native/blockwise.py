"""Operations that need a draw's whole vector at once: products with a matrix, and sorting."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._graph.backends.native.code import Code
from mcdsl._graph.backends.native.values import REAL, fma, where
from mcdsl._graph.backends.native.views import View
from mcdsl._types import Array

# Their sums fill the registers of AVX2, and share each load of the vector.
_COLUMNS_AT_ONCE, _LANES_AT_ONCE = 6, 8


def multiply(code: Code, vector: View, matrix: View, out: View) -> None:
    """`matrix` has a row for each element of `out`."""
    lanes = min(out.lanes, _LANES_AT_ONCE)
    rest = out.shape[0] % _COLUMNS_AT_ONCE
    with code.loop(0, out.lanes, lanes) as lane:
        vector, out = (evolve(v, memory=v.memory.shifted(lane), lanes=lanes) for v in (vector, out))
        if out.shape[0] > rest:
            with code.loop(0, out.shape[0] - rest, _COLUMNS_AT_ONCE) as first:
                _columns(code, vector, matrix, out, first, _COLUMNS_AT_ONCE)
        if rest:
            _columns(code, vector, matrix, out, out.shape[0] - rest, rest)


def _columns(code: Code, vector: View, matrix: View, out: View, first: Any, count: int) -> None:
    sums = [code.variable(code.number(0.0, REAL, out.lanes)) for _ in range(count)]
    with code.loop(0, vector.shape[0]) as place:
        factor, row = vector.part(0, place).load(), matrix.part(1, place).part(0, first)
        for k, total in enumerate(sums):
            total.set(fma(factor, row.load(k * matrix.strides[0]), total.get()))
    for k, total in enumerate(sums):
        out.part(0, first).store(total.get(), k * out.strides[0])


def exchanges(length: int) -> Array:
    """Batcher's merge exchange: pairs of places which, each put in order in turn, sort anything."""

    def rounds() -> Iterator[Array]:
        top, places = 1 << max((length - 1).bit_length() - 1, 0), np.arange(length)
        for bit in (top >> k for k in range(top.bit_length())):
            larger = [top >> k for k in range(top.bit_length()) if top >> k > bit]
            for gap, side in [(bit, 0), *((each - bit, bit) for each in larger)]:
                lower = places[(places + gap < length) & (places & bit == side)]
                yield np.column_stack([lower, lower + gap])

    return np.concatenate(list(rounds()))


def sort(code: Code, values: View, pairs: View) -> None:
    """In place, with NaN last."""
    with code.loop(0, pairs.shape[0]) as turn:
        lower, upper = (values.part(0, pairs.part(0, turn).load(k)) for k in range(2))
        a, b = lower.load(), upper.load()
        swaps = (b < a) | a.is_nan()
        lower.store(where(swaps, b, a))
        upper.store(where(swaps, a, b))
