"""What is remembered between runs never outlives what it stands for."""

import numpy as np

from mcdsl import Map, Normal, Sample
from mcdsl._graph import memo
from mcdsl._graph.node import constant
from tests.kinds import CALL, bits


def test_edits_between_runs_take_effect():
    table, scale = np.array([1.0, 2.0]), [1.0]
    traced = Sample(Normal(size=2)) >> Map(lambda z: (z * z) @ table * scale[0])
    opaque = Sample(Normal(size=2)) >> Map(lambda z: np.square(z.tolist()) @ table * scale[0])
    for pipeline in (traced, opaque):
        before = pipeline.run(n=1000, seed=1).value
        table *= 2
        scale[0] *= 4
        assert pipeline.run(n=1000, seed=1).value == 8 * before


def test_numbers_that_compare_equal_stay_apart():
    numbers = [0, 0.0, -0.0, False, np.float64(0), np.float32(0)]
    assert len({constant(each) for each in numbers}) == len(numbers)


def test_a_full_memo_changes_no_bit(monkeypatch):
    remembered = bits(CALL.run(n=1000, seed=1))
    monkeypatch.setattr(memo, "_CAPACITY", 7)
    memo.MEMO.clear()
    assert bits(CALL.run(n=1000, seed=1)) == remembered
    assert len(memo.MEMO._results) <= 7
