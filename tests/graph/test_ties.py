"""Generated code decides every tie as the user's own numpy does."""

import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcdsl import GBM, Choice, LogNormal, Map, Normal, Sample
from mcdsl._graph.node import constant, leaf
from mcdsl._graph.tracing.traced import build
from tests.graph.test_compiler import DRAWS, WIDTH, compiled, programs, run_steps
from tests.support import assert_agrees, doubts_allowed

ROUNDING = [
    lambda a: a * 0.1,
    lambda a: a * 3,
    lambda a: -a,
    lambda a: a**3,
    lambda a: a - 1.1,
    lambda a: np.maximum(a, 0),
    lambda a: np.minimum(a, 7),
    lambda a: np.log(np.abs(a) + 1),
    lambda a: a - a.max(axis=1, keepdims=True),
]
DECISIONS = [
    lambda a, b: a >= b,
    lambda a, b: a == b,
    lambda a, b: np.floor(a * 2.0**50),
    lambda a, b: (a * 2.0**50) % 1,
    lambda a, b: (a - b).argmax(axis=1),
    lambda a, b: (a - b).astype(bool),
    lambda a, b: np.sign(a - b),
]


@given(programs(ROUNDING, [operator.add, operator.sub]), st.sampled_from(DECISIONS))
def test_whatever_meets_a_decision_keeps_its_bits(steps, decide):
    def function(z):
        return decide(*run_steps(steps, 7 * np.exp(0.03 + 0.2 * z)))

    z = leaf("z", (WIDTH,), role="noise")
    assert np.array_equal(compiled([build(function, z)], z)[0], function(DRAWS))


def layer_is_exhausted(z):
    s = 100 * np.exp(0.03 + 0.2 * z)
    return np.maximum(s - 100, 0) - np.maximum(s - 110, 0) >= 10


def ends_at_its_high(s):
    return np.log(s[:, -1]) >= np.log(s).max(axis=-1)


def test_ties_in_a_run():
    tens = Sample(Choice([10.0, 20.0, 30.0, 40.0])) >> Map(lambda x: np.ceil(x * 0.1 * 3))
    assert_agrees(tens.run(n=1e4, seed=1), 7.5)
    capped = Sample(LogNormal(4, 1)) >> Map(lambda x: np.minimum(x, 50) * 0.1 * 3 > 15)
    with doubts_allowed():
        assert capped.run(n=1e4, seed=1).value == 0
    # By Sparre Andersen's theorem, for the 7 steps after the first date.
    high = Sample(GBM(100, 0.02, 0.2, T=1, steps=8)) >> Map(ends_at_its_high)
    assert_agrees(high.run(n=1e5, seed=1), 3432 / 4**7)
    share = layer_is_exhausted(np.random.default_rng(0).standard_normal(10**6)).mean()
    assert_agrees((Sample(Normal()) >> Map(layer_is_exhausted)).run(n=1e5, seed=1), share, 5e-4)


@pytest.mark.parametrize("options", [{"legacy": "1.13"}, {"legacy": "1.25"}, {"precision": 2}])
def test_print_options_change_no_code(options):
    third = np.float64(1 / 3)
    pipeline = Sample(Normal()) >> Map(lambda z: (z > 0) * third + z * np.float32(0.1))
    source = pipeline.source()
    with np.printoptions(**options):
        assert pipeline.source() == source
        assert constant(third) != constant(np.nextafter(third, 1))
