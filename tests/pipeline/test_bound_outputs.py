"""Bound names that meet a Map's outputs, or their means."""

import math

import numpy as np
import pytest

from mcdsl import Delta, Map
from tests.pipeline.test_binding import AT_TWO, SHIFTED, Z, assert_same, unbound_notes

TWO = Map(lambda z: (z, z * z))
THREE = Map(lambda z: (z, z * z, np.abs(z)))
NAMED = Map(lambda z: {"y": z, "K": z * z})


@pytest.mark.parametrize(
    "rest",
    [
        TWO >> Delta(lambda a, K: a / K),
        TWO >> Delta(lambda a, K: math.log(K - a)),
        THREE >> Delta(lambda a, K, b: a / K + b),
        THREE >> Delta(lambda m: m[:2]) >> Delta(lambda a, K: a / K),
        TWO >> Map(lambda a, K: a * K),
        NAMED >> Map(lambda y, K: y * K),
        NAMED >> Delta(lambda y, K: y * K),
    ],
)
def test_outputs_come_before_a_symbol_with_a_note(rest):
    pipeline = (SHIFTED >> rest).bind(K=2)
    assert_same(pipeline, AT_TWO >> rest)
    assert len(unbound_notes(pipeline)) == 1


@pytest.mark.parametrize(
    "g",
    [
        lambda m, K: math.log(m[1] - K),
        lambda m, K: m @ [1, K],
        lambda m, *, K: m / K,
        lambda a, b, K: a / b * K,
    ],
)
def test_a_function_of_the_means_that_needs_the_symbol_gets_it(g):
    pipeline = (SHIFTED >> TWO >> Delta(g)).bind(K=2)
    assert_same(pipeline, (AT_TWO >> TWO >> Delta(g)).bind(K=2))
    assert not unbound_notes(pipeline)


def test_binding_what_an_output_fills_is_noted():
    (note,) = unbound_notes((Z >> TWO >> Map(lambda a, K: a * K)).bind(K=2))
    assert "keyword-only" in note.message
    assert not unbound_notes((Z >> TWO >> Map(lambda a, b, K: a * K)).bind(K=2))
